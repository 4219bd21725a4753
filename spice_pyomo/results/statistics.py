"""From samples to probabilities, quantiles and intervals.

`values` have a row per limit and a column per sample, and are signed so that larger is worse.
`delta` has a number per row. `weights`, where a function takes them, are one per sample.
"""

from collections.abc import Callable

import numpy as np

from spice_pyomo.support import Array

Measure = Callable[[Array, Array], Array]  # from values and δ, what must stay within each limit
JACKKNIFE_GROUPS = 20


def violations(values: Array, limits: Array, tolerance: Array | float) -> Array:
    """Marks the samples that pass each row's limit."""
    return values > (limits + tolerance)[:, None]


def probability(marked: Array, weights: Array | None = None) -> Array:
    return np.asarray(np.average(marked, axis=-1, weights=weights))


def quantile(values: Array, delta: Array, weights: Array | None = None) -> Array:
    """Per row, the least value that no more than a share δ of the samples exceed."""
    rows = np.arange(len(values))
    if weights is not None:
        order = np.argsort(-values, axis=1)
        beyond = np.cumsum(weights[order], axis=1) <= delta[:, None] * weights.sum()
        return values[rows, order[rows, beyond.sum(axis=1)]]
    ranks = (delta * values.shape[1]).astype(int)
    first = values.shape[1] - 1 - ranks.max(initial=0)
    return np.sort(np.partition(values, first, axis=1)[:, first:], axis=1)[rows, -1 - ranks]


def cvar(values: Array, delta: Array, weights: Array | None = None) -> Array:
    """Per row, the mean of the worst share δ of the samples: q + E[(x − q)₊] / δ."""
    least = quantile(values, delta, weights)
    return least + probability(np.maximum(values - least[:, None], 0), weights) / delta


def largest(values: Array, count: int) -> Array:
    """The positions of so many of the largest, in falling order."""
    chosen = np.argpartition(-values, min(count, len(values) - 1))[:count]
    return chosen[np.argsort(-values[chosen])]


def mean_at(values: Array, edge: float, samples: Array) -> Array:
    """The mean of the (samples, columns) `samples`, given that the `values` equal `edge`.

    It is a line fitted near the edge. Its weights are smooth, as suits Sobol points, and reach as
    many samples to each side as lie beyond it."""
    beyond = int((values > edge).sum())
    half = max(beyond, 20)
    near = largest(values, beyond + half)
    weights = (1 - ((np.arange(len(near)) + 0.5 - beyond) / half) ** 2) ** 2
    weights /= weights.sum()
    offsets = values[near] - weights @ values[near]
    if variance := weights @ offsets**2:
        reach = np.clip(edge - weights @ values[near], -(variance**0.5), variance**0.5)
        weights *= 1 + offsets * reach / variance
    return weights @ samples[near]


MEASURES: dict[str, Measure] = {"quantile": quantile, "cvar": cvar}


def with_unsolved(values: Array, count: int) -> Array:
    """A sample with no power flow counts as each row's worst."""
    return np.pad(values, ((0, 0), (0, count)), "maximum") if count and len(values) else values


def interval(failures: Array, count: int, tail: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact interval for a probability, with `tail` on each side."""
    from scipy.special import betaincinv

    low = np.where(failures > 0, betaincinv(np.maximum(failures, 1), count - failures + 1, tail), 0)
    high = betaincinv(failures + 1, np.maximum(count - failures, 1), 1 - tail)
    return low, np.where(failures < count, high, 1)


def standard_error(measure: Measure, values: Array, delta: Array) -> Array:
    """Of any measure, by leaving out each group of samples in turn. The groups interleave:
    a bad spell that lay in one of them would widen the error enough to excuse itself."""
    count = values.shape[1]
    groups = [np.arange(k, count, JACKKNIFE_GROUPS) for k in range(min(JACKKNIFE_GROUPS, count))]
    if len(groups) < 2:
        return np.full(len(values), np.inf)
    others = [measure(np.delete(values, group, axis=1), delta) for group in groups]
    return np.asarray(np.std(others, axis=0) * np.sqrt(len(groups) - 1))
