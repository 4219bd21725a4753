"""Writing correlated sources as sums of uncorrelated components."""

from collections.abc import Sequence

import numpy as np

from spice_pyomo.support import Array

_NEGLIGIBLE = 1e-10  # Of the largest eigenvalue: what rounding leaves of zero.


def linked_groups(correlation: Array) -> list[Array]:
    """The sets of two or more sources that non-zero correlations connect."""
    from scipy.sparse.csgraph import connected_components

    _, group = connected_components(correlation != 0, directed=False)
    return [np.flatnonzero(group == g) for g in np.flatnonzero(np.bincount(group) > 1)]


def principal_components(correlation: Array, size: Array) -> tuple[Array, Array]:
    """Each component's variance, largest first, and the (sources, components) mixing matrix.

    The components are those of the sources multiplied by `size`. The mixing matrix L gives the
    standardised sources, so L Lᵀ is the correlation matrix.
    """
    variance, directions = np.linalg.eigh(size[:, None] * correlation * size)
    order = np.flatnonzero(variance > _NEGLIGIBLE * variance[-1])[::-1]
    mixing = correlation @ (size[:, None] * directions[:, order]) / np.sqrt(variance[order])
    return variance[order], oriented(mixing)


def nearest_components(mixing: Array) -> Array:
    """The same correlations from components that are each as like one source as can be.

    This is the symmetric square root of the correlation matrix.
    """
    left, lengths, _ = np.linalg.svd(mixing)
    return np.asarray(left * lengths @ left.T)


def oriented(mixing: Array) -> Array:
    """Choose each component's sign, so that it raises the first source that it moves much."""
    first = (abs(mixing) >= 0.51 * abs(mixing).max(axis=0)).argmax(axis=0)
    return np.asarray(mixing * np.sign(mixing[first, np.arange(mixing.shape[1])]))


def leading(
    variances: Sequence[Array], total: float, *, count: int | None, share: float | None
) -> tuple[list[int], float]:
    """How many components each group keeps, and the share of the `total` variance in them.

    The largest are kept: `count` of them, or as few as hold `share`.
    """
    pooled = np.concatenate(variances)
    group = np.repeat(np.arange(len(variances)), [len(v) for v in variances])
    order = np.argsort(-pooled, kind="stable")
    held = np.cumsum(pooled[order]) / total
    if count is None:
        count = 1 + int(np.searchsorted(held, (share or 1.0) - 1e-12))
    kept = float(held[:count][-1])
    counts = np.bincount(group[order[:count]], minlength=len(variances))
    return counts.tolist(), 1.0 if kept > 1 - 1e-12 else kept
