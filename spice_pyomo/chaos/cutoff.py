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
        n = len(basis.marginals)
        start = 1 + n
        for i in range(n):  # The pairs (i, i), ..., (i, n - 1) stand side by side.
            small[:, start : start + n - i] = size[:, i : i + 1] * size[:, i:] < threshold
            start += n - i
    return small
