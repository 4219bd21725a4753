"""The grid's state as a polynomial of the uncertain inputs."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from spice_pyomo.chaos import (
    Basis,
    ProductTensor,
    basis_size,
    product_tensor,
    sobol_indices,
    square_moments,
)
from spice_pyomo.engines.power_flow.stage import Stage
from spice_pyomo.engines.saturation.limit_response import LimitResponse
from spice_pyomo.errors import SolveError, SpiceWarning
from spice_pyomo.network import Grid, Network
from spice_pyomo.parallel.threads import single_threaded_blas
from spice_pyomo.quantities import (
    ENDS,
    QUANTITIES,
    BranchEnds,
    EndFlows,
    Extra,
    PolynomialLayout,
    Where,
)
from spice_pyomo.results.reach import screened_tally
from spice_pyomo.results.samples import QUANTILES, Samples
from spice_pyomo.results.shown import Shown
from spice_pyomo.results.states import States
from spice_pyomo.results.tables import frame, labelled, with_columns
from spice_pyomo.support import Array, DataFrame, defaults, one_of, require_memory, tolerances
from spice_pyomo.support.frozen import Frozen
from spice_pyomo.uncertainty import Uncertainty, checked_inputs

_DRIVEN_ROWS, _LARGE = 50, 200_000
_MOST_PADDED = 3e8  # coefficients
_FIT_SAMPLES, _MOST_FITTED = 2048, 1000  # the latter counts basis functions


@dataclass(eq=False, repr=False)
class Expansion(Frozen, Shown):
    """A polynomial chaos expansion of every voltage and generator output.

    `network` and `uncertainty` are what it was built for, and `options` how. `sparsity` holds the
    shares of second-degree coefficients that the cutoff rule marks, among the voltages
    ("voltages") and with the bus injections counted too ("with_injections"), and the share of the
    voltages' that stayed out of the problem after the safeguard ("dropped"). "kept" is the share of
    the functions above degree 1 that the basis has.
    """

    network: Network
    uncertainty: Uncertainty
    basis: Basis
    table: Array  # (state rows, K)
    extras: dict[str, Extra]
    solves: list[Stage]
    sparsity: dict[str, float]
    options: dict[str, Any]
    limit_response: LimitResponse | None = None  # if generators stop at their limits
    limited_grid: Grid | None = None  # if its limits are not the network's
    _view = "expansion"

    @cached_property
    def layout(self) -> PolynomialLayout:
        grid = self.limited_grid or self.network.grid
        grid = (
            replace(grid, stops=self.limit_response.switches.stops) if self.limit_response else grid
        )
        real, imaginary = self.table[: 2 * len(grid.bus), 0].reshape(2, -1)
        return PolynomialLayout(grid, self.extras, real + 1j * imaginary)

    def __repr__(self) -> str:
        return (
            f"<Expansion of {self.network.name}: degree {self.basis.degree}, "
            f"{len(self.uncertainty.names)} inputs, {self.basis.size:,} basis functions>"
        )

    @property
    def stages(self) -> DataFrame:
        """Each solve's size, time, iterations, residual and kind of Jacobian."""
        return frame([asdict(stage) for stage in self.solves]).set_index("stage")

    def evaluate(self, xi: Any) -> Samples:
        """The state at each row of an (M, n) array of standardised inputs, of any distribution."""
        inputs = checked_inputs(xi, self.uncertainty.names)
        found, states = self.states(inputs)
        if found.all():
            return Samples(self.layout, inputs, found, states)
        fault = f"At {(~found).sum():,} of {len(found):,} inputs, no set of generator limits fits."
        if not found.any():
            raise SolveError(f"{fault} Use monte_carlo.")
        advice = "Statistics are those of the others, and so understate the risk. Use monte_carlo."
        warnings.warn(f"{fault} {advice}", SpiceWarning, stacklevel=2)
        return Samples(self.layout, inputs, found, states.of(found))

    def states(self, inputs: Array) -> tuple[Array, States]:
        """Which inputs have a solution, and the states of all."""
        found, shifts = np.ones(len(inputs), dtype=bool), None
        if self.limit_response:
            found, shifts = self.limit_response.shifts(self.basis, inputs)
        return found, States(
            self.layout, inputs, self.outputs, self.basis, self.limit_response, shifts
        )

    def sample(self, samples: int = defaults.SAMPLES, *, seed: int = defaults.SEED) -> Samples:
        """The state at random inputs: the same ones that `monte_carlo` draws from this seed."""
        return self.evaluate(self.uncertainty.sample(samples, seed=seed))

    def summary(
        self,
        samples: int = defaults.SAMPLES,
        *,
        seed: int = defaults.SEED,
        quantities: Iterable[str] | None = None,
        quantiles: Sequence[float] = QUANTILES,
    ) -> DataFrame:
        """`Samples.summary` of that many samples: a row per quantity and element."""
        return self.sample(samples, seed=seed).summary(quantities=quantities, quantiles=quantiles)

    def risk(self, samples: int = defaults.SAMPLES, *, seed: int = defaults.SEED) -> DataFrame:
        """`Samples.risk`, with each limit's `driver` and its total Sobol index, `driver_share`.

        Drivers are given for every limit that is ever passed, and for the 50 nearest others. In a
        large or sparse expansion, limits that no sample can reach have their moments from the
        coefficients.
        """
        return self.with_drivers(
            self.for_limits(self.uncertainty.sample(samples, seed=seed)).risk()
        )

    def for_limits(self, inputs: Array, *, only_at_risk: bool = False) -> Samples:
        """Samples that serve for the tables of limits, and for no more."""
        large = self.basis.is_sparse or self.table.size > _LARGE
        if self.limit_response or not (large or only_at_risk):
            return self.evaluate(inputs)
        found, states = self.states(inputs)
        with single_threaded_blas():
            tally = screened_tally(states, self.layout, moments=not only_at_risk)
        return Samples(self.layout, inputs, found, tally)

    def without_combined(self) -> "Expansion":
        """In the products of the inputs alone."""
        if not self.basis.combined:
            return self
        basis, response = self.basis.up_to(self.basis.degree), self.limit_response
        response = response and replace(response, arguments=response.arguments[:, : basis.size])
        return replace(
            self, basis=basis, table=self.table[:, : basis.size], limit_response=response
        )

    def saturation(
        self, samples: int = defaults.SAMPLES, *, seed: int = defaults.SEED
    ) -> DataFrame:
        """`Samples.saturation` of that many samples."""
        return self.sample(samples, seed=seed).saturation()

    def with_drivers(self, table: DataFrame) -> DataFrame:
        driver, share = np.full(len(table), "", dtype=object), np.full(len(table), np.nan)
        chosen = table.head(int((table["probability"] > 0).sum()) + _DRIVEN_ROWS)
        for name, rows in chosen.groupby("quantity"):
            position = {label: i for i, label in enumerate(self.layout.elements(name))}
            total = self.sobol_indices(name, np.array([position[e] for e in rows["element"]]))[1]
            varies = total.max(axis=1) > 0
            driver[rows.index[varies]] = np.array(self.uncertainty.names)[total[varies].argmax(1)]
            share[rows.index[varies]] = total[varies].max(axis=1)
        return with_columns(table, driver=driver, driver_share=share)

    def sobol(self, quantity: str, *, total: bool = False) -> DataFrame:
        """First-order or total Sobol indices, a row per element and a column per input.

        Those of a magnitude (voltage, current, apparent power) are those of its square.
        """
        (name,) = self.layout.checked([quantity])
        elements = self.layout.elements(name)
        indices = self.sobol_indices(name, np.arange(len(elements)))[bool(total)]
        return frame(indices, elements, self.layout.kind(name), columns=self.uncertainty.names)

    def moments(self) -> DataFrame:
        """The mean and standard deviation of V² and of I² at each branch end, in per unit.

        They are exact for the voltage polynomials, which is slow beyond about 30 inputs, or in a
        sparse basis for the projected squares.
        If generators switch or inputs depend on each other, they are from 10,000 samples.
        """
        names = {"vm_pu": "v2_pu", "i_from_pu": "i2_from_pu", "i_to_pu": "i2_to_pu"}
        if self.limit_response or self.uncertainty.joints:
            moments = self._sampled_moments(list(names))
        elif self.basis.is_sparse or len(self.layout.adjustable):
            moments = self._projected_moments(list(names))
        else:
            moments = self._exact_moments()
        parts = {n: {"mean": m, "std": np.sqrt(np.maximum(v, 0))} for n, (m, v) in moments.items()}
        return labelled(self.layout, parts).rename(index=names, level="quantity")

    def _exact_moments(self) -> dict[str, Any]:
        layout, buses = self.layout, np.arange(len(self.layout.grid.bus))
        phasors = {"vm_pu": layout.phasors(self.table)}
        for end in ENDS:
            admittance = EndFlows(BranchEnds.of(layout.grid, end), buses).admittance
            real, imaginary = np.split(admittance @ self.table[: 2 * len(buses)], 2)
            phasors[f"i_{end}_pu"] = real + 1j * imaginary
        return {name: square_moments(self.basis, z) for name, z in phasors.items()}

    def _projected_moments(self, names: list[str]) -> dict[str, Any]:
        moments = {}
        for name in names:
            every = np.arange(len(self.layout.elements(name)))
            square = self.layout.driving(self.outputs, self._tensor, name, every)
            moments[name] = square[:, 0], np.vecdot(square[:, 1:], square[:, 1:])
        return moments

    def _sampled_moments(self, names: list[str]) -> dict[str, Any]:
        def reduce(name: str, where: Where, values: Array) -> Array:
            return np.column_stack([np.mean(values**2, axis=1), np.var(values**2, axis=1)])

        found = self.sample().states.by_element(names, reduce, "Moments")
        return {name: table.T for name, table in found.items()}

    def coefficients(self, quantity: str) -> DataFrame:
        """The coefficients of vr_pu, vi_pu, pg_mw, qg_mvar or an edited model's variable.

        A row per element; a column per basis function, named by the inputs that it multiplies.
        If generators switch, they are those of the polynomial that fits the switched state best.
        With basis="auto", the functions that were left out have columns of zeros. The combined
        functions that stand in for those are not listed.
        """
        layout, names = self.layout, self.uncertainty.names
        name = one_of("quantity", quantity, layout.starts)
        table = self._fitted if self.limit_response else self.table
        basis = self.basis
        values = table[layout.state_rows(name), : len(basis.factors)] * layout.scale(name)
        whole = len(values) * basis_size(len(names), basis.degree)
        if basis.is_sparse and self.options["basis"] == "auto" and whole <= _MOST_PADDED:
            basis, kept = Basis(basis.marginals, basis.degree), values
            values = np.zeros((basis.size, len(kept))).T  # untouched zeros take no memory
            values[:, np.concatenate([basis.locate(w) for w in self.basis.words])] = kept
        labels = [
            " * ".join(names[j] for j in f if j >= 0) or "mean" for f in basis.factors.tolist()
        ]
        return frame(values, layout.elements(name), layout.kind(name), columns=labels, copy=False)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one compressed .npz file, which `load_expansion` reads without the case file."""
        from spice_pyomo.results.storage.expansion_file import save_expansion

        save_expansion(self, path)

    @cached_property
    def _tensor(self) -> ProductTensor:
        return product_tensor(self.basis, truncate=self.options["truncate"])

    @cached_property
    def outputs(self) -> Array:
        rows = 3 * len(self.layout.grid.bus) + 4 * len(self.layout.grid.branch)
        work = f"Expanding the flows in {self.basis.size:,} basis functions"
        require_memory(8.0 * rows * self.basis.size, work, "Use fewer inputs or a lower degree.")
        return self.layout.extended(self.table, self._tensor)

    @cached_property
    def _fitted(self) -> Array:
        """`outputs`, with the response to the shifts as a polynomial too, by least squares."""
        if self.limit_response is None:
            return self.outputs
        lower = self.basis.up_to(max(1, int((self.basis.ends <= _MOST_FITTED).sum()) - 1))
        inputs = self.uncertainty.sample(max(_FIT_SAMPLES, 16 * lower.size), seed=0)
        found, shifts = self.limit_response.shifts(self.basis, inputs)
        functions, size = lower.evaluate(inputs[found]), lower.size
        fit = np.linalg.lstsq(functions @ functions.T, functions @ shifts[:, found].T)[0]
        fitted = self.outputs.copy()
        fitted[:, :size] += self.limit_response.readout @ self.limit_response.response(fit.T)
        return fitted

    def sobol_indices(self, name: str, positions: Array) -> tuple[Array, Array]:
        polynomial = self.layout.driving(self._fitted, self._tensor, name, positions)
        size = self.layout.sizes(name)[positions] / self.layout.scale(name)
        size **= 1 + (name in QUANTITIES and QUANTITIES[name].formula in ("apparent", "current"))
        polynomial[np.linalg.norm(polynomial[:, 1:], axis=1) < tolerances.CONSTANT * size] = 0
        return sobol_indices(self.basis, polynomial)
