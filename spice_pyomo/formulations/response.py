"""The block `response_` of an OPF: margins that follow the units' shares and the plants'.

To first order a quantity's coefficients in the inputs are

    c = a + Σₖ shareₖ dₖ + b m,   with b = Σ_g participation_g h_g,

where m has those of its island's imbalance, which are linear in the plants' shares too. Its margin
is a line in ‖c‖. A unit that only follows the imbalance needs room in proportion to factor × ‖m‖.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo.formulations.description import describe, description
from spice_pyomo.support import Array

Key = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Imbalance:
    """m = `constant` + shares @ `by_plant`. Both have `rest` added in quadrature to their norms."""

    constant: Array
    by_plant: Array
    rest: float


@dataclass(frozen=True, eq=False)
class Cone(Imbalance):
    """c is that, plus `by_unit` @ participation × the imbalance of `island`. It was `now`."""

    by_unit: Array
    island: int
    now: Array


class ResponseBlock:
    """Lays the block anew. `shares` are the plants' variables, and `units` marks the generators
    whose factors may move. All else counts at its value. A part that keeps its key keeps its
    variable and its equation, and so its multiplier."""

    def __init__(self, m: Any, objective: Any, shares: Sequence[Any], units: Array) -> None:
        if not description(m).response:
            _declare(m, objective)
        self._block = m.response_
        self._block.cost.expr = 0.0
        self._block.definition.deactivate()
        self._block.row.deactivate()
        self._shares, self._units = shares, units
        self._factors = list(m.participation.values())
        self._now = np.array([factor.value for factor in self._factors])
        self.imbalances: list[list[Any]] = []
        self.deviations: list[Any] = []

    def add_island(self, imbalance: Imbalance, members: Array) -> Any:
        """Returns the equation by which its `members`' factors sum to 1, if any may move."""
        key = "m", len(self.imbalances)
        parts = [self._named((*key, j), m) for j, m in enumerate(self._coefficients(imbalance))]
        self.imbalances.append(parts)
        self.deviations.append(self._norm(key, parts, imbalance.rest))
        if (members & self._units).any():
            return self._define(("whole", key[1]), self._weighted(1.0 * members) - 1 == 0)
        return None

    def add_cone(self, entry: int, cone: Cone) -> tuple[list[Any], Any, Any]:
        """c, ‖c‖, and the equation that defines its b, if that can move."""
        b = self._named(("b", entry), self._weighted(cone.by_unit))
        pairs = zip(self._coefficients(cone), self.imbalances[cone.island], strict=True)
        parts = [self._named(("c", entry, j), own + b * m) for j, (own, m) in enumerate(pairs)]
        equation = None if isinstance(b, float) else self._block.definition["b", entry]
        return parts, self._norm(("c", entry), parts, cone.rest), equation

    def times_factor(self, key: Key, unit: int, amount: Any) -> Any:
        factor = self._factors[unit] if self._units[unit] else float(self._now[unit])
        return self._named((*key, unit), factor * amount)

    def magnitude(self, entry: int, square: Any) -> Any:
        return self._root(("x", entry), square, 0.0)

    def at_least_magnitude(self, entry: int, square: Any, least: float) -> Any:
        """For a flow that may be pressed to zero, where its magnitude has no slope."""
        root = self._root(("x", entry), square, least)
        self._define(("x", entry), root * root - square >= 0)
        return root

    def add_row(self, key: Key, excess: Any, penalty: float) -> tuple[Any, Any]:
        """excess ≤ give. Returns the row, and the variable by which it gives way."""
        give = self._block.give[key]
        give.value = max(0.0, pyo.value(excess))
        self.add_cost(penalty * give)
        self._block.row[key] = excess - give <= 0
        self._block.row[key].activate()
        return self._block.row[key], give

    def add_cost(self, cost: Any) -> None:
        self._block.cost.expr = self._block.cost.expr + cost

    def add_kinks(self, row: int, segments: Array, deviation: Any) -> None:
        """The mean of a generator's piecewise linear cost, from three outputs. For a normal error
        that is exact at a kink."""
        m, scale = self._block.parent_block(), float(np.abs(segments[:, 1]).max()) or 1.0
        for sign in (-1, 1):
            output, cost = m.pg[row] + sign * 1.6 * deviation, self._block.part["cost", row, sign]
            lines = [a + b * output for a, b in (segments / scale).tolist()]
            cost.value = max(map(pyo.value, lines))
            for j, line in enumerate(lines):
                self._define(("cost", row, sign, j), cost - line >= 0)
            self.add_cost((scale * cost - m.segment_cost["pg", row]) / 4)

    def _coefficients(self, of: Imbalance) -> list[Any]:
        return [
            sum((float(d) * s for d, s in zip(column, self._shares, strict=True) if d), constant)
            for constant, column in zip(of.constant.tolist(), of.by_plant.T, strict=True)
        ]

    def _weighted(self, weights: Array) -> Any:
        moving = np.flatnonzero(self._units & (weights != 0)).tolist()
        fixed = float(weights @ (self._now * ~self._units))
        return sum((float(weights[g]) * self._factors[g] for g in moving), fixed)

    def _define(self, key: Key, equation: Any) -> Any:
        self._block.definition[key] = equation
        self._block.definition[key].activate()
        return self._block.definition[key]

    def _named(self, key: Key, expression: Any) -> Any:
        """A variable that it defines, unless it is a number."""
        if isinstance(expression, float):
            return expression
        variable = self._block.part[key]
        variable.value = pyo.value(expression)
        self._define(key, variable == expression)
        return variable

    def _norm(self, key: Key, parts: list[Any], rest: float) -> Any:
        square = sum((part * part for part in parts), rest**2)
        return square**0.5 if isinstance(square, float) else self._root(key, square, rest / 2)

    def _root(self, key: Key, square: Any, least: float) -> Any:
        root = self._block.part[key]
        root.setlb(least)
        root.value = max(pyo.value(square), least**2) ** 0.5
        self._define(key, root * root - square == 0)
        return root


def _declare(m: Any, objective: Any) -> None:
    m.response_ = block = pyo.Block()
    describe(m, response=True)
    block.part = pyo.Var(pyo.Any, dense=False)
    block.give = pyo.Var(pyo.Any, dense=False, bounds=(0, None))
    block.definition, block.row = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    block.cost = pyo.Expression()
    objective.expr = objective.expr + int(objective.sense) * block.cost
