"""Where a compiled grid model keeps the rows of a state table."""

from typing import Any

import numpy as np

from spice_pyomo.algebra import CANCELLING, Scaled
from spice_pyomo.errors import InputError
from spice_pyomo.formulations import OUTAGES, SWITCHES, VARIABLES
from spice_pyomo.network import QUANTITIES, STATE, Extra, Grid, Layout
from spice_pyomo.projection import by_component
from spice_pyomo.support import Array


class StateMap:
    """`symbols` and `scale` give each state row; `voltages` is (2, buses), real and imaginary."""

    def __init__(self, model: Any, compiled: Scaled, extras: list[Any] | None = None) -> None:
        """`extras` are the added variables; by default, all free ones that we did not declare."""
        number = compiled.numbers()
        variables = [v for q in STATE for v in model.component(q.variable).values()]
        if extras is None:
            groups = by_component(compiled.symbols, np.flatnonzero(compiled.free()).tolist())
            extras = [
                c
                for c, _ in groups
                if c.name not in VARIABLES and c.parent_block().name not in (SWITCHES, OUTAGES)
            ]
        self.components = extras
        self.extras: dict[str, Extra] = {}
        for component in extras:
            if component.name in QUANTITIES:
                raise InputError(
                    f"The model's variable {component.name} has the name of a quantity that "
                    "results hold already. Rename it."
                )
            entries = {i: v for i, v in component.items() if id(v) in number}
            sizes = compiled.symbol_size[[number[id(v)] for v in entries.values()]]
            self.extras[component.name] = _extra(entries, sizes)
            variables += entries.values()
        self.variables = variables
        # A variable that an edit has fixed is that many times the constant symbol.
        self.symbols = np.array([number.get(id(v), 0) for v in variables])
        given = [0.0 if id(v) in number else v.value or 0.0 for v in variables]
        self.scale = np.where(self.symbols > 0, compiled.symbol_size[self.symbols], given)
        self._buses = len(model.buses)
        self.voltages = self.symbols[: 2 * self._buses].reshape(2, -1)

    def state(self, values: Array) -> Array:
        """The state rows of (symbols, ...) values."""
        return (values[self.symbols].T * self.scale).T

    def with_state(self, values: Array, state: Array) -> Array:
        """A copy of the per-symbol `values` that has this state."""
        moved, free = values.copy(), self.symbols > 0
        moved[self.symbols[free]] = state[free] / self.scale[free]
        return moved

    def phasors(self, values: Array) -> Array:
        real, imaginary = self.state(values)[: 2 * self._buses].reshape(2, -1)
        return real + 1j * imaginary

    def layout(self, grid: Grid, values: Array) -> Layout:
        return Layout(grid, self.extras, self.phasors(values))


def _extra(entries: dict[Any, Any], sizes: Array) -> Extra:
    labels = [i if isinstance(i, int) else 0 if i is None else str(i) for i in entries]
    bounds = np.array([v.bounds for v in entries.values()], dtype=float).T
    largest = np.nan_to_num(np.abs(bounds), posinf=0).max(axis=0)
    lower, upper = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    return Extra(list(labels), lower, upper, np.clip(largest, sizes / CANCELLING, sizes))
