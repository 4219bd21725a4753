"""The mean injection at each bus: the plants' output, less the loads' mean error.

Each of the two parts is the study's where the study has a source of that kind at the bus, and
otherwise the network's. A part is replaced and never added to, so nothing counts twice.
"""

from dataclasses import replace

import numpy as np

from spice_pyomo import legacy
from spice_pyomo.network import Grid, Network
from spice_pyomo.support import Array
from spice_pyomo.uncertainty.model import Demand, Uncertainty, require_study


def forecast(grid: Grid, demand: Demand | None) -> tuple[Array, Array]:
    """The mean active and reactive injection at each bus, in per unit."""
    if demand is None:
        return grid.p_forecast, grid.q_forecast
    total, _ = _total_and_bias(grid, demand)
    return total.real, total.imag


def with_forecast(network: Network, uncertainty: Uncertainty | None) -> Network:
    """The network with the study's mean injections as something to dispatch around."""
    require_study(network, uncertainty, optional=True)
    if uncertainty is None:
        return network
    grid = network.grid
    demand = uncertainty.demand(grid)
    total, bias = _total_and_bias(grid, demand)
    # A zero is recorded only for a plant that would otherwise be taken for a load's mean error.
    known = demand.has_plant | ~np.isnan(grid.forecast_bias)
    recorded = (bias != 0) | (known & legacy.resembles_bias(total, grid.pd + 1j * grid.qd))
    listed = recorded | (total != 0)
    if not (listed.any() or len(network.forecast)):
        return network

    def rows(power: Array) -> Array:
        return np.column_stack([grid.bus, power.real * grid.base_mva, power.imag * grid.base_mva])

    return replace(network, forecast=rows(total)[listed], forecast_bias=rows(bias)[recorded])


def plants_output(grid: Grid, demand: Demand | None) -> Array:
    """The complex part of the mean injection that is no load's mean error."""
    if demand is None:
        return grid.p_forecast + 1j * grid.q_forecast - np.nan_to_num(grid.forecast_bias)
    return np.subtract(*_total_and_bias(grid, demand))


def _total_and_bias(grid: Grid, demand: Demand) -> tuple[Array, Array]:
    """The complex mean injection, and the part of it that is the loads' mean error."""
    total = grid.p_forecast + 1j * grid.q_forecast
    inferred = legacy.forecast_bias(total, grid.pd + 1j * grid.qd, demand.bias)
    bias = np.where(np.isnan(grid.forecast_bias), inferred, grid.forecast_bias)
    studied = demand.p_forecast + 1j * demand.q_forecast
    plants = np.where(demand.has_plant, studied - demand.bias, total - bias)
    bias = np.where(demand.has_load, demand.bias, bias)
    return plants + bias, bias
