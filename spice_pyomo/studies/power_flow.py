"""The deterministic AC power flow."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.nominal import make_engine, require_plausible, solve_nominal
from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations import SWITCHES
from spice_pyomo.network import Network, rows_of
from spice_pyomo.network.columns import BUS_I, BUS_TYPE, PLANT_BUS, PQ, STORED_VG
from spice_pyomo.network.equipment import is_unchanged
from spice_pyomo.quantities import BALANCING
from spice_pyomo.results import Solution
from spice_pyomo.support import defaults, tolerances
from spice_pyomo.uncertainty import require_study


def power_flow(
    network: Network,
    *,
    engine: str = defaults.ENGINES[0],
    model: Any = None,
    distributed_slack: bool = False,
    enforce_q_limits: bool = False,
    saturate: bool = False,
    ipopt_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve the power flow at the network's set-points, with MATPOWER's conventions.

    `distributed_slack` shares the slack among the generators that can move. `enforce_q_limits`
    turns a PV bus that passes its reactive limits into a PQ bus at the limit. With `saturate`, all
    units stop at their active and reactive limits, and let go when they can. `model` is an edited
    `power_flow_model`.
    """
    require_study(network, None, optional=True)
    physics = Physics(model, distributed_slack, enforce_q_limits, saturate)
    nominal = solve_nominal(network, None, physics, make_engine(engine, ipopt_options))
    require_plausible(nominal, merely_warn=True)
    if enforce_q_limits and nominal.switches:
        buses = np.array(list(nominal.system.model.pyomo.component(SWITCHES).buses))
        bus = network.bus.copy()
        bus[np.isin(bus[:, BUS_I], buses[nominal.switches.sides != 0]), BUS_TYPE] = PQ
        network = replace(network, bus=bus)
    if model is not None and network.voltage_schedule is not None:
        network = _without_lapsed_schedule(network, model)
    solution = Solution(network, nominal.layout, nominal.state, nominal.stage.iterations)
    if saturate:
        _warn_of_shortage(solution)
    return solution


def _without_lapsed_schedule(network: Network, model: Any) -> Network:
    rows = rows_of(network, "voltage_schedule")
    held = [model.v_set[b].value if b in model.v_set else np.nan for b in rows[:, PLANT_BUS]]
    return replace(network, voltage_schedule=rows[is_unchanged(np.array(held), rows[:, STORED_VG])])


def _warn_of_shortage(solution: Solution) -> None:
    layout, name = solution.layout, BALANCING.name
    output = solution.values([name])[name]
    shortage = output - np.clip(output, *layout.limits(name))
    for island in np.flatnonzero(np.abs(shortage) > tolerances.LIMIT * layout.sizes(name)):
        warnings.warn(
            f"Island {island} is short of {'upward' if shortage[island] > 0 else 'downward'} "
            f"reserve by {abs(shortage[island]):,.6g} MW, which falls on its slack's first unit.",
            SpiceWarning,
            stacklevel=3,
        )
