"""The paper's iterative chance-constrained OPF: solve, measure the spread, narrow the limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spice_pyomo.errors import SolveError
from spice_pyomo.studies.chance.assessment import Assessment, Assessor
from spice_pyomo.studies.opf.diagnosis import diagnosis
from spice_pyomo.studies.opf.elastic import solve_or_diagnose
from spice_pyomo.studies.opf.limits import INWARD, Limits, Shortfall
from spice_pyomo.studies.opf.problem import DispatchProblem
from spice_pyomo.studies.opf.run import optimum
from spice_pyomo.support import Array, DataFrame, tolerances

# A binding margin may exceed its need by this many deviations: 0.4 points of a 5% risk.
NEEDLESS = 0.04
_LEAST_RATING = 0.01  # the share of a rating that a margin always leaves
_MOST_GAIN = 10.0
_STUCK = 0.8  # a fault that keeps this share of its size over a round is not going away


@dataclass(frozen=True)
class Step:
    """One round's outcome. The last step of a run is its result."""

    assessment: Assessment
    damped: bool = False
    any_rate: float = math.nan  # with a joint risk: that, and how it is shared
    shares: DataFrame | None = None


def tightened_bounds(limits: Limits, margins: Array) -> tuple[Array, Array]:
    """The limits moved inward, and by how much each pair crosses. Crossed pairs meet halfway."""
    bounds = limits.true + INWARD * margins
    floor = np.where(
        limits.squared & np.isfinite(bounds[1]), _LEAST_RATING * limits.true[1], -np.inf
    )
    crossing = np.maximum(np.maximum(bounds[0], floor) - bounds[1], 0)
    paired = (crossing > 0) & np.isfinite(bounds[0])
    bounds[:, paired] = np.clip(bounds[:, paired].mean(axis=0), *limits.true[:, paired])
    bounds[1] = np.maximum(bounds[1], floor)
    return bounds, crossing


def no_dispatch_error(problem: DispatchProblem, shortfalls: list[Shortfall]) -> SolveError:
    by_units = not problem.grid.stops and any(
        s.quantity in ("pg_mw", "qg_mvar") for s in shortfalls
    )
    advice = by_units * (
        "\nReal units stop at their limits and leave the rest to others: for that, use --saturate "
        "(saturate=True) with the iterative method."
    )
    return SolveError(
        f"No dispatch of {problem.network.name} was found that holds every limit with the "
        f"probability asked for. The uncertainty needs more room here:\n"
        f"{diagnosis(problem.layout, shortfalls)}\nA larger delta or a smaller epsilon also helps."
        + advice
    )


def assess(problem: DispatchProblem, assessor: Assessor, values: Array) -> Assessment:
    """Assess the dispatch in the OPF's per-symbol `values`."""
    return assessor.assess(problem.set_points(values), problem.map.state(values), problem.limits)


class Hastener:
    """Once a unit stops at its limit, a quantile may barely follow the nominal value that a margin
    moves. Such a margin takes a secant step in place of creeping, and keeps it as its `floor`."""

    def __init__(self, margins: Array) -> None:
        self.floor, self._margins = np.zeros_like(margins), margins
        self._excess = np.zeros_like(margins)

    def update(self, margins: Array, excess: Array) -> None:
        """`excess` is what the margins left of each failing limit that binds, and else 0."""
        moved, gained = margins - self._margins, self._excess - excess
        slow = (excess > 0) & (self._excess > 0) & (self._margins > 0) & (gained < moved / 2)
        gain = np.divide(moved, gained, np.full_like(moved, _MOST_GAIN), where=gained > 0)
        step = np.minimum(excess * gain, _MOST_GAIN * np.maximum(moved, excess))
        self.floor = np.where(slow & (moved > 0), margins + step, self.floor)
        self._margins, self._excess = margins, excess


class Narrower:
    """Solves the OPF within margins. `values` are its last solution, in `bounds` but for any
    `shortfalls`. Margins move with the operating point, so only a fault that persists is a
    verdict."""

    def __init__(self, problem: DispatchProblem) -> None:
        self._problem, self._faults = problem, [0.0]
        self.bounds, self.values = problem.limits.true, optimum(problem).values
        self.shortfalls: list[Shortfall] = []

    def solve(self, margins: Array, holds: Array) -> None:
        problem, faults = self._problem, self._faults
        self.bounds, crossing = tightened_bounds(problem.limits, margins)
        crossed = np.flatnonzero((crossing > 0) & ~holds.all(axis=0))
        self.shortfalls += [problem.limits.shortfall(i, "range", crossing[i]) for i in crossed]
        faults.append(sum(s.relative for s in self.shortfalls))
        if len(faults) > 3 and faults[-1] > _STUCK * faults[-2] > 0:
            raise no_dispatch_error(problem, self.shortfalls)
        problem.impose(self.bounds)
        result, self.shortfalls = solve_or_diagnose(problem, persist=False)
        self.values = result.values


def tighten(problem: DispatchProblem, assessor: Assessor, *, cumulative: bool) -> Iterator[Step]:
    """Rounds, until every limit holds and none that binds is needlessly narrow.

    With x the nominal value and q its δ-quantile, the next OPF keeps x ≤ limit − margin, where

        recompute:   margin ← q − x
        cumulative:  margin ← margin + (q − limit)₊

    and likewise for a lower limit. If the margins cycle, they shrink by only a `share` of the way.
    """
    limits = problem.limits
    limited = limits.need_margins
    margins = np.zeros_like(limits.true)
    narrower, changes, share = Narrower(problem), [], 1.0
    hastener = Hastener(margins)
    while True:
        found = assess(problem, assessor, narrower.values)
        needed = np.where(limited, np.maximum(INWARD * (found.nominal - found.safe), 0), 0)
        binding = limited & (np.abs(found.nominal - narrower.bounds) < tolerances.BINDING)
        holds = found.holds(limits)
        excess = np.where(limited, np.maximum(INWARD * (limits.true - found.safe), 0), 0)
        if problem.grid.stops:
            hastener.update(margins, excess * (binding & ~holds))
            needed = np.maximum(needed, hastener.floor)
        needless = binding & (margins - needed > NEEDLESS * found.deviation + tolerances.BINDING)
        yield Step(found, share < 1)
        if (
            holds.all()
            and not narrower.shortfalls
            and (cumulative or share < 1 or not needless.any())
        ):
            return

        if cumulative:
            # A margin that already covers its need is not what failed.
            margins = np.where(
                holds, margins, np.minimum(margins + excess, np.maximum(margins, needed))
            )
            margins = np.maximum(margins, hastener.floor)
        else:
            matters = binding | ~holds
            changes.append(float(np.abs(needed - margins)[matters].max(initial=0)))
            if len(changes) > 3 and changes[-1] > _STUCK * changes[-3]:
                share /= 2  # cycling: margins still grow at once, but shrink ever more slowly
            margins = np.maximum(needed, margins + share * (needed - margins))
        narrower.solve(margins, holds)
