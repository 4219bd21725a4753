"""Where a study's power flow model comes from: the user, a new build, or the last one kept."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from spice_pyomo.engines.model_fit import check_admittances, check_model
from spice_pyomo.engines.starts import starting_voltages
from spice_pyomo.engines.system import FlowModel, FlowSystem
from spice_pyomo.errors import InputError
from spice_pyomo.formulations import (
    OperatingPoint,
    add_adjustable_branches,
    add_inputs,
    add_switches,
    as_variables,
    build_power_flow,
    demand_edits,
    describe,
    follow_demand,
    has_limits_or_objective,
    split_depends_on_output,
)
from spice_pyomo.network import Grid, Network
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Uncertainty, require_study


@dataclass(frozen=True)
class Physics:
    """The options that say how the grid behaves. `model` is an edited `power_flow_model`, and
    `limits` the grid whose generator limits are to hold, if not the network's own."""

    model: Any = None
    distributed_slack: bool = False
    enforce_q_limits: bool = False
    saturate: bool = False
    limits: Grid | None = None

    def __post_init__(self) -> None:
        if self.saturate and self.enforce_q_limits:
            raise InputError(
                "saturate and enforce_q_limits are two rules for the same limits: under the first "
                "a bus lets go of a limit when it can, under the second never. Choose one."
            )

    @property
    def flags(self) -> dict[str, Any]:
        names = "distributed_slack", "enforce_q_limits", "saturate"
        return {name: bool(getattr(self, name)) for name in names}

    @property
    def switches(self) -> bool:
        return bool(self.saturate or self.enforce_q_limits)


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
    model = _built(OperatingPoint(network.grid, uncertainty), distributed_slack)
    add_adjustable_branches(model, network, branches)
    describe(model, network=network, uncertainty=uncertainty)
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
    rewritten = has_limits_or_objective(model) or any(demand_edits(model))
    if rewritten or physics.switches or split_depends_on_output(network.grid):
        system = own_system(model.clone(), network, physics)
    else:
        system = FlowModel(model, network.grid).as_it_stands(network)
    check_admittances(system.model.pyomo, network, system.model.compiled)
    return system


def whole_system(
    model: Any, network: Network, uncertainty: Uncertainty, physics: Physics, inputs: Array
) -> tuple[FlowSystem, Array]:
    """As `own_system`, and its inputs. What a reduction leaves out of `inputs` becomes more."""
    remainder = getattr(inputs, "remainder", None)
    if remainder is not None:
        sources = np.flatnonzero(remainder.any(axis=0))
        slopes = uncertainty.source_slopes(network.grid)[:, sources]
        add_inputs(follow_demand(model), network.grid, slopes)
        inputs = np.hstack([np.asarray(inputs), remainder[:, sources]])
    return own_system(model, network, physics), inputs


def own_system(model: Any, network: Network, physics: Physics) -> FlowSystem:
    """The system of a Pyomo model that the caller gives up."""
    if physics.model is not None:
        as_variables(follow_demand(model))
    if physics.switches:
        add_switches(
            model, network.grid, saturate=physics.saturate, edited=physics.model is not None
        )
    return FlowModel(model, network.grid).as_it_stands(network)
