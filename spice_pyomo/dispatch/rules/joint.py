"""The rule under which the probability that any limit fails is δ.

Each limit may fail in a count of the round's samples, in proportion to its weight. The counts are
scaled until δ of the samples fail some limit. The weights follow from the limits' prices.
"""

import math
from typing import ClassVar

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.records import Dispatch, Spread, Verdict
from spice_pyomo.dispatch.rules.tails import Tails
from spice_pyomo.results import BINDING_COLUMNS, INWARD, Limits, frame, violations, with_bus_names
from spice_pyomo.support import Array, DataFrame, tolerances


class AllLimits:
    starts_roughly: ClassVar[bool] = False  # the first round sets the weights

    def __init__(self, delta: float, limits: Limits) -> None:
        self._delta, self._weights = delta, np.ones_like(limits.true)
        self.tail = delta / tuning.JOINT_POINTS

    def measure(self, values: Array, entries: Array) -> tuple[Array, Array]:
        """A limit that is out of reach gets none of the risk."""
        return (worst := values.max(axis=1)), worst

    def judge(self, spread: Spread, dispatch: Dispatch, number: int) -> Verdict:
        limits, count, unsolved = spread.limits, len(spread.samples), spread.samples.unsolved
        delta, near = self._delta, _within_reach(spread)
        tails, binding = Tails.of(spread, near, int(delta * count) + 2), dispatch.binding[near]
        prices = binding * (dispatch.prices()[near] if dispatch.prices else 0.0)
        passed = violations(tails.values, (-INWARD * limits.true)[near], tolerances.LIMIT).sum(1)
        edges = tuning.EDGE * binding * (number > 1)  # the first round has no margins
        rate = (tails.failing(passed + edges) + unsolved) / count

        target = self._target(count, unsolved)
        if number <= tuning.PRICED_ROUNDS and dispatch.prices and binding.any():
            self._weights[:] = 1  # a limit with no price keeps an even share
            self._weights[near] = tails.weights(prices, passed, binding, target)
        counts = tails.scaled(self._weights[near], passed, binding, target)
        outward = -INWARD * spread.reach
        outward[near] = tails.values[np.arange(len(counts)), counts]
        any_rate = (tails.failing(passed) + unsolved) / count
        shares = _shares(limits, near, passed / count, prices)
        reach = -INWARD * outward
        spent = rate >= tuning.ENOUGH * delta or not dispatch.unused(limits, reach).any()
        return Verdict(spread, reach, reach, rate <= delta and spent, any_rate, shares)

    def after_outage(
        self, values: Array, entries: Array, bounds: Array, binding: Array
    ) -> tuple[Array, Array]:
        """The limits keep their shares of the failures, which the intact grid's prices have set."""
        count = values.shape[1]
        failed = violations(values, bounds, tolerances.LIMIT)
        passed, rate = failed.sum(axis=1), (failed.any(axis=0).sum() + binding.sum()) / count
        reach = np.minimum(values.max(axis=1), bounds)
        if rate <= self._delta and (rate >= tuning.ENOUGH * self._delta or not binding.any()):
            return reach, reach
        moved, depth = binding | (passed > 0), int(self._delta * count) + 2
        tails, giving = Tails.among(values[moved], depth), (binding | (rate > self._delta))[moved]
        weights = np.minimum(passed[moved], depth) + 1.0
        counts = tails.scaled(weights, passed[moved], giving, self._target(count, 0))
        aim = reach.copy()
        aim[moved] = tails.values[np.arange(len(counts)), counts]
        return (aim, aim) if rate > self._delta else (np.minimum(aim, reach),) * 2

    def _target(self, count: int, unsolved: int) -> float:
        """How many samples may fail: a standard error fewer than δ allows."""
        delta = self._delta
        return max(delta * count - math.sqrt(delta * (1 - delta) * count) - unsolved, 1)


def _within_reach(spread: Spread) -> Array:
    """The limits that their worst sample passes, or would if it lay half as far out again."""
    swing = np.abs(spread.reach - spread.mean)
    least = np.where(swing > tolerances.LIMIT, -swing / 2, tolerances.LIMIT)
    return spread.limits.excess(spread.reach) > least


def _shares(limits: Limits, near: Array, risks: Array, prices: Array) -> DataFrame:
    """A row per limit that binds or fails, the one with most risk first."""
    order = np.lexsort((-prices, -risks))[: np.count_nonzero((risks > 0) | (prices > 0))]
    rows = [
        (*limits.row(side, entry), prices[i] / limits.scale[entry], risks[i])
        for i, (side, entry) in zip(order, np.argwhere(near)[order], strict=True)
    ]
    return with_bus_names(frame(rows, columns=[*BINDING_COLUMNS, "probability"]), limits.layout)
