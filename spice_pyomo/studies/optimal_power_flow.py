"""The deterministic AC optimal power flow."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from spice_pyomo.dispatch.choices import Choices
from spice_pyomo.dispatch.opf.elastic import optimum
from spice_pyomo.dispatch.opf.limits import without_limits
from spice_pyomo.dispatch.opf.prices import priced_solution
from spice_pyomo.dispatch.periods import Period, dispatch_periods
from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.dispatch.security.securing import team_for
from spice_pyomo.dispatch.security.table import warn_if_set_aside
from spice_pyomo.engines.model.building import flow_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations import description, follow_demand
from spice_pyomo.network import Network
from spice_pyomo.results import Solution
from spice_pyomo.scenarios.outages import Outages, require_outages
from spice_pyomo.support import Array, defaults
from spice_pyomo.uncertainty import (
    Store,
    Uncertainty,
    checked_participation,
    participation_factors,
    require_study,
)


def optimal_power_flow(
    network: Network,
    uncertainty: Uncertainty | None = None,
    *,
    model: Any = None,
    outages: Outages | None = None,
    dc_lines: str = defaults.DC_LINES[0],
    saturate: bool = False,
    participation: str | Mapping[int, float] | None = None,
    ignore_v_limits: Iterable[int] = (),
    ignore_p_limits: Iterable[int] = (),
    ignore_q_limits: Iterable[int] = (),
    ignore_flow_limits: Iterable[int] = (),
    ipopt_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> Solution:
    """The cheapest dispatch within the limits, in PGLib's formulation: a local optimum.

    Only the mean wind and solar output of `uncertainty` counts, which is curtailed or regulated
    where the study allows it. With dc_lines="optimal" their flows are chosen too.

    The `ignore_` options lift limits
    at the given bus numbers, or for flows and angles on the given branch rows. `model` is an
    edited `power_flow_model`. If there is no dispatch, SolveError names the limits at fault.

    With `outages`, their emergency limits hold after each, with the same set-points. The units
    share the change by their `participation`, and with `saturate` stop at their limits. The table
    `outages` has a row for each, and one that cannot be secured is set aside with a warning.
    `workers` is a count of local processes for them, and `scheduler` a Dask address or client.
    """
    lifted = ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits
    study = CertainStudy(model, outages, dc_lines, saturate, participation, lifted, ipopt_options)
    period = study.period(network, uncertainty)
    with team_for(period.plan.network, outages, workers, scheduler) as team:
        if outages is not None:
            found: Solution = dispatch_periods([period], team, 1)[1][0]
            warn_if_set_aside(found.outages)
            return found
    found = priced_solution(period.problem, optimum(period.problem))
    return replace(found, relies_on=period.plan.relied_on(found.set_points), **period.asked)


@dataclass(frozen=True)
class CertainStudy:
    """The options of a dispatch without uncertainty."""

    model: Any
    outages: Outages | None
    dc_lines: str
    saturate: bool
    participation: Any
    lifted: tuple[Iterable[int], ...]
    ipopt_options: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        if self.outages is None and (self.saturate or self.participation is not None):
            warnings.warn(
                "saturate and participation say how the units answer an outage. Without outages "
                "they have no effect on this dispatch.",
                SpiceWarning,
                stacklevel=4,
            )

    def period(
        self,
        network: Network,
        uncertainty: Uncertainty | None,
        stores: tuple[Store, ...] = (),
        name: str = "",
    ) -> Period:
        network, choices = _checked(network, uncertainty, self.model, self.dc_lines, stores)
        grid, physics, factors = (
            without_limits(network.grid, *self.lifted),
            Physics(self.model),
            None,
        )
        if self.outages is not None:
            require_outages(self.outages, network)
            factors = _factors(network, uncertainty, self.participation, self.model)
            physics = Physics(self.model, saturate=self.saturate, limits=grid)
        plan = Plan(network, None, physics, grid, self.ipopt_options, factors, choices, name)
        return replace(Period.certain(plan, self.outages), asked={"uncertainty": uncertainty})


def _factors(
    network: Network, uncertainty: Uncertainty | None, participation: Any, model: Any
) -> Array | None:
    """The stated ones, or else an edited model's, the uncertainty's or the network's."""
    if participation is None:
        return uncertainty.shares(network.grid) if uncertainty and model is None else None
    return participation_factors(
        network.grid, checked_participation(participation, len(network.gen))
    )


def optimal_power_flow_model(
    network: Network,
    uncertainty: Uncertainty | None = None,
    *,
    model: Any = None,
    dc_lines: str = defaults.DC_LINES[0],
) -> Any:
    """The whole optimal power flow as a Pyomo ConcreteModel, to edit, project and solve.

    It has every limit, and starts from the idle grid. The inputs `xi` are fixed at zero. `model` is
    an edited `power_flow_model` to build on. docs/equations.md lists the components.
    """
    network, choices = _checked(network, uncertainty, model, dc_lines)
    problem = Plan(network, uncertainty, Physics(model), network.grid, choices=choices).problem(
        by_range=False
    )
    problem.watch_all()
    problem.compiled.load(problem.completed(problem.cold_start()))
    problem.model.name = "optimal power flow"
    choices.mark_as_set_points(problem.model)
    return follow_demand(problem.model, to_edit=True)


def _checked(
    network: Network,
    uncertainty: Uncertainty | None,
    model: Any,
    dc_lines: str,
    stores: tuple[Store, ...] = (),
) -> tuple[Network, Choices]:
    """The network with the forecast that the dispatch is to cover, and what else it may choose."""
    require_study(network, uncertainty, optional=True)
    if model is not None:
        flow_system(network, uncertainty, Physics(model))  # checks it
        uncertainty = uncertainty or description(model).uncertainty
    choices = Choices.of(network, uncertainty, dc_lines, model, stores)
    return choices.starting_from(network, uncertainty), choices
