"""The Gaussian copula that gives sources their stated correlations.

Let a source be Σ aₖ hₖ(z), in the orthonormal Hermite polynomials of a normal z. By Mehler's
formula, two sources whose z have the correlation r then have Σ aₖ bₖ rᵏ, which rises with r.
"""

from collections.abc import Sequence

import numpy as np

from spice_pyomo.chaos import Marginal
from spice_pyomo.quantities import slices
from spice_pyomo.support import Array

_TERMS, _STEPS = 60, 12


def matched(correlation: Array, marginals: Sequence[Marginal]) -> tuple[Array, Array]:
    """The copula's factor, and the correlations that it gives: the stated ones, where they can
    be."""
    kinds = {distribution: i for i, distribution in enumerate(dict.fromkeys(marginals))}
    series, kind = _hermite_series(list(kinds)), np.array([kinds[m] for m in marginals])
    i, j = np.triu_indices(len(marginals), 1)

    def through(r: Array, steps: int) -> tuple[Array, Array]:
        """After that many Newton steps from each pair's r: the r, and the sources' correlation."""
        found = np.empty((2, len(r)))
        for part in slices(len(r), 20_000):
            products, own = series[:, kind[i[part]]] * series[:, kind[j[part]]], r[part]
            for step in range(steps + 1):
                value = slope = np.zeros_like(own)
                for product in (*products[::-1], 0):
                    value, slope = value * own + product, slope * own + value
                miss = value - correlation[i[part], j[part]]
                if step == steps or np.abs(miss).max() < 1e-6:
                    break
                own = np.clip(own - miss / np.maximum(slope, 0.05), -1, 1)
            found[:, part] = own, value
        return found[0], found[1]

    normal, achieved = np.eye(len(marginals)), np.eye(len(marginals))
    normal[i, j] = normal[j, i] = through(correlation[i, j], _STEPS)[0]
    variances, directions = np.linalg.eigh(normal)
    kept = np.flatnonzero(variances > 1e-9 * variances[-1])[::-1]  # matching can leave some below 0
    factor = directions[:, kept] * np.sqrt(variances[kept])
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    achieved[i, j] = achieved[j, i] = through((factor @ factor.T)[i, j], 0)[1]
    return factor, achieved


def _hermite_series(marginals: list[Marginal]) -> Array:
    """(terms, distributions): a₁, a₂, ..., scaled so that their squares sum to 1."""
    from scipy.special import ndtr

    z = np.linspace(-8, 8, 8001)
    weights = np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
    polynomials = [np.ones_like(z), z]
    for k in range(1, _TERMS):
        polynomials.append((z * polynomials[k] - np.sqrt(k) * polynomials[k - 1]) / np.sqrt(k + 1))
    series = polynomials[1:] * weights @ np.array([m.quantile(ndtr(z)) for m in marginals]).T
    # What the series lacks of the variance lies in terms that count only where r is nearly 1.
    series[-1] = np.sqrt(np.maximum(1 - (series[:-1] ** 2).sum(axis=0), 0))
    return np.asarray(series / np.linalg.norm(series, axis=0))
