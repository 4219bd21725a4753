"""The grid's state at many inputs, from true power flows or from an expansion."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.quantities import RATED, Layout, Where
from spice_pyomo.results.controls import control_table
from spice_pyomo.results.shown import Shown
from spice_pyomo.results.states import States
from spice_pyomo.results.tables import frame, risk_table, saturation_table, summary_table
from spice_pyomo.results.tally import Tally, passing_limits, tally_rows, tally_states
from spice_pyomo.support import Array, DataFrame, Series, number_in, require_memory, whole_number
from spice_pyomo.support.frozen import Frozen

QUANTILES = (0.01, 0.05, 0.5, 0.95, 0.99)
_BIN_SHARE = 5e-3  # of a limit's range: the paper's histogram bins


def _table(name: str) -> Any:
    return property(lambda self: self[name], doc=f"{name}, a row per sample")


@dataclass(eq=False, repr=False)
class Samples(Frozen, Shown):
    """Tables with a row per sample and a column per element, computed on first use.

    `samples.vm_pu` is `samples["vm_pu"]`; the brackets also reach an edited model's variables.
    `inputs` is the (M, n) array behind the rows. A row that `converged` does not mark holds NaN,
    and the statistics are those of the other rows.
    """

    vm_pu, va_deg, pg_mw, qg_mvar = map(_table, ("vm_pu", "va_deg", "pg_mw", "qg_mvar"))
    p_from_mw, q_from_mvar, s_from_mva = map(_table, ("p_from_mw", "q_from_mvar", "s_from_mva"))
    p_to_mw, q_to_mvar, s_to_mva = map(_table, ("p_to_mw", "q_to_mvar", "s_to_mva"))
    i_from_pu, i_to_pu, losses_mw = map(_table, ("i_from_pu", "i_to_pu", "losses_mw"))

    layout: Layout
    inputs: Array
    converged: Array
    _solved: States | Tally  # the converged samples, or only their tally
    _tables: dict[str, DataFrame] = field(default_factory=dict)
    _view = "samples"

    @property
    def unsolved(self) -> int:
        return len(self) - int(self.converged.sum())

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        buses = len(self.layout.grid.bus)
        return f"<Samples: {len(self):,} of {buses:,} buses, {self.unsolved} unsolved>"

    def __getitem__(self, quantity: str) -> DataFrame:
        (name,) = self.layout.checked([quantity])
        if name not in self._tables:
            elements = self.layout.elements(name)
            require_memory(
                8.0 * len(self) * len(elements),
                f"{name} for {len(self):,} samples",
                "Take fewer samples, or use summary(), which keeps none.",
            )
            values = np.full((len(elements), len(self)), np.nan)
            columns = slice(None) if self.converged.all() else self.converged

            def keep(name: str, where: Where, part: Array) -> Array:
                values[where, columns] = part
                return np.empty((len(part), 0))

            self.states.by_element([name], keep, name)
            table = frame(values, elements, self.layout.kind(name), copy=False).T
            self._tables[name] = table.rename_axis(index="sample")
        return self._tables[name].copy(deep=False)

    def summary(
        self, *, quantities: Iterable[str] | None = None, quantiles: Sequence[float] = QUANTILES
    ) -> DataFrame:
        """A row per (quantity, element): mean, std, min, the quantiles, max, the `lower` and
        `upper` limits, and the shares of samples `p_below` and `p_above` them."""
        names = self.layout.checked(quantities)
        levels = [number_in("a quantile", level, 0, 1) for level in np.ravel(quantiles).tolist()]
        tally = self._sorted_tally(names, levels) if levels else self._tally(names)
        return summary_table(self.layout, tally, names, levels)

    def risk(self) -> DataFrame:
        """A row per limit, with its `probability` of being passed, the highest first.

        Its exact 95% interval runs from `probability_low` to `probability_high`. `sigmas` is the
        room between mean and limit in standard deviations; negative if the mean is past the limit.
        `expected_excess` is the mean size of the violation over all samples, and breaks a tie.
        """
        return risk_table(self.layout, self.limit_tally, reserves=False)

    def saturation(self) -> DataFrame:
        """With `saturate` or `enforce_q_limits`: each island's `probability` of running out of
        reserve, with the `expected_shortage` in MW, and each unit's of sitting at each limit."""
        if self.layout.grid.stops is None:
            raise InputError("No generator stops at a limit in this study. Use saturate=True.")
        return saturation_table(self.layout, self.limit_tally)

    def controls(self) -> DataFrame:
        """A row per tap changer and switched shunt, with the `probability` that what it controls
        is outside its band. The study holds them all at their stored setting."""
        return control_table(self.states)

    def histogram(self, quantity: str, element: Any = 0, *, bins: int | None = None) -> Series:
        """Counts by interval. By default bins are 0.5% of the limits' range wide, as in the
        paper, or 50 in number where there are no limits."""
        import pandas as pd

        position = self.layout.position(quantity, element)
        values = self.states.element(quantity, position)
        width = self._bin_widths(quantity)[position]
        edges: Any = 50 if bins is None else whole_number("bins", bins, 1)
        if bins is None and np.isfinite(width) and np.ptp(values) < 1e5 * width:
            first, last = np.floor(np.array([values.min(), values.max()]) / width + 0.5)
            edges = (np.arange(first, last + 2) - 0.5) * width
        elif np.ptp(values) < 1e-9 * (size := self.layout.sizes(quantity)[position]):
            edges = values[0] + np.array([-1e-6, 1e-6]) * size
        counts, edges = np.histogram(values, edges)
        intervals = pd.IntervalIndex.from_breaks(edges, closed="left", name=quantity)
        return pd.Series(counts, intervals, name="count")

    def tv_distance(self, other: Samples, quantity: str = "vm_pu") -> Series:
        """The paper's total variation distance between two sets' histograms, per element.

        Bins are 0.5% of the limits' range wide. An element without limits gets NaN.
        """
        ours, theirs = (s[quantity][s.converged] for s in (self, other))
        if not ours.columns.equals(theirs.columns):
            raise InputError("The two sets of samples are of different grids. Use the same case.")
        widths = self._bin_widths(quantity)
        distances = np.full(len(widths), np.nan)
        weights = np.r_[np.full(len(ours), 1 / len(ours)), np.full(len(theirs), -1 / len(theirs))]
        a, b = ours.to_numpy().T, theirs.to_numpy().T
        for i in np.flatnonzero(np.isfinite(widths)):
            # The offset keeps set-points, which are round numbers, off the edges of the bins.
            bins = np.floor(np.r_[a[i], b[i]] / widths[i] + 1 / np.pi).astype(np.int64)
            bins = bins - bins.min() if np.ptp(bins) < 1e6 else np.unique_inverse(bins)[1]
            distances[i] = np.abs(np.bincount(bins, weights)).sum() / 2
        return frame({"tv": distances}, ours.columns, ours.columns.name)["tv"]

    def _bin_widths(self, name: str) -> Array:
        lower, upper = self.layout.limits(name)
        span = upper - (0 if name in RATED else lower)
        return np.where(span > 0, _BIN_SHARE * span, np.inf)

    @property
    def states(self) -> States:
        if isinstance(self._solved, Tally):
            raise InputError(
                "These samples were not kept, so only risk() and summary(quantiles=()) work. "
                "Run monte_carlo with keep_samples=True."
            )
        return self._solved

    @cached_property
    def limit_tally(self) -> Tally:
        return self._tally(self.layout.limited)

    def _tally(self, names: list[str]) -> Tally:
        return (
            self._solved if isinstance(self._solved, Tally) else tally_states(self._solved, names)
        )

    def _sorted_tally(self, names: list[str], levels: list[float]) -> Tally:
        count = len(self.states.inputs)
        limits = {name: passing_limits(self.layout, name) for name in names}
        rank, part = np.divmod(np.array(levels) * (count - 1), 1)
        below = rank.astype(int)
        above = np.minimum(below + 1, count - 1)
        failing = np.zeros(count, dtype=bool)

        def reduce(name: str, where: Where, values: Array) -> Array:
            values.sort(axis=1)
            quantiles = values[:, below] * (1 - part) + values[:, above] * part
            return np.hstack([tally_rows(values, limits[name][where], failing.copy()), quantiles])

        return Tally(count, 0, self.states.by_element(names, reduce, "Quantiles"))


def saturation_of(samples: Samples) -> DataFrame | None:
    """None unless generators stop at their limits."""
    return samples.saturation() if samples.layout.grid.stops else None
