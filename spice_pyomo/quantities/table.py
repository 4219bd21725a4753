"""The one table of what a result can hold: each quantity's element, unit, symbol and limit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from spice_pyomo.network.grid import Grid
from spice_pyomo.support import Array

ENDS = ("from", "to")
SIDES = ("lower", "upper")
# The kinds of limit, which each take a δ, and their letters in the ignore_..._limits options.
LIMIT_KINDS = {"voltage": "v", "active": "p", "reactive": "q", "flow": "flow"}


@dataclass(frozen=True)
class Limit:
    """`lower` and `upper` name the arrays of `Grid` that hold the limit, if it has that side.

    In the OPF it bounds `variable`, which is the quantity itself or, if `squared`, its square.
    A rating holds at its `factor`, which is infinite where it is of another kind.
    """

    kind: str
    lower: str | None
    upper: str | None
    variable: str
    squared: bool = False
    factor: Callable[[Grid], Array] | None = None


@dataclass(frozen=True)
class Quantity:
    """`formula` says how it is worked out, and `variable` names it in the model if it is a row of
    the state. `which` picks the elements that have it, if not all do."""

    name: str
    element: str
    formula: str
    symbol: str
    unit: str
    words: str
    limit: Limit | None = None
    variable: str | None = None
    end: str | None = None
    which: Callable[[Grid], Array] | None = None

    @property
    def is_power(self) -> bool:
        return self.unit in ("MW", "MVAr", "MVA")

    def positions(self, grid: Grid) -> Array:
        """Its elements' positions among the grid's buses, generators or branches."""
        return self.which(grid) if self.which else np.arange(len(labels(grid, self.element)))

    def bounds(self, grid: Grid) -> Array:
        """(2, elements) limits in per unit, infinite where there is none."""
        positions = self.positions(grid)
        fields = (self.limit.lower, self.limit.upper) if self.limit else (None, None)
        bounds = np.array(
            [
                attrgetter(field)(grid)[positions] if field else np.full(len(positions), none)
                for field, none in zip(fields, (-np.inf, np.inf), strict=True)
            ]
        )
        return bounds * self.limit.factor(grid) if self.limit and self.limit.factor else bounds

    def sizes(self, grid: Grid) -> Array:
        """Per element, in per unit, the amount to which tolerances on it are relative."""
        typical = grid.power_size if self.is_power or self.formula == "current" else 1.0
        if self.element == "branch" and self.formula != "angle across":
            return np.minimum(typical, 10 * grid.rate)  # a small cable in a large grid
        return np.full(len(self.positions(grid)), typical)


def labels(grid: Grid, element: str) -> Array:
    """Bus numbers, generator or branch rows, islands from 0, or a 0 for the whole grid."""
    known = {"bus": grid.bus, "generator": grid.gen, "branch": grid.branch}
    if element == "island":
        return np.arange(grid.island.max() + 1)
    return known.get(element, np.zeros(1, dtype=int))


def _ratings(end: str) -> Iterator[Limit]:
    i = ENDS.index(end)
    yield Limit(
        "flow", None, "rate", f"s2_{end}", True, lambda g: np.where(g.by_current, np.inf, 1)
    )
    yield Limit("flow", None, "rate", f"i2_{end}_", True, lambda g: g.current_factor[i])


_LIMITS = {
    limit.variable: limit
    for limit in (
        Limit("voltage", "vmin", "vmax", "vm_squared", squared=True),
        Limit("active", "pmin", "pmax", "pg"),
        Limit("active", "stops.least", "stops.most", "balancing_"),
        Limit("reactive", "qmin", "qmax", "qg"),
        Limit("reactive", "curve_min", None, "q_above_lower_curve"),
        Limit("reactive", None, "curve_max", "q_above_upper_curve"),
        *(limit for end in ENDS for limit in _ratings(end)),
        Limit("flow", "angmin", "angmax", "angle_limit"),
    )
}


def _state(name: str, element: str, variable: str, *looks: str) -> Quantity:
    symbol, unit, words = looks
    return Quantity(name, element, "state", symbol, unit, words, _LIMITS.get(variable), variable)


def _at_ends(
    name: str, formula: str, symbol: str, unit: str, words: str, bounded: str = ""
) -> Iterator[Quantity]:
    for end in ENDS:
        looks = (f"{symbol} {end}", unit, words)
        limit = _LIMITS[bounded.format(end)] if bounded else None
        yield Quantity(name.format(end), "branch", formula, *looks, limit, end=end)


def _curve(side: str) -> Quantity:
    return Quantity(
        f"q_{side}_curve_mvar",
        "generator",
        "curve",
        f"Q - {side} curve",
        "MVAr",
        f"Reactive power above the {side} capability curve",
        _LIMITS[f"q_above_{side}_curve"],
        which=lambda grid: grid.capability.curved,
    )


# The rows of a state table, in order. The voltages' parts show only as coefficients.
STATE = (
    _state("vr_pu", "bus", "vr", "Re V", "p.u.", "Real voltage"),
    _state("vi_pu", "bus", "vi", "Im V", "p.u.", "Imaginary voltage"),
    _state("pg_mw", "generator", "pg", "P", "MW", "Active power"),
    _state("qg_mvar", "generator", "qg", "Q", "MVAr", "Reactive power"),
)
BALANCING = Quantity(
    "balancing_mw",
    "island",
    "balancing",
    "balancing P",
    "MW",
    "Output of the balancing units",
    _LIMITS["balancing_"],
    which=lambda grid: np.arange(len(grid.stops.slack_units) if grid.stops else 0),
)
# What results list, in order.
REPORTED = (
    Quantity("vm_pu", "bus", "magnitude", "V", "p.u.", "Voltage", _LIMITS["vm_squared"]),
    Quantity("va_deg", "bus", "angle", "angle", "degrees", "Voltage angle"),
    *STATE[2:],
    *_at_ends("p_{}_mw", "active", "P", "MW", "Active power"),
    *_at_ends("q_{}_mvar", "reactive", "Q", "MVAr", "Reactive power"),
    *_at_ends("s_{}_mva", "apparent", "S", "MVA", "Apparent power", "s2_{}"),
    *_at_ends("i_{}_pu", "current", "I", "p.u.", "Current", "i2_{}_"),
    Quantity("losses_mw", "element", "losses", "Losses", "MW", "Losses"),
    *map(_curve, SIDES),
    BALANCING,
)
# Limited at the nominal point only, by constraints and not by bounds.
ANGLE = Quantity(
    "angle_deg", "branch", "angle across", "angle", "deg", "Angle across", _LIMITS["angle_limit"]
)
# P / V and Q / V. Unlike their magnitude, they follow the inputs smoothly where a flow reverses.
_CURRENT_PARTS = (
    *_at_ends("ip_{}_pu", "active current", "P / V", "p.u.", "Active current"),
    *_at_ends("iq_{}_pu", "reactive current", "Q / V", "p.u.", "Reactive current"),
)
QUANTITIES = {quantity.name: quantity for quantity in (*STATE, *REPORTED, ANGLE, *_CURRENT_PARTS)}
FLOWS = [quantity.name for quantity in REPORTED if quantity.formula == "apparent"]
CURRENTS = [quantity.name for quantity in REPORTED if quantity.formula == "current"]
RATED = FLOWS + CURRENTS


def quantity(name: str) -> Quantity:
    """The table's entry, or one for a variable that an edited model adds."""
    return QUANTITIES.get(name) or Quantity(name, "element", "state", name, "", name, variable=name)
