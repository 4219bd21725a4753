"""The limits of an optimal power flow, as one flat list, and the options that lift them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid
from spice_pyomo.results.display import some
from spice_pyomo.results.layout import Layout
from spice_pyomo.results.solution import Solution

# By quantity: the kind of limit, the OPF variable that it bounds, and whether that is its square.
KINDS = {
    "vm_pu": ("voltage", "vm_squared", True),
    "pg_mw": ("active", "pg", False),
    "qg_mvar": ("reactive", "qg", False),
    "s_from_mva": ("flow", "s2_from", True),
    "s_to_mva": ("flow", "s2_to", True),
}
_OPTIONS = {"voltage": "v", "active": "p", "reactive": "q", "flow": "flow", "angle": "flow"}
_UNITS = {"pu": "p.u.", "mw": "MW", "mvar": "MVAr", "mva": "MVA", "deg": "degrees"}
SIDES = ("lower", "upper")
INWARD = np.array([[1.0], [-1.0]])  # per side, the direction that narrows the limits
BINDING = 1e-5  # how near, in per unit, a value must be to a limit that binds


def lifted(
    grid: Grid,
    voltage: Iterable[int],
    active: Iterable[int],
    reactive: Iterable[int],
    flow: Iterable[int],
) -> Grid:
    """The grid with some limits lifted. `flow` holds branch rows, the others bus numbers."""
    unit_buses = grid.bus[grid.gen_bus]
    changes: dict[str, Any] = {}
    for option, given, labels, what, lower, upper in (
        ("v", voltage, grid.bus, "bus", ("vmin",), ("vmax",)),
        ("p", active, unit_buses, "bus with a generator", ("pmin",), ("pmax",)),
        ("q", reactive, unit_buses, "bus with a generator", ("qmin",), ("qmax",)),
        ("flow", flow, grid.branch, "branch row", ("angmin",), ("angmax", "rate")),
    ):
        numbers = [given] if isinstance(given, Integral | str) else list(given)
        if unknown := [n for n in numbers if not isinstance(n, Integral) or n not in labels]:
            raise InputError(
                f"ignore_{option}_limits names {unknown[0]!r}, which is no {what} in service. "
                "Give the case's own numbers."
            )
        chosen = np.isin(labels, np.array(numbers, dtype=int))
        changes |= {name: np.where(chosen, -np.inf, getattr(grid, name)) for name in lower}
        changes |= {name: np.where(chosen, np.inf, getattr(grid, name)) for name in upper}
    return replace(grid, **changes)


@dataclass(frozen=True)
class Shortfall:
    """By how much, in the quantity's unit, a limit would have to give way."""

    quantity: str
    position: int
    what: str
    amount: float


class Limits:
    """An entry per limited element. Arrays of shape (2, entries) hold the lower and upper sides.

    Values are in per unit, and are magnitudes even where the model bounds their squares.
    """

    def __init__(self, layout: Layout, model: Any, extras: dict[str, list[Any]]) -> None:
        self.layout = layout
        self.names = [name for name in layout.limited if len(layout.elements(name))]
        counts = [len(layout.elements(name)) for name in self.names]
        self.quantity = np.repeat(np.array(self.names, dtype=object), counts)
        self.position = np.concatenate([np.arange(count) for count in counts])
        self.scale = np.repeat([layout.scale(name) for name in self.names], counts)
        self.true = np.hstack([layout.limits(name) for name in self.names]) / self.scale
        self.squared = np.repeat([name in KINDS and KINDS[name][2] for name in self.names], counts)
        self.is_flow = np.isin(self.quantity, ("s_from_mva", "s_to_mva"))
        self.variables: list[Any] = []  # None where the model leaves the limit out
        for name in self.names:
            if name in extras:
                self.variables += extras[name]
            else:
                entries = dict(model.component(KINDS[name][1]).items())
                self.variables += map(entries.get, layout.elements(name).tolist())

    def require_ordered(self) -> None:
        if len(crossed := np.flatnonzero(self.true[0] > self.true[1])):
            named = [
                f"{self.quantity[i]} of {self.layout.describe(self.quantity[i], self.position[i])}"
                for i in crossed
            ]
            raise InputError(
                f"The lower limit lies above the upper for {some(named)}. Correct the case."
            )

    def flat(self, by_quantity: dict[str, Array]) -> Array:
        """Values in the quantities' own units, an entry per row, as (..., entries) in per unit."""
        return np.concatenate([by_quantity[name] for name in self.names]).T / self.scale

    def at(self, point: Solution) -> Array:
        return self.flat(point._values(self.names))

    def in_model(self, bounds: Array) -> Array:
        """Bounds as the model's variables take them."""
        return np.where(self.squared, np.where(bounds > 0, bounds**2, -np.inf), bounds)

    def impose(self, bounds: Array) -> None:
        for variable, pair in zip(self.variables, self.in_model(bounds).T.tolist(), strict=True):
            if variable is not None:
                variable.bounds = pair

    def shortfall(self, entry: Any, what: str, per_unit: float) -> Shortfall:
        amount = float(per_unit * self.scale[entry])
        return Shortfall(self.quantity[entry], int(self.position[entry]), what, amount)


def diagnosis(layout: Layout, shortfalls: list[Shortfall]) -> str:
    """The shortfalls, the largest first, and the options that lift their limits."""
    grid, lines = layout.grid, []
    options: dict[str, dict[int, None]] = {}
    for s in sorted(shortfalls, key=lambda s: -s.amount / layout.scale(s.quantity)):
        name = "s_from_mva" if s.quantity == "angle_deg" else s.quantity
        kind = "angle" if s.quantity == "angle_deg" else KINDS.get(name, (name,))[0]
        unit = "" if name in layout.extras else " " + _UNITS[s.quantity.rsplit("_", 1)[1]]
        end = f" at its {name.split('_')[1]} end" if kind == "flow" else ""
        lines.append(
            f"  {layout.describe(name, s.position)}: {kind} {s.what}{end} "
            f"is short by {s.amount:.3g}{unit}"
        )
        if kind in _OPTIONS:
            by_bus = layout.kind(name) == "generator"
            label = (
                grid.bus[grid.gen_bus[s.position]] if by_bus else layout.elements(name)[s.position]
            )
            options.setdefault(_OPTIONS[kind], {})[int(label)] = None
    if len(lines) > 10:
        lines[10:] = [f"  and {len(lines) - 10} more"]
    flags = " ".join(f"--ignore-{o}-limits {','.join(map(str, n))}" for o, n in options.items())
    keywords = ", ".join(f"ignore_{o}_limits={list(n)}" for o, n in options.items())
    if options and len(flags) < 400:
        lines.append(f"To lift these limits, use {flags} (in Python, {keywords}).")
    elif options:
        lines.append(
            f"To lift such limits, use {', '.join(f'--ignore-{o}-limits' for o in options)}."
        )
    return "\n".join(lines)
