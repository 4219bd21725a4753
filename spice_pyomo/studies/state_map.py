"""Where a compiled grid model keeps the rows of a state table."""

from __future__ import annotations

from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.formulations.mirror import by_component
from spice_pyomo.network import Grid
from spice_pyomo.quadratic.compiled import Compiled
from spice_pyomo.results.layout import Extra, Layout

STATE = ("vr", "vi", "pg", "qg")
_OWN = {*STATE, "ir", "ii", "imbalance", "slack", "p_set", "q_set", "v_set", "participation"}


class StateMap:
    """`symbols` and `scale` give each state row; `voltages` is (2, buses), real and imaginary."""

    def __init__(self, model: Any, compiled: Compiled, extras: list[Any] | None = None) -> None:
        """`extras` are the added variables; by default, all free ones that we did not declare."""
        number = compiled.numbers()
        variables = [v for name in STATE for v in model.component(name).values()]
        if extras is None:
            groups = by_component(compiled.symbols, np.flatnonzero(compiled.free()).tolist())
            extras = [component for component, _ in groups if component.name not in _OWN]
        self.components = extras
        self.extras: dict[str, Extra] = {}
        for component in extras:
            entries = {i: v for i, v in component.items() if id(v) in number}
            labels = [i if isinstance(i, int) else 0 if i is None else str(i) for i in entries]
            lower, upper = np.array([v.bounds for v in entries.values()], dtype=float).T
            bounds = (
                np.where(np.isnan(lower), -np.inf, lower),
                np.where(np.isnan(upper), np.inf, upper),
            )
            self.extras[component.name] = Extra(list(labels), *bounds)
            variables += entries.values()
        self.variables = variables
        # A variable that an edit has fixed is that many times the constant symbol.
        self.symbols = np.array([number.get(id(v), 0) for v in variables])
        self.scale = np.array([1.0 if id(v) in number else v.value or 0.0 for v in variables])
        self._buses = len(model.buses)
        self.voltages = self.symbols[: 2 * self._buses].reshape(2, -1)

    def state(self, values: Array) -> Array:
        """The state rows of (symbols, ...) values."""
        return (values[self.symbols].T * self.scale).T

    def layout(self, grid: Grid, values: Array) -> Layout:
        state = self.state(values)
        return Layout(
            grid, self.extras, state[: self._buses] + 1j * state[self._buses :][: self._buses]
        )

    def move_in_polar(self, z: Array, step: Array) -> Array:
        """Turn and stretch the voltages, where a straight step would also change their size."""
        real, imaginary = self.voltages[:, self.voltages.all(axis=0)]
        voltage = z[real] + 1j * z[imaginary]
        with np.errstate(all="ignore"):
            ratio = (step[real] + 1j * step[imaginary]) / voltage
            voltage *= (1 + ratio.real) * np.exp(1j * ratio.imag)
        moved = z + step
        moved[real], moved[imaginary] = voltage.real, voltage.imag
        return moved
