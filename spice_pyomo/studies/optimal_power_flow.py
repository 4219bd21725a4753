"""The deterministic AC optimal power flow."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from spice_pyomo.dispatch.opf.elastic import optimum
from spice_pyomo.dispatch.opf.limits import without_limits
from spice_pyomo.dispatch.opf.prices import priced_solution
from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.engines.model.building import flow_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.formulations import description, follow_demand
from spice_pyomo.network import Network
from spice_pyomo.results import Solution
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
    plan = Plan(network, None, Physics(model), grid, ipopt_options)
    problem = plan.problem(by_range=False)
    found = priced_solution(problem, optimum(problem))
    return replace(found, relies_on=plan.relied_on(found.set_points))


def optimal_power_flow_model(
    network: Network, uncertainty: Uncertainty | None = None, *, model: Any = None
) -> Any:
    """The whole optimal power flow as a Pyomo ConcreteModel, to edit, project and solve.

    It has every limit, and starts from the idle grid. The inputs `xi` are fixed at zero. `model` is
    an edited `power_flow_model` to build on. docs/equations.md lists the components.
    """
    network = _checked(network, uncertainty, model)
    problem = Plan(network, uncertainty, Physics(model), network.grid).problem(by_range=False)
    problem.watch(~problem.watched)
    problem.compiled.load(problem.completed(problem.cold_start()))
    problem.model.name = "optimal power flow"
    return follow_demand(problem.model, to_edit=True)


def _checked(network: Network, uncertainty: Uncertainty | None, model: Any) -> Network:
    """The network with the forecast that the dispatch is to cover."""
    require_study(network, uncertainty, optional=True)
    if model is not None:
        flow_system(network, uncertainty, Physics(model))  # checks it
        uncertainty = uncertainty or description(model).uncertainty
    return with_forecast(network, uncertainty)
