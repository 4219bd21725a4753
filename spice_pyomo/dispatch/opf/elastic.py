"""Why an OPF has no solution: the least that its limits would have to give way."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from spice_pyomo.dispatch.opf.diagnosis import diagnosis
from spice_pyomo.dispatch.opf.lazy import BRIEF, MONOTONE, LazyProblem
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.errors import NoOptimum, SolveError, SpiceWarning
from spice_pyomo.network import past_stability
from spice_pyomo.results import Shortfall
from spice_pyomo.solvers import INFEASIBLE, IpoptResult, first_solution
from spice_pyomo.support import Array, listing

# The problem has no cost and so no single solution. On large grids, IPOPT stalls beyond this.
_ROUGHLY = {"tol": 1e-6}


def optimum(problem: DispatchProblem) -> IpoptResult:
    """The solution under the true limits, or a SolveError that says why there is none."""
    found, shortfalls = solve_or_diagnose(problem, persist=True)
    require_optimum([(problem, shortfalls)])
    return found


def require_optimum(periods: Sequence[tuple[DispatchProblem, list[Shortfall]]]) -> None:
    faults = [
        f"No dispatch of {problem.name} was found within its limits. "
        f"The least that they would have to give way:\n{diagnosis(problem.layout, shortfalls)}"
        for problem, shortfalls in periods
        if shortfalls
    ]
    if faults:
        raise SolveError(listing(faults, 3, "\n", "\n"))
    for problem, _ in periods:
        assert problem.last is not None
        if slipped := past_stability(problem.grid, problem.map.phasors(problem.last.values)):
            warnings.warn(
                f"At the optimum of {problem.name}, {slipped}. Check that branch's impedance, "
                "phase shift and angle limits.",
                SpiceWarning,
                stacklevel=4,
            )


def solve_or_diagnose(
    problem: LazyProblem, *, persist: bool
) -> tuple[IpoptResult, list[Shortfall]]:
    """The optimum, or else the point that passes the bounds least, and by how much."""
    found = problem.solve(persist=persist)
    if found.converged:
        return found, []
    values, shortfalls = solve_elastically(problem, found)
    if shortfalls:
        return replace(found, values=values), shortfalls
    found = problem.solve()  # now from a feasible point
    if not found.converged:
        raise NoOptimum(
            f"{problem.name} has a dispatch within its limits, but IPOPT did not reach the "
            f"cheapest: {found.message} Try other ipopt_options, such as a higher max_iter."
        )
    return found, []


def solve_elastically(problem: LazyProblem, failed: IpoptResult) -> tuple[Array, list[Shortfall]]:
    """The point that passes the bounds in force least in sum, and the limits that it passes."""
    while True:
        with problem.made_elastic() as elastic:
            tries = ({"options": problem.settings(_ROUGHLY | o)} for o in (BRIEF | MONOTONE, {}))
            found = first_solution(
                elastic, tries, give_up=(INFEASIBLE,), task="Finding the limits at fault"
            )
            elastic.load(found.values)
        if not found.converged and found.status != INFEASIBLE:
            raise SolveError(
                f"IPOPT found neither a dispatch of {problem.name} nor the limits at "
                f"fault: {found.message} Try other ipopt_options, and check the impedances."
            )
        if not found.converged:
            raise SolveError(
                f"No dispatch was found for {problem.name}, even with every limit made "
                f"elastic (IPOPT: {failed.message.rstrip('.')}). The demand may be beyond what "
                "the branches can carry at any voltage. Check the loads and impedances."
            )
        values = problem.compiled.values()
        problem.last = replace(problem.last or failed, values=values)
        if not problem.passes(values):
            return values, problem.shortfalls()
        problem.watch_near()
