"""The iterative method's optimiser: the OPF with a row x + margin ≤ limit for each limit."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.opf.diagnosis import no_dispatch_error
from spice_pyomo.dispatch.opf.elastic import solve_or_diagnose
from spice_pyomo.dispatch.opf.prices import limit_prices
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.records import Dispatch, Verdict
from spice_pyomo.dispatch.stepwise import Stepwise
from spice_pyomo.results import INWARD, Limits, Shortfall
from spice_pyomo.support import Array, tolerances


class Rows(Stepwise):
    """Each margin becomes what the last round measured. A `cumulative` one grows by its limit's
    excess and never shrinks, as in the paper."""

    moves_shares = False

    def __init__(self, problem: DispatchProblem, *, cumulative: bool = False) -> None:
        self.problem, self._cumulative = problem, cumulative
        self._margins = np.zeros_like(problem.limits.true)
        self._binding = self._margins > 0
        self._responsive = self._margins > 0  # limits whose margins are in rows of their own
        self._lack, self._stride = np.zeros_like(self._margins), np.ones_like(self._margins)
        self._changes: list[float] = []
        self._faults: list[float] = []
        self._shrinking = 1.0
        self.shortfalls: list[Shortfall] = []

    def accepts(self, verdicts: Sequence[Verdict]) -> bool:
        return not self.shortfalls

    def reconsider(self) -> None:
        """An outage is set aside, so margins that cycled for its sake may shrink again."""
        self._shrinking, self._changes = 1.0, []

    def priced(self, verdict: Verdict) -> Dispatch:
        """The dispatch whose multipliers price that of the final verdict."""
        return self.last

    def prepare(self, verdicts: Sequence[Verdict]) -> bool:
        self.certain = not (verdicts or self._margins.any())
        for last in verdicts:
            self._margins = self._moved(last)
            fixed = self._margins * ~self._responsive
            lacking = self.shortfalls + crossed_limits(self.problem.limits, fixed, last.failing)
            # Margins move with the dispatch, so only a lack of room that persists is a verdict.
            self._faults.append(sum(s.relative for s in lacking))
            if len(self._faults) > 2 and self._faults[-1] > tuning.STUCK * self._faults[-2] > 0:
                raise no_dispatch_error(self.problem, lacking)
        if not self.certain:
            self._impose(self._margins)
        return True

    def within(self, margins: Array) -> Dispatch:
        """The optimum within these margins, or else the point that passes them least."""
        self._impose(margins)
        shortfalls = solve_or_diagnose(self.problem, persist=False)[1]
        return self._dispatch(shortfalls, solved=not shortfalls)

    def _impose(self, margins: Array) -> None:
        self.problem.impose(tightened_bounds(self.problem.limits, margins * ~self._responsive)[0])

    def read(self, shortfalls: list[Shortfall], *, solved: bool) -> bool:
        self.last = self._dispatch(shortfalls, solved=solved)
        return True

    def _dispatch(self, shortfalls: list[Shortfall], *, solved: bool) -> Dispatch:
        problem, damped, self.shortfalls = self.problem, self._shrinking < 1, shortfalls
        assert problem.last is not None
        values = problem.last.values
        room = np.abs(problem.limits.at(problem.point(values)) - problem.bounds)
        self._binding = problem.limits.need_margins & (room < tolerances.BINDING)
        spare = self._margins * self._binding * (not (self._cumulative or damped))
        prices = partial(limit_prices, problem) if solved else None
        state = problem.map.state(values)
        lines = problem.choices.cost(problem.chosen(values))
        return Dispatch(
            problem.set_points(values), state, self._binding, spare, prices, damped, lines
        )

    def _moved(self, last: Verdict) -> Array:
        margins, wanted, failing = self._margins, last.margins, last.failing
        if self._cumulative:  # a margin that already covers its need is not what failed
            grown = np.minimum(margins + self.problem.limits.excess(last.aim), wanted)
            return np.where(failing, np.maximum(margins, grown), margins)
        self._changes.append(np.abs(wanted - margins)[self._binding | failing].max(initial=0))
        if len(self._changes) > 3 and self._changes[-1] > tuning.CYCLING * self._changes[-3]:
            self._shrinking /= 2  # margins still grow at once, but shrink ever more slowly
        return np.maximum(wanted + self._lead(last), margins + self._shrinking * (wanted - margins))

    def _lead(self, last: Verdict) -> Array:
        """How far the margins that creep go ahead of their need: a deviation at most."""
        had_room = not (self.shortfalls or any(self._faults[-1:]))
        held = last.failing & self._binding & (self._margins > 0) & had_room
        before, self._lack = self._lack, (last.margins - self._margins) * held
        creeping = (self._lack > tuning.CREEPING * before) & (before > 0)
        self._stride = np.where(creeping, tuning.STRIDE * self._stride, 1)
        return np.minimum((self._stride - 1) * self._lack, last.spread.deviation)


def tightened_bounds(limits: Limits, margins: Array) -> tuple[Array, Array]:
    """The limits moved inward, and by how much each pair crosses. Crossed pairs meet halfway."""
    bounds = limits.true + INWARD * margins
    rated = limits.squared & np.isfinite(bounds[1])
    floor = np.where(rated, tuning.LEAST_RATING * limits.true[1], -np.inf)
    crossing = np.maximum(np.maximum(bounds[0], floor) - bounds[1], 0)
    paired = (crossing > 0) & np.isfinite(bounds[0])
    bounds[:, paired] = np.clip(bounds[:, paired].mean(axis=0), *limits.true[:, paired])
    bounds[1] = np.maximum(bounds[1], floor)
    return bounds, crossing


def crossed_limits(limits: Limits, margins: Array, failing: Array) -> list[Shortfall]:
    """The failing limits whose margins leave no room between them."""
    crossing = tightened_bounds(limits, margins)[1] * failing.any(axis=0)
    return [limits.shortfall(i, "range", crossing[i]) for i in np.flatnonzero(crossing)]
