"""The deterministic AC power flow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.engines.nominal import Physics, make_engine, require_plausible, solve_nominal
from spice_pyomo.network import Network
from spice_pyomo.network.columns import BUS_I, BUS_TYPE
from spice_pyomo.results import Solution
from spice_pyomo.support import defaults
from spice_pyomo.uncertainty import require_study


def power_flow(
    network: Network,
    *,
    engine: str = defaults.ENGINES[0],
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
    require_study(network, None, optional=True)
    physics = Physics(model, distributed_slack, enforce_q_limits)
    nominal, pinned = solve_nominal(network, None, physics, make_engine(engine, ipopt_options))
    require_plausible(nominal, merely_warn=True)
    if pinned:
        bus = network.bus.copy()
        bus[np.isin(bus[:, BUS_I], list(pinned)), BUS_TYPE] = 1
        network = replace(network, bus=bus)
    return Solution(network, nominal.layout, nominal.state, nominal.stage.iterations)
