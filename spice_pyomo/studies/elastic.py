"""Why an OPF has no solution: the least that its limits would have to give way."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo._arrays import Array
from spice_pyomo.errors import SolveError
from spice_pyomo.network.quantities import SIDES
from spice_pyomo.solvers.ipopt import INFEASIBLE, IpoptResult, solve_with_ipopt
from spice_pyomo.studies.dispatch_problem import NEAR_ANGLE, NEAR_RATING, OPTIONS, DispatchProblem
from spice_pyomo.studies.limits import INWARD, Shortfall

# What easing a voltage or an angle by one per unit counts for, beside a typical power.
_STIFF = 10.0
_GIVEN_WAY = 1e-6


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
        problem.watch(problem.branches_past(point, NEAR_RATING, NEAR_ANGLE))

    beyond = -INWARD * (problem.limits.at(point) - problem.bounds)
    angles = problem.angle_excess(point)
    return values, [
        problem.limits.shortfall(i, f"{SIDES[s]} limit", beyond[s, i])
        for s, i in np.argwhere(beyond > _GIVEN_WAY)
    ] + [
        Shortfall(
            "angle_deg", i, f"{SIDES[s]} limit", float(np.degrees(angles[s, i])), angles[s, i]
        )
        for s, i in np.argwhere(angles > _GIVEN_WAY)
    ]


def _solve(problem: DispatchProblem) -> tuple[Array, IpoptResult]:
    m, bounds = problem.model, problem.bounds
    problem.compiled.load(problem.last.values if problem.last else problem.cold_start())
    _add_elastic_limits(problem)
    replaced = [m.cost, m.angle_limit, m.above_segment]
    try:
        problem.impose(-INWARD * np.full_like(bounds, np.inf))
        for component in replaced:
            component.deactivate()
        elastic = problem.compile(known=dict.fromkeys(map(id, m.elastic_limits.give.values()), 1.0))
        options = OPTIONS | {"mu_strategy": "monotone", "tol": 1e-8} | problem.options
        found = solve_with_ipopt(elastic, options=options, task="Finding the limits at fault")
        elastic.load(found.values)
    finally:
        m.del_component(m.elastic_limits)
        for component in replaced:
            component.activate()
        problem.impose(bounds)
    return problem.compiled.values(), found


def _add_elastic_limits(problem: DispatchProblem) -> None:
    m, limits = problem.model, problem.limits
    m.elastic_limits = block = pyo.Block()
    block.give, block.limit = pyo.VarList(bounds=(0, None), initialize=0.01), pyo.ConstraintList()
    total: list[Any] = []

    def allow(beyond: Any, stretch: float, weight: float) -> None:
        give = block.give.add()
        block.limit.add(beyond <= stretch * give)
        total.append(weight * give)

    in_model = limits.in_model(problem.bounds)
    for s, i in np.argwhere(np.isfinite(in_model)):
        if (variable := limits.variables[i]) is not None:
            size = float(limits.per_unit[i])
            allow(
                (variable - float(in_model[s, i])) * float(-INWARD[s, 0]),
                2 * size**2 * float(problem.bounds[s, i]) if limits.squared[i] else size,
                _STIFF if limits.quantity[i] == "vm_pu" else 1.0,
            )
    for constraint in m.angle_limit.values():
        allow(constraint.body, 1.0, _STIFF)
    block.total = pyo.Objective(expr=sum(total))
