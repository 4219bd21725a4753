"""What the parts of the loop hand each other.

Arrays have an entry per limited element, in the order and the sizes of `Limits`. Those of shape
(2, entries) hold the lower and the upper side.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.quantities import SIDES
from spice_pyomo.results import INWARD, Expansion, Limits, Round, Samples, Solution
from spice_pyomo.support import Array, DataFrame, tolerances


@dataclass(frozen=True, eq=False)
class Dispatch:
    """What an optimiser proposes."""

    set_points: dict[str, Array]  # by component name
    state: Array  # near its power flow
    binding: Array  # (2, entries): marks the rows that bind
    spare: Array  # (2, entries): how much of a binding row's margin the optimiser would give up
    prices: Callable[[], Array] | None = None  # what easing each row saves, if the rows all hold
    damped: bool = False
    line_cost: float = 0.0  # of the DC lines, if they are dispatched
    rooms: bool = False  # whether each unit keeps the room for its share, also under saturation
    # By outage: the limits that have rows, and whether one binds. And those that are set aside.
    outage_rows: Mapping[int, Mapping[int, bool]] = field(default_factory=dict)
    aside: frozenset[int] = frozenset()
    near_collapse: frozenset[int] = frozenset()  # those that a row keeps from collapsing

    def equals(self, other: "Dispatch") -> bool:
        """To the accuracy of an optimum."""
        pairs = [(own, other.set_points[name]) for name, own in self.set_points.items()]
        same = all(np.allclose(*pair, rtol=0, atol=tolerances.OPTIMUM) for pair in pairs)
        return same and self.aside == other.aside and bool(self.prices and other.prices)

    def unused(self, limits: Limits, aim: Array) -> Array:
        """By how much each binding row's margin could shrink, and still reach `aim`."""
        return np.maximum(np.minimum(self.spare, -limits.excess(aim)) - tolerances.BINDING, 0)


@dataclass(frozen=True, eq=False)
class Spread:
    """What the uncertainty does to each limited quantity at a dispatch."""

    limits: Limits
    flow: Nominal
    solution: Solution
    expansion: Expansion | None
    samples: Samples
    cost: float
    expected_cost: float
    nominal: Array
    mean: Array
    deviation: Array
    reach: Array  # (2, entries): the rule's measure of the samples
    aim: Array  # a little further out
    error: Array  # how far the samples are known to fall short of the truth; those two include it

    @property
    def factors(self) -> Array:
        return self.flow.system.numbers("participation")


@dataclass(frozen=True, eq=False)
class Verdict:
    """A rule's judgement of a dispatch. `reach` must be within the limits, and the next margins
    lead from the nominal values to `aim`."""

    spread: Spread
    reach: Array
    aim: Array
    settled: bool
    any_rate: float = math.nan  # with a joint risk: that, and how it is shared
    shares: DataFrame | None = None

    @property
    def failing(self) -> Array:
        return self.spread.limits.excess(self.reach) > tolerances.LIMIT

    @property
    def margins(self) -> Array:
        wanted = np.maximum(INWARD * (self.spread.nominal - self.aim), 0)
        return np.where(self.spread.limits.need_margins, wanted, 0)

    def noted(self, record: Round) -> Round:
        limits, excess = self.spread.limits, self.spread.limits.excess(self.reach)
        side, entry = np.unravel_index(np.argmax(excess), excess.shape)
        return replace(
            record,
            cost=self.spread.cost,
            expected_cost=self.spread.expected_cost,
            excess_pu=max(0.0, float(excess.max() * limits.per_unit[entry])),
            worst=f"{SIDES[side]} {limits.describe(entry)}",
            any_rate=self.any_rate,
        )
