"""The deterministic AC optimal power flow."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from spice_pyomo.engines.models import Physics, flow_system, power_flow_model
from spice_pyomo.errors import SolveError, SpiceWarning
from spice_pyomo.formulations import description, follow_demand, hold_power_factors
from spice_pyomo.network import Network, past_stability
from spice_pyomo.results import Solution
from spice_pyomo.solvers import IpoptResult
from spice_pyomo.studies.opf.diagnosis import diagnosis
from spice_pyomo.studies.opf.elastic import solve_or_diagnose
from spice_pyomo.studies.opf.limits import without_limits
from spice_pyomo.studies.opf.prices import priced_solution
from spice_pyomo.studies.opf.problem import DispatchProblem
from spice_pyomo.studies.opf.reliance import relied_on
from spice_pyomo.uncertainty import Uncertainty, require_study, with_forecast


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
    network = _checked(network, uncertainty, model)
    grid = without_limits(
        network.grid, ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits
    )
    flow = planning_model(network, None, model, False)
    problem = DispatchProblem(
        network, grid, flow, ipopt_options, edited=model is not None, shared_by_range=False
    )
    found = priced_solution(problem, optimum(problem))
    return replace(found, relies_on=relied_on(Physics(model), grid, found.set_points))


def optimal_power_flow_model(
    network: Network, uncertainty: Uncertainty | None = None, *, model: Any = None
) -> Any:
    """The whole optimal power flow as a Pyomo ConcreteModel, to edit, project and solve.

    It has every limit, and starts from the idle grid. The inputs `xi` are fixed at zero. `model` is
    an edited `power_flow_model` to build on. docs/equations.md lists the components.
    """
    network = _checked(network, uncertainty, model)
    flow = follow_demand(planning_model(network, uncertainty, model, False))
    problem = DispatchProblem(
        network, network.grid, flow, None, edited=model is not None, shared_by_range=False
    )
    problem.watch(~problem.watched)
    problem.compiled.load(problem.completed(problem.cold_start()))
    flow.name = "optimal power flow"
    return flow


def _checked(network: Network, uncertainty: Uncertainty | None, model: Any) -> Network:
    """The network with the forecast that the dispatch is to cover."""
    require_study(network, uncertainty, optional=True)
    if model is not None:
        flow_system(network, uncertainty, Physics(model))  # checks it
        uncertainty = uncertainty or description(model).uncertainty
    return with_forecast(network, uncertainty)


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


def planning_model(
    network: Network, uncertainty: Uncertainty | None, model: Any, distributed_slack: bool
) -> Any:
    """A copy of the checked `model`, or a new one, whose set-points are to cover the forecast."""
    if model is None:
        own = power_flow_model(network, uncertainty, distributed_slack=distributed_slack)
    else:
        own = model.clone()
    hold_power_factors(own, network.grid)
    own.imbalance_offset.store_values(0.0)
    return own
