"""SPICE's rule for foreseeing which second-degree coefficients are negligible."""

import numpy as np

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.support import Array


def small_coefficients(basis: Basis, first_degree: Array, cutoff: float) -> Array:
    """(rows, K) marks the coefficient of inputs i and j where |x_i x_j| < cutoff max_k |x_k|.

    `first_degree` is (rows, n). Only second-degree columns are ever marked.
    """
    size = np.abs(first_degree)
    small = np.zeros((len(size), basis.size), dtype=bool)
    if basis.degree >= 2:
        threshold = cutoff * size.max(axis=1, keepdims=True, initial=0.0)
        i, j = basis.words[2].T
        for rows in np.array_split(np.arange(len(size)), 1 + size.shape[0] * len(i) // 100_000):
            part = size[rows]
            products = part.take(i, axis=1) * part.take(j, axis=1)
            small[rows, basis.ends[1] : basis.ends[2]] = products < threshold[rows]
    return small
