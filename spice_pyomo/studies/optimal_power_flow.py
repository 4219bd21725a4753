"""The deterministic AC optimal power flow."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from spice_pyomo._checks import instance_of
from spice_pyomo.errors import SolveError, SpiceWarning
from spice_pyomo.formulations.optimal_power_flow import hold_power_factors
from spice_pyomo.network import Network
from spice_pyomo.network.plausibility import past_stability
from spice_pyomo.results.solution import Solution
from spice_pyomo.solvers.ipopt import IpoptResult
from spice_pyomo.studies.dispatch_problem import DispatchProblem
from spice_pyomo.studies.elastic import solve_elastically
from spice_pyomo.studies.limits import diagnosis, lifted
from spice_pyomo.studies.prices import priced_solution
from spice_pyomo.studies.system import flow_system, power_flow_model
from spice_pyomo.uncertainty import Uncertainty
from spice_pyomo.uncertainty.forecast import with_forecast


def optimal_power_flow(
    network: Network,
    uncertainty: Uncertainty | None = None,
    *,
    model: Any = None,
    ignore_v_limits: Iterable[int] = (),
    ignore_p_limits: Iterable[int] = (),
    ignore_q_limits: Iterable[int] = (),
    ignore_flow_limits: Iterable[int] = (),
    ipopt_options: Mapping[str, Any] | None = None,
) -> Solution:
    """The cheapest dispatch within the limits, in PGLib's formulation: a local optimum.

    Only the mean wind and solar output of `uncertainty` counts. The `ignore_` options lift limits
    at the given bus numbers, or for flows and angles on the given branch rows. `model` is an
    edited `power_flow_model`. If there is no dispatch, SolveError names the limits at fault.
    """
    instance_of("network", network, Network, "read_case")
    if model is not None:
        flow_system(network, uncertainty, model, False)  # checks it
        uncertainty = uncertainty or getattr(getattr(model, "origin_", None), "uncertainty", None)
    network = with_forecast(network, uncertainty)
    grid = lifted(
        network._grid, ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits
    )
    flow = planning_model(network, None, model, False)
    problem = DispatchProblem(
        network, grid, flow, ipopt_options, edited=model is not None, shared_by_range=False
    )
    return priced_solution(problem, optimum(problem))


def optimum(problem: DispatchProblem) -> IpoptResult:
    """The solution under the true limits, or a SolveError that says why there is none."""
    found = _cheapest(problem)
    if slipped := past_stability(problem.grid, problem.map.phasors(found.values)):
        warnings.warn(
            f"At the optimum of {problem.network.name}, {slipped}. Check that branch's impedance, "
            "phase shift and angle limits.",
            SpiceWarning,
            stacklevel=3,
        )
    return found


def _cheapest(problem: DispatchProblem) -> IpoptResult:
    found = problem.solve()
    if found.converged:
        return found
    shortfalls = solve_elastically(problem, found)[1]
    name = problem.network.name
    if shortfalls:
        raise SolveError(
            f"No dispatch of {name} was found within its limits. "
            f"The least that they would have to give way:\n{diagnosis(problem.layout, shortfalls)}"
        )
    found = problem.solve()  # now from a feasible point
    if not found.converged:
        raise SolveError(
            f"{name} has a dispatch within its limits, but IPOPT did not reach the cheapest: "
            f"{found.message} Try other ipopt_options, such as a higher max_iter."
        )
    return found


def planning_model(
    network: Network, uncertainty: Uncertainty | None, model: Any, distributed_slack: bool
) -> Any:
    """A copy of the checked `model`, or a new one, whose set-points are to cover the forecast."""
    if model is None:
        own = power_flow_model(network, uncertainty, distributed_slack=distributed_slack)
    else:
        own = model.clone()
    hold_power_factors(own, network._grid)
    own.imbalance_offset.store_values(0.0)
    return own
