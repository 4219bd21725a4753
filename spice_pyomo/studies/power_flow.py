"""The deterministic AC power flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo._checks import one_of
from spice_pyomo.network import Network
from spice_pyomo.network.columns import BUS_I, BUS_TYPE
from spice_pyomo.results.expansion import Stage
from spice_pyomo.results.solution import Solution
from spice_pyomo.studies.engines import ENGINES, Engine, NewtonEngine, NoPowerFlow
from spice_pyomo.studies.ipopt_engine import IpoptEngine
from spice_pyomo.studies.reactive_limits import Regulators, pin
from spice_pyomo.studies.system import FlowSystem, check_model, flow_system, power_flow_model
from spice_pyomo.uncertainty import Uncertainty

_LOWEST_PLAUSIBLE = 0.7


def power_flow(
    network: Network,
    *,
    engine: str = "ipopt",
    model: Any = None,
    distributed_slack: bool = False,
    enforce_q_limits: bool = False,
    ipopt_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve the power flow at the network's set-points, with MATPOWER's conventions.

    `distributed_slack` shares the slack among the generators that can move. `enforce_q_limits`
    turns a PV bus that passes its reactive limits into a PQ bus at the limit. `model` is an edited
    `power_flow_model`.
    """
    solver, stage, pinned = nominal_engine(
        network, None, engine, model, distributed_slack, enforce_q_limits, ipopt_options
    )
    if pinned:
        bus = network.bus.copy()
        bus[np.isin(bus[:, BUS_I], list(pinned)), BUS_TYPE] = 1
        network = replace(network, bus=bus)
    return solution_of(solver, network, stage.iterations)


def make_engine(
    name: str, system: FlowSystem, ipopt_options: Mapping[str, Any] | None = None
) -> Engine:
    kind = IpoptEngine if one_of("engine", name, ENGINES) == "ipopt" else NewtonEngine
    return kind(system, ipopt_options)


def solution_of(engine: Engine, network: Network, iterations: int) -> Solution:
    state_map = engine.system.map
    layout = state_map.layout(network._grid, engine.point)
    return Solution(network, layout, state_map.state(engine.point), iterations)


def own_model(
    network: Network, uncertainty: Uncertainty | None, model: Any, distributed_slack: bool
) -> Any:
    """A power flow model that may be changed: a new standard one, or a copy of the user's."""
    if model is None:
        return power_flow_model(network, uncertainty, distributed_slack=distributed_slack)
    check_model(model, network, uncertainty, distributed_slack)
    return model.clone()


def nominal_engine(
    network: Network,
    uncertainty: Uncertainty | None,
    engine: str,
    model: Any,
    distributed_slack: bool,
    enforce_q_limits: bool,
    ipopt_options: Mapping[str, Any] | None = None,
) -> tuple[Engine, Stage, dict[int, int]]:
    """An engine that has solved the power flow, its record, and the buses that are held at their
    upper (1) or lower (-1) reactive limit."""
    one_of("engine", engine, ENGINES)
    if enforce_q_limits:
        system = FlowSystem(network, own_model(network, uncertainty, model, distributed_slack))
    else:
        system = flow_system(network, uncertainty, model, distributed_slack)
    pinned: dict[int, int] = {}
    while True:
        solver = make_engine(engine, system, ipopt_options)
        point, stage = solver.power_flow()
        if not enforce_q_limits:
            return solver, stage, pinned
        regulators = Regulators(network._grid, system.model)
        sides = regulators.passed(regulators.output(system.map.state(point)[:, None]))[:, 0]
        if not sides.any():
            return solver, stage, pinned
        pinned |= pin(system, point, regulators, sides)
        system = FlowSystem(network, system.model)


def require_plausible(engine: Engine) -> None:
    """Refuse to study a power flow that no grid could run at."""
    network = engine.system.network
    magnitudes = np.abs(engine.system.map.layout(network._grid, engine.point).voltages)
    lowest = int(np.argmin(magnitudes))
    if magnitudes[lowest] < _LOWEST_PLAUSIBLE:
        raise NoPowerFlow(
            f"At the set-points of {network.name}, bus {network._grid.bus[lowest]} sits at "
            f"{magnitudes[lowest]:.2f} p.u., which is no real operating point."
        )
