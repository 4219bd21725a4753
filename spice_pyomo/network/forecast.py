"""Fold forecasts and fixed injections into the demand for other tools, and separate them again."""

from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.build import sums_by_bus
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import as_numbers
from spice_pyomo.support import Array

NETTED = ("forecast", "fixed_injection")  # in this order
_DEMAND = slice(c.PD, c.QD + 1)


def net_of(bus: Array, key: str, injections: Array) -> dict[str, Array]:
    """The fields of a case whose Pd and Qd are net of the table `key`.

    (load - forecast) + forecast is not the load in floating point, so a further field keeps the
    load at the bus of each row.
    """
    netted = bus.copy()
    netted[:, _DEMAND] -= sums_by_bus(injections, bus[:, c.BUS_I])
    rows = locate(bus[:, c.BUS_I], injections[:, c.FORECAST_BUS])
    return {"bus": netted, key: injections.copy(), f"{key}_load": bus[rows, _DEMAND]}


@np.errstate(all="ignore")
def restore_load(bus: Array, key: str, injections: Array, kept_load: Any) -> Array:
    """Undo `net_of`. Where Pd or Qd has been edited since, the edit holds."""
    injected = sums_by_bus(injections, bus[:, c.BUS_I])
    restored = bus.copy()
    restored[:, _DEMAND] += injected
    if kept_load is not None:
        load = as_numbers(f"{key}_load", kept_load)
        if load.shape == (len(injections), 2):
            rows = locate(bus[:, c.BUS_I], injections[:, c.FORECAST_BUS])
            untouched = load - injected[rows] == bus[rows, _DEMAND]
            restored[rows, _DEMAND] = np.where(untouched, load, restored[rows, _DEMAND])
    return restored
