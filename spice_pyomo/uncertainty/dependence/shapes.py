"""Distributions for the components of correlated sources, chosen so that the sources keep their
skew.

Cumulants add over independent terms. If source i is the sum over j of L[i, j] ξ[j], its skewness
is the sum of L[i, j]³ times the skewness of ξ[j], and its excess kurtosis likewise with L[i, j]⁴.
"""

import math
from collections.abc import Sequence

import numpy as np

from spice_pyomo.chaos import Beta, Gamma, Marginal, Normal, Uniform
from spice_pyomo.support import Array
from spice_pyomo.uncertainty.dependence.components import nearest_components, oriented

_CLOSE = 0.01  # Skewness or kurtosis that differs by less is the same for any study.
_MOST_SKEW = 3.0  # Times the most skewed source. Beyond it, a fit invents outliers.


def fit_distributions(
    principal: Array, distributions: Sequence[Marginal]
) -> tuple[Array, list[Marginal], bool]:
    """A mixing matrix and component distributions for sources with these `distributions`.

    `principal` is the mixing matrix of principal components. The flag says whether it was
    replaced by one with a component close to each source.
    """
    for distribution in dict.fromkeys(distributions):
        distribution.require_moment(3, "Correlating sources")
    known = {
        distribution: (distribution.skewness, min(distribution.excess_kurtosis, 1e3))
        for distribution in dict.fromkeys(distributions)
    }
    skewness, kurtosis = np.array([known[distribution] for distribution in distributions]).T

    def strain(mixing: Array) -> float:
        needed = _component_skewness(mixing, skewness)
        missed = abs(_unit_rows(mixing) ** 3 @ needed - skewness).max()
        return float(100 * missed + abs(needed).max())

    mixing, nearest = principal, False
    if principal.shape[0] == principal.shape[1]:
        candidate = nearest_components(principal)
        if strain(candidate) <= strain(principal) + _CLOSE:
            mixing, nearest = candidate, True
    wanted = _component_skewness(mixing, skewness), _solve(_unit_rows(mixing) ** 4, kurtosis)
    fitted = [pearson(*pair) for pair in zip(*(part.tolist() for part in wanted), strict=True)]
    if nearest:
        for j, (own, skew, kurt) in enumerate(zip(distributions, *wanted, strict=True)):
            as_good = abs(known[own][1] - kurt) <= abs(fitted[j].excess_kurtosis - kurt) + _CLOSE
            if as_good and abs(known[own][0] - skew) <= _CLOSE:
                fitted[j] = own
    return mixing, fitted, nearest


def source_skewness(mixing: Array, distributions: Sequence[Marginal]) -> Array:
    return np.asarray(
        _unit_rows(mixing) ** 3 @ [distribution.skewness for distribution in distributions]
    )


def pearson(skewness: float, kurtosis: float) -> Marginal:
    """The beta, gamma or normal distribution with this skewness and the nearest excess kurtosis.

    Shapes flatter than a + b = 2 are not used: they would give a source several peaks.
    """
    skewness = 0.0 if abs(skewness) < 1e-4 else skewness
    square = skewness**2
    kurtosis = max(kurtosis, 1.2 * (square - 1))
    if (below_gamma := 1.5 * square - kurtosis) < 1e-4:
        if not skewness:
            return Normal()
        name = f"gamma(a={4 / square:.4g})" + ", mirrored" * (skewness < 0)
        return Gamma(name=name, a=4 / square, sign=1 if skewness > 0 else -1)
    total = 3 * (kurtosis - square + 2) / below_gamma
    if not skewness and math.isclose(total, 2):
        return Uniform()
    tilt = (total + 2) * skewness / math.sqrt((total + 2) ** 2 * square + 16 * (total + 1))
    a, b = total * (1 - tilt) / 2, total * (1 + tilt) / 2
    return Beta(name=f"beta(a={a:.4g}, b={b:.4g})", a=a, b=b)


def rotate_to_records(principal: Array, standard: Array) -> tuple[Array, bool]:
    """The mixing matrix whose components, read from (M, sources) records, hold most skew.

    Treating components as independent keeps only their own third moments. The sum of squares of
    all third moments, joint ones included, is the same under every rotation, so the rotation with
    the most skewed components loses least. The flag is as in `fit_distributions`.
    """
    count, k = len(standard), principal.shape[1]
    # Skew alone is worth 6/M per freely chosen number by chance, so freedom must earn its keep.
    chance = 18 / count

    def skew(mixing: Array) -> float:
        components = standard @ np.linalg.pinv(mixing).T
        return float((np.mean(components**2 * components, axis=0) ** 2).sum())

    options = [(skew(principal) - chance * k, principal, False)]
    if principal.shape[0] == k:
        nearest = nearest_components(principal)
        options.append((skew(nearest), nearest, True))
    start = max(options, key=lambda option: option[0])[1]
    rotated = oriented(start @ _most_skewed(standard @ np.linalg.pinv(start).T))
    options.append((skew(rotated) - chance * k * k, rotated, False))
    return max(options, key=lambda option: option[0])[1:]


def _most_skewed(white: Array) -> Array:
    """Climb the sum of squared skewness: each step takes the rotation nearest to its gradient."""
    rotation = np.eye(white.shape[1])
    for _ in range(min(100, int(2e10 / (white.size * white.shape[1])))):
        components = white @ rotation
        squares = components**2
        gradient = white.T @ squares / len(white) * np.mean(squares * components, axis=0)
        left, _, right = np.linalg.svd(gradient + 0.1 * abs(gradient).max() * rotation)
        previous, rotation = rotation, left @ right
        if abs(rotation - previous).max() < 1e-6:
            break
    return rotation


def _component_skewness(mixing: Array, skewness: Array) -> Array:
    cubes, most = _unit_rows(mixing) ** 3, _MOST_SKEW * abs(skewness).max()
    found = _solve(cubes, skewness)
    capped = abs(found) > most
    if capped.any() and not capped.all():
        rest = skewness - cubes[:, capped] @ np.clip(found[capped], -most, most)
        found[~capped] = _solve(cubes[:, ~capped], rest)
    return np.clip(found, -most, most)


def _solve(matrix: Array, wanted: Array) -> Array:
    """Least squares that leaves alone the components which barely move any source."""
    return np.asarray(np.linalg.lstsq(matrix, wanted, rcond=1e-2)[0])


def _unit_rows(mixing: Array) -> Array:
    lengths = np.linalg.norm(mixing, axis=1, keepdims=True)
    return np.asarray(mixing / np.where(lengths > 0, lengths, 1.0))
