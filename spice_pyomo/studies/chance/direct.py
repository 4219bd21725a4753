"""Chance-constrained OPF as one optimisation over the expansion's coefficients.

The OPF model is projected, its set-points stay deterministic, and each limit is held a multiple of
the standard deviation away from the mean. Only the branch limits within reach enter the problem;
the others are checked after each solve, and added if need be.
"""

from collections.abc import Callable, Iterator
from statistics import NormalDist

import numpy as np

from spice_pyomo.errors import SolveError
from spice_pyomo.solvers import IpoptResult
from spice_pyomo.studies.chance.assessment import Assessment, Assessor
from spice_pyomo.studies.chance.direct_problem import DirectProblem
from spice_pyomo.studies.chance.tightening import Step, assess, no_dispatch_error, tightened_bounds
from spice_pyomo.studies.opf.elastic import solve_or_diagnose
from spice_pyomo.studies.opf.limits import INWARD, Shortfall
from spice_pyomo.studies.opf.problem import NEAR_ANGLE, NEAR_RATING, DispatchProblem
from spice_pyomo.studies.opf.run import optimum
from spice_pyomo.support import Array

MULTIPLIERS: dict[str, Callable[[float], float]] = {
    "calibrated": lambda delta: NormalDist().inv_cdf(1 - delta),  # where there is no spread yet
    "gaussian": lambda delta: NormalDist().inv_cdf(1 - delta),
    "distribution-free": lambda delta: ((1 - delta) / delta) ** 0.5,  # Cantelli's inequality
}


def optimise_directly(
    problem: DispatchProblem,
    new_problem: Callable[[], DispatchProblem],
    assessor: Assessor,
    multipliers: str,
    *,
    free: bool,
) -> Iterator[Step]:
    """The deterministic OPF, then direct solves until the multipliers and the limits agree."""
    limits, calibrated = problem.limits, multipliers == "calibrated"
    found = assess(problem, assessor, optimum(problem).values)
    yield Step(found)
    levels = np.concatenate([assessor.levels[name] for name in limits.names])
    factors = np.tile([MULTIPLIERS[multipliers](level) for level in levels.tolist()], (2, 1))

    def reach(found: Assessment) -> Array:
        return found.safe if calibrated else found.mean - INWARD * factors * found.deviation

    def narrowed(found: Assessment) -> tuple[IpoptResult, list[Shortfall]]:
        margins = np.maximum(INWARD * (found.nominal - reach(found)), 0)
        if free:  # a unit with no room can be given no share
            margins[:, limits.quantity == "pg_mw"] = 0
        return _solve_within(problem, margins)

    # The OPF within the first margins is a near start, and a warning if it has no solution.
    start, shortfalls = narrowed(found)
    if not shortfalls:
        found = assess(problem, assessor, start.values)
    own, direct = new_problem(), None
    while True:
        if direct is None:
            own.watch(own.branches_past(found.solution, NEAR_RATING, NEAR_ANGLE, reach(found)[1]))
            direct = DirectProblem(own, found, factors, free=free)
        if calibrated:
            direct.calibrate(found)
        result = direct.solve(doubtful=bool(shortfalls))
        if not result.converged:
            if shortfalls := shortfalls or narrowed(found)[1]:
                raise no_dispatch_error(problem, shortfalls)
            remedy = (
                "The uncertainty may be too large for any factors: with fixed ones, the error "
                "names the limits at fault."
                if free
                else 'Try method="iterative", or other ipopt_options.'
            )
            raise SolveError(f"IPOPT did not solve the direct problem: {result.message} {remedy}")
        shortfalls = []
        found = direct.assess(assessor)
        yield Step(found)
        if own.branches_past(found.solution, reach=reach(found)[1]).any():
            direct = None
        elif not calibrated or (found.holds(limits).all() and not direct.needless(found)):
            return


def _solve_within(problem: DispatchProblem, margins: Array) -> tuple[IpoptResult, list[Shortfall]]:
    """The OPF with these margins, and the limits that leave no room for them."""
    limits = problem.limits
    bounds, crossing = tightened_bounds(limits, np.where(np.isfinite(limits.true), margins, 0))
    crossed = [limits.shortfall(i, "range", crossing[i]) for i in np.flatnonzero(crossing)]
    problem.impose(bounds)
    result, shortfalls = solve_or_diagnose(problem, persist=False)
    return result, crossed or shortfalls
