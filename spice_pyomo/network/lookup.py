"""Find buses by number."""

import numpy as np

from spice_pyomo.support import Array


def locate(numbers: Array, wanted: Array) -> Array:
    """The position in `numbers` of each of `wanted`, or -1 where it is absent."""
    if not len(numbers):
        return np.full(np.shape(wanted), -1)
    order = np.argsort(numbers, kind="stable")
    nearest = order[np.minimum(np.searchsorted(numbers[order], wanted), len(numbers) - 1)]
    return np.where(numbers[nearest] == wanted, nearest, -1)
