"""The deterministic AC power flow."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo._checks import instance_of, one_of
from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations.sharing import reactive_shares, regulating, split_depends_on_output
from spice_pyomo.network import Network
from spice_pyomo.network.columns import BUS_I, BUS_TYPE
from spice_pyomo.network.plausibility import past_stability
from spice_pyomo.results.expansion import Stage
from spice_pyomo.results.solution import Solution
from spice_pyomo.studies.engines import ENGINES, Engine, NewtonEngine, NoPowerFlow
from spice_pyomo.studies.ipopt_engine import IpoptEngine
from spice_pyomo.studies.reactive_limits import Regulators, clip_set_points, pin
from spice_pyomo.studies.system import FlowSystem, flow_system, power_flow_model
from spice_pyomo.uncertainty import Uncertainty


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
    if fault := solver.implausibility():
        warnings.warn(
            f"At the set-points of {network.name}, {fault}, which is no real operating point. "
            "Try the optimal power flow.",
            SpiceWarning,
            stacklevel=2,
        )
    else:
        _warn_if_past_stability(solver)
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
    return flow_system(network, uncertainty, model, distributed_slack).model.clone()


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
    instance_of("network", network, Network, "read_case")
    if ipopt_options and engine != "ipopt":
        warnings.warn(
            "ipopt_options have no effect on the newton engine.", SpiceWarning, stacklevel=3
        )
    grid = network._grid
    if not (enforce_q_limits or split_depends_on_output(grid)):
        solver = make_engine(
            engine, flow_system(network, uncertainty, model, distributed_slack), ipopt_options
        )
        return solver, solver.power_flow()[1], {}

    model = own_model(network, uncertainty, model, distributed_slack)
    if enforce_q_limits:
        clip_set_points(model, grid)
    pinned: dict[int, int] = {}
    while True:
        solver, stage = solved_with_true_split(network, model, engine, ipopt_options)
        if not enforce_q_limits:
            return solver, stage, pinned
        system, regulators = solver.system, Regulators(grid, model)
        state = system.map.state(solver.point)[:, None]
        sides = regulators.passed(regulators.output(state))[:, 0]
        if not sides.any():
            regulators.require_others_within_limits(state)
            return solver, stage, pinned
        pinned |= pin(system, solver.point, regulators, sides)


def solved_with_true_split(
    network: Network,
    model: Any,
    engine: str,
    ipopt_options: Mapping[str, Any] | None = None,
    given: list[Any] | None = None,
) -> tuple[Engine, Stage]:
    """Solve a model that may be changed. Where units with infinite limits share a bus, their
    split depends on the bus's output, so it is set from a first solution."""
    grid, system = network._grid, FlowSystem(network, model, given=given)
    solver = make_engine(engine, system, ipopt_options)
    point, stage = solver.power_flow()
    if split_depends_on_output(grid):
        qg = system.map.state(point)[system.map.layout(grid, point).state_rows("qg_mvar")]
        for g, share in reactive_shares(grid, qg, regulating(grid)).items():
            if g in model.followers:
                model.reactive_offset[g], model.reactive_ratio[g] = share.offset, share.ratio
        solver.move_to(FlowSystem(network, model, like=system, start=point))
        solver.power_flow()
    return solver, stage


def require_plausible(engine: Engine) -> None:
    """Refuse to study a power flow that no grid could run at."""
    if fault := engine.implausibility():
        name = engine.system.network.name
        raise NoPowerFlow(
            f"At the set-points of {name}, {fault}, which is no real operating point."
        )
    _warn_if_past_stability(engine)


def _warn_if_past_stability(engine: Engine) -> None:
    network = engine.system.network
    if found := past_stability(network._grid, engine.system.map.phasors(engine.point)):
        warnings.warn(
            f"At the set-points of {network.name}, {found}, and no solution was found without "
            "that. Check that branch's impedance and phase shift.",
            SpiceWarning,
            stacklevel=4,
        )
