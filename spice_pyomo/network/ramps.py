"""How fast the units' set-points may move."""

import math
from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.network import Network
from spice_pyomo.support import Array, number_in

_PER_HOUR = {c.RAMP_AGC: 60, c.RAMP_10: 6, c.RAMP_30: 2}  # the later is nearer to an hour


def ramp_rates(network: Network, share: Any) -> Array:
    """Per running unit, in per unit an hour: that `share` of its capacity, or else the case's own.
    There, zero means no limit."""
    gen = network.gen[network.grid.gen - 1]
    rates = np.full(len(gen), np.inf)
    if share is None:
        for column in (own for own in _PER_HOUR if own < gen.shape[1]):
            rates = np.where(gen[:, column] > 0, _PER_HOUR[column] * gen[:, column], rates)
    elif number_in("ramp", share, 0, math.inf) < math.inf:
        capacity = np.where(gen[:, c.PMAX] > 0, gen[:, c.PMAX], -gen[:, c.PMIN])
        rates[np.isfinite(capacity)] = share * capacity[np.isfinite(capacity)]
    return rates / network.base_mva
