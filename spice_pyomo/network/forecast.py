"""Fold renewable forecasts into the demand for other tools, and separate them again."""

from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.build import forecast_by_bus
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import as_numbers
from spice_pyomo.support import Array

_DEMAND = slice(c.PD, c.QD + 1)


def net_forecast(bus: Array, forecast: Array) -> dict[str, Array]:
    """The fields of a case whose Pd and Qd are net of `forecast`.

    (load - forecast) + forecast is not the load in floating point, so `forecast_load` keeps the
    load at the bus of each forecast row.
    """
    netted = bus.copy()
    netted[:, _DEMAND] -= forecast_by_bus(forecast, bus[:, c.BUS_I])
    rows = locate(bus[:, c.BUS_I], forecast[:, c.FORECAST_BUS])
    return {"bus": netted, "forecast": forecast.copy(), "forecast_load": bus[rows, _DEMAND]}


@np.errstate(all="ignore")
def restore_load(bus: Array, forecast: Array, forecast_load: Any) -> Array:
    """The bus table with the load alone. Where Pd or Qd has been edited since, the edit holds."""
    injected = forecast_by_bus(forecast, bus[:, c.BUS_I])
    restored = bus.copy()
    restored[:, _DEMAND] += injected
    if forecast_load is not None:
        load = as_numbers("forecast_load", forecast_load)
        if load.shape == (len(forecast), 2):
            rows = locate(bus[:, c.BUS_I], forecast[:, c.FORECAST_BUS])
            untouched = load - injected[rows] == bus[rows, _DEMAND]
            restored[rows, _DEMAND] = np.where(untouched, load, restored[rows, _DEMAND])
    return restored
