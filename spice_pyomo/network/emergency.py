"""The limits that a case gives for the time after an outage. None is tighter than `grid`'s own."""

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.build import _infinite_if_huge
from spice_pyomo.network.grid import Grid
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import Case
from spice_pyomo.support import Array


def emergency_ratings(network: Case, grid: Grid, column: int) -> Array:
    """The ratings in a column of the branch table, in per unit."""
    chosen = np.nan_to_num(network.branch[grid.branch - 1, column])
    return np.maximum(_infinite_if_huge(chosen) / grid.base_mva, grid.rate)


def emergency_voltages(network: Case, grid: Grid, band: float) -> tuple[Array, Array]:
    """The lower and upper limits: the case's own where it has them, and else wider by `band`."""
    low, high = grid.vmin - band, grid.vmax + band
    if (table := network.emergency_voltage) is not None:
        at = locate(table[:, c.EMERGENCY_BUS], grid.bus)
        for limits, column in ((low, c.EMERGENCY_VMIN), (high, c.EMERGENCY_VMAX)):
            own = table[at, column]
            given = (at >= 0) & ~np.isnan(own)
            limits[given] = _infinite_if_huge(own[given])
    # The models limit V², where a negative lower limit would turn into a positive one.
    return np.minimum(np.maximum(low, 0), grid.vmin), np.maximum(high, grid.vmax)
