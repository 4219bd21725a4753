"""Where a study's power flow model comes from: the user, a new build, or the last one kept."""

import threading
from typing import Any

from spice_pyomo.engines.model_fit import Origin, check_admittances, check_model
from spice_pyomo.engines.starts import starting_voltages
from spice_pyomo.engines.system import FlowModel, FlowSystem
from spice_pyomo.formulations import OperatingPoint, build_power_flow
from spice_pyomo.network import Network
from spice_pyomo.uncertainty import Uncertainty, require_study


class ModelCache(threading.local):
    """This thread's last standard model, which serves its grid's next operating point."""

    key: Any = None
    model: FlowModel

    def system(
        self, network: Network, uncertainty: Uncertainty | None, distributed_slack: bool
    ) -> FlowSystem:
        point = OperatingPoint(network.grid, uncertainty)
        if (key := (point.structure(), distributed_slack)) != self.key:
            self.clear()
            self.model, self.key = FlowModel(_built(point, distributed_slack), point.grid), key
        return FlowSystem(self.model, network, point.values)

    def clear(self) -> None:
        vars(self).clear()


CACHE = ModelCache()


def power_flow_model(
    network: Network, uncertainty: Uncertainty | None = None, *, distributed_slack: bool = False
) -> Any:
    """The deterministic power flow as a Pyomo ConcreteModel, to edit and pass on as `model=`.

    Its inputs `xi` are fixed at zero. docs/equations.md lists the components.
    """
    require_study(network, uncertainty, optional=True)
    model = _built(OperatingPoint(network.grid, uncertainty), distributed_slack)
    model.origin_ = Origin(network, uncertainty)
    return model


def _built(point: OperatingPoint, distributed_slack: bool) -> Any:
    start = next(starting_voltages(point.grid))
    return build_power_flow(point, start, distributed_slack=distributed_slack)


def flow_system(
    network: Network, uncertainty: Uncertainty | None, model: Any, distributed_slack: bool
) -> FlowSystem:
    """The system of a user's model, once it is checked, or else of the standard one."""
    if model is None:
        return CACHE.system(network, uncertainty, distributed_slack)
    check_model(model, network, uncertainty, distributed_slack)
    compiled = FlowModel(model, network.grid)
    check_admittances(model, network, compiled.compiled)
    return compiled.as_it_stands(network)


def own_model(
    network: Network, uncertainty: Uncertainty | None, model: Any, distributed_slack: bool
) -> Any:
    """A Pyomo model that may be changed: a new standard one, or a copy of the user's."""
    if model is None:
        return power_flow_model(network, uncertainty, distributed_slack=distributed_slack)
    return flow_system(network, uncertainty, model, distributed_slack).model.pyomo.clone()
