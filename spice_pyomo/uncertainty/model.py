"""A study's independent inputs, and how they move the demand at each bus."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.chaos import Marginal
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Grid, Network
from spice_pyomo.support import (
    Array,
    instance_of,
    listing,
    require_memory,
    whole_number,
    without_gaps,
    wording,
)
from spice_pyomo.uncertainty.dependence.joint import Joint, Records
from spice_pyomo.uncertainty.dependence.records import held_back
from spice_pyomo.uncertainty.inputs import Inputs
from spice_pyomo.uncertainty.naming import Directory
from spice_pyomo.uncertainty.participation import (
    Participation,
    checked_participation,
    participation_factors,
    rule_on,
)
from spice_pyomo.uncertainty.sources import Sources
from spice_pyomo.uncertainty.storage import pack, unpack
from spice_pyomo.uncertainty.stores import Store

_SOBOL_BITS = 30


@dataclass(frozen=True, eq=False)
class Demand:
    """In per unit: the (buses, n) rise in demand per unit of input, and the mean injection."""

    p: sparse.csr_array
    q: sparse.csr_array
    p_forecast: Array
    q_forecast: Array
    bias: Array  # complex: the part of the mean injection that is the loads' mean error
    has_plant: Array  # whether the study has such a source at the bus
    has_load: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Uncertainty:
    """Uncorrelated inputs of mean 0 and variance 1, made by `load_areas` or `read_uncertainty`.

    It refers to buses by number and holds its sizes in MW, so it serves the same grid at
    another dispatch or after an outage.

    Attributes:
        names: One per input, in the order of the columns of `sample`.
        participation: "equal", "capacity", "range", or a mapping from generator row to factor.
            `dataclasses.replace(uncertainty, participation=...)` changes it. If none was given,
            it reads "equal" and yields to the factors that a dispatch holds.
        kept_variance: The share of the reduced sources' variance, in MW², that their principal
            components keep. It is 1.0 where nothing is reduced. Components keep neither the
            sources' bounds nor their skew exactly.
        areas: The label of each bus that is in a load area.
    """

    names: tuple[str, ...]
    participation: Participation
    kept_variance: float
    areas: Mapping[int, int | float | str]

    marginals: tuple[Marginal, ...]
    source_table: Sources
    mixing: sparse.csr_array  # (sources, n): the standardised sources from the inputs.
    unmixing: sparse.csr_array  # (n, sources): the way back.
    generator_rows: int
    joints: tuple[Joint, ...] = ()  # The inputs of all other sources are independent.
    # Per reduced group: its sources, and their mixing in the components that are left out.
    dropped: tuple[tuple[Array, Array], ...] = ()
    storage: tuple[Store, ...] = ()  # Only a schedule moves them.
    # Reads the study again, with these plants' forecasts and standard deviations in MW.
    reread: Callable[[Mapping[str, float], Mapping[str, float]], "Uncertainty"] | None = None

    def __post_init__(self) -> None:
        rule = checked_participation(self.participation, self.generator_rows)
        object.__setattr__(self, "participation", rule)

    def __repr__(self) -> str:
        inputs, buses = len(self.names), len(np.unique(self.source_table.bus))
        kept = f", {self.kept_variance:.1%} of variance kept" if self.kept_variance < 1 else ""
        where = f"({listing(self.names, 3)}) at {wording.count(buses, 'bus', 'es')}"
        return f"<Uncertainty: {wording.count(inputs, 'input')} {where}{kept}>"

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the areas, loads and plants. Uncorrelated ones are the inputs themselves."""
        return self.source_table.names

    @property
    def recorded(self) -> list[str]:
        """The sources whose errors are records."""
        joints = (joint for joint in self.joints if isinstance(joint, Records))
        return [self.sources[i] for joint in joints for i in joint.members]

    def sample(self, count: int, *, seed: int = 0) -> Array:
        """(count, n) random inputs. A longer sample with the same seed begins with these rows."""
        return self._sample(*self._checked(count, seed))

    def whole_sample(self, count: Any, seed: int) -> Array:
        """`sample`, as `Inputs` that also hold what a reduction leaves out of the sources."""
        count, seed = self._checked(count, seed)
        if self.kept_variance == 1:
            return self._sample(count, seed)
        work = f"Drawing {count:,} samples of every source"
        require_memory(40.0 * count * len(self.sources), work, "Take fewer samples.")
        remainder, random = np.zeros((count, len(self.sources))), np.random.default_rng([seed, 1])
        for members, mixing in self.dropped:  # right for normal sources; the others have joints
            remainder[:, members] = random.normal(size=(count, mixing.shape[1])) @ mixing.T
        return Inputs.of(self._sample(count, seed, remainder), remainder)

    def _sample(self, count: int, seed: int, remainder: Array | None = None) -> Array:
        streams = np.random.default_rng(seed).spawn(self.dimensions)
        return self._drawn(count, lambda i: streams[i].random(count), streams, remainder)

    @cached_property
    def _places(self) -> list[tuple[Array, Array]]:
        """Per joint distribution: its inputs, and the dimensions that it draws from. Those are its
        inputs' own, and then further ones."""
        places, free = [], len(self.names)
        for joint in self.joints:
            inputs = np.unique(self.unmixing[:, joint.members].tocoo().row)
            further = max(0, joint.dimensions - len(inputs))
            places.append((inputs, np.r_[inputs, free : free + further][: joint.dimensions]))
            free += further
        return places

    @property
    def dimensions(self) -> int:
        """How many independent levels make a sample."""
        return max([len(self.names), *(1 + int(own.max()) for _, own in self._places)])

    def _drawn(
        self, count: int, levels: Callable[[int], Array], streams: Any = None, remainder: Any = None
    ) -> Array:
        """Inputs from each dimension's uniform levels. Independent ones prefer their `streams`."""
        xi, joined = np.empty((count, len(self.names))), set()
        for joint, (inputs, dimensions) in zip(self.joints, self._places, strict=True):
            self._unmix(joint, joint.at(np.column_stack([*map(levels, dimensions)])), xi, remainder)
            joined |= set(inputs.tolist())
        for i, distribution in enumerate(self.marginals):
            if i not in joined:
                xi[:, i] = (
                    distribution.draw(streams[i], count)
                    if streams
                    else distribution.quantile(levels(i))
                )
        return xi

    def _unmix(self, joint: Joint, sources: Array, xi: Array, remainder: Array | None) -> None:
        """Write the joint's standardised `sources` into `xi`, and the rest into `remainder`."""
        inputs = self._places[self.joints.index(joint)][0]
        xi[:, inputs] = kept = sources @ self.unmixing[inputs][:, joint.members].toarray().T
        if remainder is not None:
            remainder[:, joint.members] = sources - kept @ self.mixing[joint.members][:, inputs].T

    def split(self, share: float, seed: int) -> tuple["Uncertainty", Array]:
        """The study without that share of its records, and inputs for the rows held back."""
        records = [joint for joint in self.joints if isinstance(joint, Records)]
        if not records:
            raise InputError("hold_out needs recorded errors, under [[correlation]]. Leave it out.")
        marks = {joint: held_back(len(joint.rows), share) for joint in records}
        xi = self.whole_sample(max(int(marked.sum()) for marked in marks.values()), seed)
        random, remainder = np.random.default_rng(seed), getattr(xi, "remainder", None)
        for joint, marked in marks.items():
            rows = np.resize(joint.rows[marked], (len(xi), len(joint.members)))
            rows = rows if joint is records[0] else random.permutation(rows)  # they are independent
            self._unmix(joint, rows, xi, remainder)
        kept: dict[Joint, Joint] = {
            joint: replace(joint, rows=joint.rows[~marked]) for joint, marked in marks.items()
        }
        rest = replace(self, joints=tuple(kept.get(joint, joint) for joint in self.joints))
        return rest, Inputs.of(np.asarray(xi), remainder)

    def inputs_from(self, errors_mw: Any) -> Array:
        """The (M, n) inputs that stand for recorded forecast errors.

        `errors_mw` is actual minus forecast, in MW of demand for a load or an area and of output
        for a plant: a DataFrame headed by `sources`, or an (M, sources) array in that order.
        Where sources were reduced, the array also carries the part of the errors outside the kept
        components, which `validate` uses.
        Errors are clipped to a plant's capacity, and rows with gaps are dropped.
        """
        sources = self.source_table
        if hasattr(errors_mw, "columns"):
            columns = Directory(sources.names).columns(errors_mw.columns, "errors_mw")
            errors_mw = errors_mw.iloc[:, columns]
        try:
            errors = np.asarray(errors_mw, dtype=float)
        except (TypeError, ValueError):
            errors = np.empty(0)
        if errors.ndim != 2 or errors.shape[1] != len(self.sources) or np.isinf(errors).any():
            raise InputError(
                "errors_mw must be a table of finite numbers, with a row per record and a column "
                f"for each of {listing(self.sources)}."
            )
        if not sources.std_mw.all():
            raise InputError(
                f"{self.sources[int(np.argmin(abs(sources.std_mw)))]} does not vary in MW, so no "
                "input stands for its errors. Give it a size, or leave it out of the study."
            )
        errors = without_gaps(errors, "errors_mw")
        if sources.error_range_mw is not None:
            errors = np.clip(errors, *sources.error_range_mw.T)
        standardised = (errors - sources.bias_mw) / sources.std_mw
        xi = np.ascontiguousarray(standardised @ self.unmixing.T)
        return Inputs.of(xi, standardised - xi @ self.mixing.T)

    def sobol_points(self, count: int, seed: int) -> Array:
        """(count, n) scrambled Sobol points of the inputs' distribution."""
        from scipy.stats import qmc

        count, seed = self._checked(count, seed)
        if self.dimensions > qmc.Sobol.MAXDIM:
            return self.sample(count, seed=seed)
        engine = qmc.Sobol(self.dimensions, bits=_SOBOL_BITS, rng=seed)
        # Half a cell keeps every level away from 0, where a quantile can be infinite.
        points = engine.random_base2((count - 1).bit_length())[:count] + 0.5 ** (_SOBOL_BITS + 1)
        return self.at_levels(points)

    def at_levels(self, levels: Array) -> Array:
        """The inputs at (samples, dimensions) independent uniform levels."""
        return self._drawn(len(levels), lambda i: levels[:, i])

    def _checked(self, count: int, seed: int) -> tuple[int, int]:
        count = whole_number("The number of samples", count, 1)
        require_memory(
            24.0 * min(count, 10**30) * self.dimensions,
            f"Drawing {count:,} samples",
            "Take fewer samples.",
        )
        return count, whole_number("seed", seed, 0)

    def source_slopes(self, grid: Grid) -> sparse.csr_array:
        """The (buses, sources) complex rise in demand per unit of each standardised source."""
        sources = self.source_table.as_set(grid.plant_settings)
        try:
            rows = grid.positions(sources.bus)
        except InputError as error:
            raise InputError(
                f"The uncertainty was made for a network with other buses. {error}"
            ) from None
        entries = sources.slope_mva / grid.base_mva, (rows, sources.source)
        return sparse.csr_array(entries, shape=(len(grid.bus), len(sources.names)))

    def plant_slopes(self, grid: Grid) -> sparse.csr_array:
        """Likewise the rise in what the plants inject."""
        return sparse.csr_array(
            self.source_slopes(grid) * -self.source_table.is_plant.astype(float)
        )

    def demand(self, grid: Grid) -> Demand:
        sources = self.source_table.as_set(grid.plant_settings)
        slopes, buses = self.source_slopes(grid), len(grid.bus)
        p, q = ((part @ self.mixing).sorted_indices() for part in (slopes.real, slopes.imag))
        rows, forecast = grid.positions(sources.bus), sources.forecast_mva / grid.base_mva
        plant = sources.is_plant[sources.source]
        mean, bias = np.zeros((2, buses), dtype=complex)
        np.add.at(mean, rows, forecast)
        np.add.at(bias, rows[~plant], forecast[~plant])
        has_plant, has_load = (np.bincount(rows, kind, buses) > 0 for kind in (plant, ~plant))
        return Demand(p, q, mean.real, mean.imag, bias, has_plant, has_load)

    def shares(self, grid: Grid) -> Array:
        return participation_factors(grid, self.participation)

    def on(self, grid: Grid) -> "Uncertainty":
        """The same study, with the participation that it has on this grid stated."""
        return replace(self, participation=rule_on(grid, self.participation))

    def scaled(self, factor: float | Array) -> "Uncertainty":
        """The same study when every load, or that of each source, is multiplied by `factor`."""
        return replace(self, source_table=self.source_table.scaled(factor))

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return pack(vars(self))

    @classmethod
    def from_arrays(cls, meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Uncertainty":
        return cls(**unpack(meta, arrays))


def require_study(
    network: Network, uncertainty: Uncertainty | None, *, optional: bool = False
) -> None:
    instance_of("network", network, Network, "read_case")
    if uncertainty is not None or not optional:
        instance_of("uncertainty", uncertainty, Uncertainty, "load_areas or read_uncertainty")
    if uncertainty is not None and uncertainty.storage:
        warnings.warn(
            "The study's stores stay idle here. Only `schedule` charges and discharges them.",
            SpiceWarning,
            stacklevel=1,
        )
    table = network.plant_setting
    if (
        uncertainty
        and table is not None
        and (beyond := uncertainty.source_table.set_beyond_freedom(table))
    ):
        warnings.warn(
            f"The network's plant_setting holds {listing(beyond)} at a share or a reactive "
            "output that the study does not allow. If it was made for other plants, remove it "
            "with dataclasses.replace(network, plant_setting=None).",
            SpiceWarning,
            stacklevel=1,
        )
