"""Where a study's power flow model comes from: the user, a new build, or the last one kept."""

import threading
from collections.abc import Iterable
from typing import Any, Literal

from spice_pyomo.engines.model.checks import check_admittances, check_model
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.model.starts import starting_voltages
from spice_pyomo.engines.model.system import FlowModel, FlowSystem
from spice_pyomo.formulations import (
    OperatingPoint,
    add_adjustable_branches,
    add_injections,
    add_switches,
    as_variables,
    build_power_flow,
    demand_edits,
    describe,
    description,
    follow_demand,
    has_limits_or_objective,
    split_depends_on_output,
)
from spice_pyomo.network import Network
from spice_pyomo.uncertainty import Uncertainty, injections, require_study


class ModelCache(threading.local):
    """This thread's last standard model, which serves its grid's next operating point."""

    key: Any = None
    model: FlowModel

    def system(
        self, network: Network, uncertainty: Uncertainty | None, physics: Physics
    ) -> FlowSystem:
        point = OperatingPoint(network.grid, uncertainty)
        if (key := (point.structure(), physics.flags)) != self.key:
            self.clear()
            model = _built(point, physics.distributed_slack)
            if physics.switches:
                add_switches(model, point.grid, saturate=physics.saturate, edited=False)
            self.model, self.key = FlowModel(model, point.grid), key
        return FlowSystem(self.model, network, point.values)

    def clear(self) -> None:
        vars(self).clear()


CACHE = ModelCache()


def power_flow_model(
    network: Network,
    uncertainty: Uncertainty | None = None,
    *,
    distributed_slack: bool = False,
    branches: Literal["all"] | Iterable[int] = (),
) -> Any:
    """The deterministic power flow as a Pyomo ConcreteModel, to edit and pass on as `model=`.

    Its inputs `xi` are fixed at zero. The `branches` with these rows get their tap, phase shift and
    impedance as variables. docs/equations.md lists the components.
    """
    require_study(network, uncertainty, optional=True)
    model = standard_model(network, uncertainty, distributed_slack)
    add_adjustable_branches(model, network, branches)
    add_injections(model, injections(network.grid, uncertainty))
    return model


def standard_model(network: Network, uncertainty: Uncertainty | None, distributed: bool) -> Any:
    """Without the handles that only an edit needs."""
    model = _built(OperatingPoint(network.grid, uncertainty), distributed)
    describe(model, network=network, uncertainty=uncertainty, distributed_slack=bool(distributed))
    return model


def _built(point: OperatingPoint, distributed_slack: bool) -> Any:
    start = next(starting_voltages(point.grid))
    return build_power_flow(point, start, distributed_slack=distributed_slack)


def flow_system(network: Network, uncertainty: Uncertainty | None, physics: Physics) -> FlowSystem:
    """The system of a user's model, once it is checked, or else of the standard one."""
    model = physics.model
    if model is None:
        return CACHE.system(network, uncertainty, physics)
    check_model(model, network, uncertainty, physics.distributed_slack)
    # Switches and the split of reactive power are written to the model, so those need a copy too.
    rewritten = (
        description(model).injections or has_limits_or_objective(model) or any(demand_edits(model))
    )
    if rewritten or physics.switches or split_depends_on_output(network.grid):
        system = own_system(model.clone(), network, physics)
    else:
        system = FlowModel(model, network.grid).as_it_stands(network)
    check_admittances(system.model.pyomo, network, system.model.compiled)
    return system


def own_system(model: Any, network: Network, physics: Physics) -> FlowSystem:
    """The system of a Pyomo model that the caller gives up."""
    if physics.model is not None:
        as_variables(follow_demand(model))
    if physics.switches:
        add_switches(
            model, network.grid, saturate=physics.saturate, edited=physics.model is not None
        )
    return FlowModel(model, network.grid).as_it_stands(network)
