"""Where a compiled grid model keeps the rows of a state table."""

import copy
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from spice_pyomo.algebra import CANCELLING, Scaled
from spice_pyomo.errors import InputError
from spice_pyomo.formulations import OUTAGES, SWITCHES, VARIABLES, own_decisions
from spice_pyomo.network import Grid
from spice_pyomo.projection import by_component
from spice_pyomo.quantities import QUANTITIES, STATE, Extra, Layout
from spice_pyomo.support import Array


class StateMap:
    """`symbols` and `scale` give each state row; `voltages` is (2, buses), real and imaginary."""

    def __init__(self, model: Any, compiled: Scaled, extras: list[Any] | None = None) -> None:
        """`extras` are the added variables; by default, all free ones that we did not declare."""
        number = compiled.numbers()
        variables = [v for q in STATE for v in model.component(q.variable).values()]
        decided = {id(v): v.parent_component() for v in own_decisions(model)}
        if extras is None:
            groups = by_component(compiled.symbols, np.flatnonzero(compiled.free()).tolist())
            extras = [
                c
                for c, _ in groups
                if c.name not in VARIABLES and c.parent_block().name not in (SWITCHES, OUTAGES)
            ]
            extras = [c for c in extras if not compiled.is_lifted(c)]
            extras = list({id(c): c for c in (*extras, *decided.values())}.values())
        self.components = extras
        self._decided: dict[str, tuple[int, Array]] = {}  # its first row, and the entries in it
        self.extras: dict[str, Extra] = {}
        for component in extras:
            if component.name in QUANTITIES:
                raise InputError(
                    f"The model's variable {component.name} has the name of a quantity that "
                    "results hold already. Rename it."
                )
            shown = [id(v) in number or id(v) in decided for v in component.values()]
            entries = dict(compress(component.items(), shown))
            sizes = compiled.symbol_size[[number.get(id(v), 0) for v in entries.values()]]
            self._decided[component.name] = len(variables), np.flatnonzero(shown)
            self.extras[component.name] = _extra(entries, sizes)
            variables += entries.values()
        self.variables = variables
        # A variable that an edit has fixed is that many times the constant symbol.
        self.symbols = np.array([number.get(id(v), 0) for v in variables])
        given = [0.0 if id(v) in number else v.value or 0.0 for v in variables]
        self.scale = np.where(self.symbols > 0, compiled.symbol_size[self.symbols], given)
        self._buses = len(model.buses)
        self.voltages = self.symbols[: 2 * self._buses].reshape(2, -1)

    def at(self, values: Mapping[str, Array]) -> "StateMap":
        """With these values, by component name, for the decisions that are fixed."""
        moved = copy.copy(self)
        moved.scale = self.scale.copy()
        for name in self._decided.keys() & values.keys():
            first, entries = self._decided[name]
            rows = first + np.arange(len(entries))
            moved.scale[rows] = np.where(
                self.symbols[rows], self.scale[rows], values[name][entries]
            )
        return moved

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
