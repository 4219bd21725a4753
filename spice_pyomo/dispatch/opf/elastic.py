"""Why an OPF has no solution: the least that its limits would have to give way."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.opf.diagnosis import diagnosis
from spice_pyomo.dispatch.opf.problem import BRIEF, MONOTONE, DispatchProblem
from spice_pyomo.errors import NoOptimum, SolveError, SpiceWarning
from spice_pyomo.formulations import add_elastic_limits, description
from spice_pyomo.network import past_stability
from spice_pyomo.quantities import SIDES
from spice_pyomo.results import INWARD, Shortfall
from spice_pyomo.solvers import INFEASIBLE, IpoptResult, first_solution
from spice_pyomo.support import Array, tolerances

# The problem has no cost and so no single solution. On large grids, IPOPT stalls beyond this.
_ROUGHLY = {"tol": 1e-6}


def optimum(problem: DispatchProblem) -> IpoptResult:
    """The solution under the true limits, or a SolveError that says why there is none."""
    found, shortfalls = solve_or_diagnose(problem, persist=True)
    if shortfalls:
        raise SolveError(
            f"No dispatch of {problem.network.name} was found within its limits. "
            f"The least that they would have to give way:\n{diagnosis(problem.layout, shortfalls)}"
        )
    if slipped := past_stability(problem.grid, problem.map.phasors(found.values)):
        warnings.warn(
            f"At the optimum of {problem.network.name}, {slipped}. Check that branch's impedance, "
            "phase shift and angle limits.",
            SpiceWarning,
            stacklevel=3,
        )
    return found


def solve_or_diagnose(
    problem: DispatchProblem, *, persist: bool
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
            f"{problem.network.name} has a dispatch within its limits, but IPOPT did not reach the "
            f"cheapest: {found.message} Try other ipopt_options, such as a higher max_iter."
        )
    return found, []


def solve_elastically(
    problem: DispatchProblem, failed: IpoptResult
) -> tuple[Array, list[Shortfall]]:
    """The point that passes the bounds in force least in sum, and the limits that it passes."""
    while True:
        values, found = _solve(problem)
        if not found.converged and found.status != INFEASIBLE:
            raise SolveError(
                f"IPOPT found neither a dispatch of {problem.network.name} nor the limits at "
                f"fault: {found.message} Try other ipopt_options, and check the impedances."
            )
        if not found.converged:
            raise SolveError(
                f"No dispatch was found for {problem.network.name}, even with every limit made "
                f"elastic (IPOPT: {failed.message.rstrip('.')}). The demand may be beyond what "
                "the branches can carry at any voltage. Check the loads and impedances."
            )
        problem.last = replace(problem.last or failed, values=values)
        point = problem.point(values)
        if not problem.branches_past(point).any():
            break
        problem.watch(problem.branches_past(point, tuning.NEAR_RATING, tuning.NEAR_ANGLE))

    beyond = -INWARD * (problem.limits.at(point) - problem.bounds)
    shortfalls = [
        problem.limits.shortfall(i, f"{SIDES[s]} limit", beyond[s, i])
        for s, i in np.argwhere(beyond > tolerances.LIMIT)
    ]
    for s, i in np.argwhere((angles := problem.angle_excess(point)) > tolerances.LIMIT):
        degrees = float(np.degrees(angles[s, i]))
        shortfalls.append(Shortfall("angle_deg", i, f"{SIDES[s]} limit", degrees, angles[s, i]))
    return values, shortfalls


def _solve(problem: DispatchProblem) -> tuple[Array, IpoptResult]:
    m, bounds = problem.model, problem.bounds
    problem.compiled.load(problem.last.values if problem.last else problem.cold_start())
    narrowed = tuning.HARD_STOPS and (bounds != problem.limits.true).any()
    hard = ~problem.limits.need_margins & narrowed
    add_elastic_limits(m, _excesses(problem, hard))
    replaced = [
        problem.compiled.objective,
        m.angle_limit,
        *([m.security_] if description(m).security else ()),
        *([m.response_] if description(m).response else ()),
        *(() if description(m).objective else m.above_segment.values()),
    ]
    try:
        problem.impose(np.where(hard, bounds, -INWARD * np.inf))
        for component in replaced:
            component.deactivate()
        elastic = problem.compile(known=dict.fromkeys(map(id, m.elastic_limits.give.values()), 1.0))
        attempts = ({"options": problem.settings(_ROUGHLY | o)} for o in (BRIEF | MONOTONE, {}))
        found = first_solution(
            elastic, attempts, give_up=(INFEASIBLE,), task="Finding the limits at fault"
        )
        elastic.load(found.values)
    finally:
        m.del_component(m.elastic_limits)
        for component in replaced:
            component.activate()
        problem.impose(bounds)
    return problem.compiled.values(), found


def _excesses(problem: DispatchProblem, hard: Array) -> Iterator[tuple[Any, float, float]]:
    """Each limit's excess in the model's units, how much of that is one size, and its weight."""
    limits, in_model = problem.limits, problem.limits.in_model(problem.bounds)
    for s, i in np.argwhere(np.isfinite(in_model) & ~hard):
        if (variable := problem.variables[i]) is not None:
            size = float(limits.per_unit[i])
            yield (
                (variable - float(in_model[s, i])) * float(-INWARD[s, 0]),
                2 * size**2 * float(problem.bounds[s, i]) if limits.squared[i] else size,
                tuning.STIFF if limits.is_voltage[i] else 1.0,
            )
    yield from ((limit.body, 1.0, tuning.STIFF) for limit in problem.model.angle_limit.values())
