"""The nominal power flow of a study, with its options."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spice_pyomo.engines.model.building import flow_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.power_flow.engine import Engine, NewtonEngine, Nominal
from spice_pyomo.engines.power_flow.ipopt import IpoptEngine
from spice_pyomo.engines.saturation.generator_limits import solve_within_limits
from spice_pyomo.engines.saturation.switching import Solve
from spice_pyomo.errors import NoPowerFlow, SpiceWarning
from spice_pyomo.formulations import (
    reactive_shares,
    regulating,
    sharing_values,
    split_depends_on_output,
)
from spice_pyomo.network import Network, past_stability
from spice_pyomo.support import defaults, one_of
from spice_pyomo.uncertainty import Uncertainty


def make_engine(name: str, ipopt_options: Mapping[str, Any] | None = None) -> Engine:
    if one_of("engine", name, defaults.ENGINES) == "ipopt":
        return IpoptEngine(ipopt_options)
    if ipopt_options:
        warnings.warn(
            "ipopt_options have no effect on the newton engine.", SpiceWarning, stacklevel=3
        )
    return NewtonEngine()


def solve_nominal(
    network: Network, uncertainty: Uncertainty | None, physics: Physics, engine: Engine
) -> Nominal:
    system = flow_system(network, uncertainty, physics)
    return solve_system(system, physics, lambda moved: _with_true_split(moved, engine))


def solve_system(system: FlowSystem, physics: Physics, solve: Solve) -> Nominal:
    if not physics.switches:
        return solve(system)
    return solve_within_limits(system, physics.limits or system.network.grid, solve)


def _with_true_split(system: FlowSystem, engine: Engine) -> Nominal:
    """Where units with infinite limits share a bus, their split depends on the bus's output. So
    it is set from a first solution."""
    nominal, grid = engine.power_flow(system), system.network.grid
    if not split_depends_on_output(grid):
        return nominal
    qg = nominal.state[nominal.layout.state_rows("qg_mvar")]
    shares = reactive_shares(grid, qg, regulating(grid))
    if list(shares) != list(system.model.pyomo.followers):  # the model has other bus types
        return nominal
    return replace(
        engine.power_flow(system.moved(sharing_values(shares), nominal.point)), stage=nominal.stage
    )


def require_plausible(nominal: Nominal, *, merely_warn: bool = False) -> None:
    """Refuse to study a power flow that no grid could run at."""
    where = f"At the set-points of {nominal.system.network.name}"
    if fault := nominal.implausibility:
        text = f"{where}, {fault}, which is no real operating point."
        if not merely_warn:
            raise NoPowerFlow(text)
        warnings.warn(f"{text} Try the optimal power flow.", SpiceWarning, stacklevel=3)
    elif found := past_stability(nominal.grid, nominal.layout.voltages):
        warnings.warn(
            f"{where}, {found}, and no solution was found without that. Check that branch's "
            "impedance and phase shift.",
            SpiceWarning,
            stacklevel=3,
        )
