"""Chance-constrained OPF as one optimisation over the expansion's coefficients.

The OPF model is projected, its set-points stay deterministic, and each limit is held a multiple of
the standard deviation away from the mean. Only the branch limits within reach enter the problem;
the others are checked after each solve, and added if need be.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.direct.problem import DirectProblem
from spice_pyomo.dispatch.opf.diagnosis import no_dispatch_error
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.records import Dispatch, Spread, Verdict
from spice_pyomo.dispatch.rows import Rows, crossed_limits
from spice_pyomo.dispatch.rules.rule import EachLimit
from spice_pyomo.errors import SolveError
from spice_pyomo.formulations import free_participation
from spice_pyomo.results import INWARD, Shortfall
from spice_pyomo.support import Array, tolerances


def multipliers_for(name: str, delta: Array) -> Array:
    """Calibrated ones start as the normal quantile."""
    if name == "distribution-free":  # Cantelli's inequality
        return np.sqrt((1 - delta) / delta)
    return np.array([NormalDist().inv_cdf(1 - level) for level in delta.tolist()])


@dataclass(frozen=True)
class FixedMultipliers(EachLimit):
    """The rule of margins that are so many deviations, whatever the quantiles say."""

    multipliers: Array
    name: str

    def judge(self, spread: Spread, dispatch: Dispatch, number: int) -> Verdict:
        aim = spread.mean - INWARD * self.multipliers * spread.deviation
        return Verdict(spread, spread.reach, aim, settled=True)


class Direct:
    """The plain OPF, then the OPF within its margins as a near start, and then direct solves.

    `multipliers` are the first ones. With `free`, the participation factors are decisions.
    """

    def __init__(
        self,
        rows: Rows,
        new_problem: Callable[[], DispatchProblem],
        multipliers: Array,
        *,
        calibrated: bool,
        free: bool,
    ) -> None:
        self._problem, self._rows, self._own = rows.problem, rows, new_problem()
        self._multipliers, self._calibrated, self._free = multipliers, calibrated, free
        self._started = False
        self._before: Verdict
        self._direct: DirectProblem | None = None
        if free:
            free_participation(self._own.model, rows.problem.network.grid)

    def accepts(self, verdicts: Sequence[Verdict]) -> bool:
        (verdict,) = verdicts
        unwatched = self._own.branches_past(verdict.spread.solution, reach=verdict.aim[1])
        return self._direct is not None and not unwatched.any()

    def priced(self, verdict: Verdict) -> Dispatch | None:
        """The OPF within the final margins, whose optimum is the same."""
        with suppress(SolveError):
            return self._within_margins(verdict)[0]
        return None

    def solve(self, verdicts: Sequence[Verdict]) -> Dispatch:
        if not verdicts:
            return self._rows.solve(())
        (last,) = verdicts
        shortfalls: list[Shortfall] = []
        if not self._started:
            self._started = True
            start, shortfalls = self._within_margins(last)
            if not shortfalls:
                return start
        if self._free and self._direct is not None and self._calibrated and _overshot(last):
            last, self._free, self._direct = self._before, False, None
            self._own.model.participation.fix()
            self._own.model.whole_participation.deactivate()
        self._before = last
        if self._direct is None or not self.accepts(verdicts):
            own, near = self._own, (tuning.NEAR_RATING, tuning.NEAR_ANGLE)
            own.watch(own.branches_past(last.spread.solution, *near, last.aim[1]))
            self._direct = DirectProblem(own, last.spread, self._multipliers, free=self._free)
        if self._calibrated:
            self._direct.calibrate(last.aim)
        found = self._direct.solve(doubtful=bool(shortfalls))
        if found.converged:
            return self._direct.dispatch()
        if shortfalls := shortfalls or self._within_margins(last)[1]:
            raise no_dispatch_error(self._problem, shortfalls)
        remedy = (
            "The uncertainty may be too large for any factors: with fixed ones, the error names "
            "the limits at fault."
            if self._free
            else 'Try method="iterative", or other ipopt_options.'
        )
        raise SolveError(f"IPOPT did not solve the direct problem: {found.message} {remedy}")

    def _within_margins(self, verdict: Verdict) -> tuple[Dispatch, list[Shortfall]]:
        """The OPF with the verdict's margins, and the limits that leave no room for them."""
        limits, margins = self._problem.limits, verdict.margins
        if self._free:  # then the margins move with the factors
            return self._rows.solve([verdict]), self._rows.shortfalls
        dispatch = self._rows.within(margins)
        return dispatch, crossed_limits(limits, margins, margins > 0) or self._rows.shortfalls


def _overshot(verdict: Verdict) -> bool:
    """Whether a limit is passed by half its deviation. The factors have then gone where the
    multiplier of a skewed quantity no longer holds, and would swing back and forth."""
    spread = verdict.spread
    return bool(
        (spread.limits.excess(verdict.reach) > spread.deviation / 2 + tolerances.BINDING).any()
    )
