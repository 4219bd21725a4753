"""Distributions held as tables: recorded data, and those with no closed form."""

from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array, without_gaps


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tabulated(Marginal):
    """Standardised, ascending `values` with their `weights`.

    For a continuous distribution the table is a quadrature rule, and `logits` holds log(u / (1 -
    u)) for the probability u below each value. `moments` is the highest finite order; None means
    all.
    """

    values: Array
    weights: Array
    logits: Array | None = None
    moments: int | None = None

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        """Lanczos' process on the vectors sqrt(weights) p[j](values)."""
        a, b = np.zeros(degree + 1), np.zeros(degree + 1)
        vectors = np.zeros((min(degree + 1, len(self.values)), len(self.values)))
        vectors[0] = np.sqrt(self.weights)
        for j in range(1, len(vectors)):
            following = self.values * vectors[j - 1]
            for _ in range(2):  # The second pass removes what rounding left of the first.
                following -= (vectors[:j] @ following) @ vectors[:j]
            b[j] = np.linalg.norm(following)
            if b[j] < 1e-7:  # The remaining values differ by rounding only.
                b[j] = 0.0
                break
            vectors[j] = following / b[j]
            a[j] = self.values @ vectors[j] ** 2
        b[1:2] = 1.0
        return (np.zeros_like(a) if self._is_symmetric() else a), b

    def quantile(self, levels: Array) -> Array:
        levels = np.asarray(levels)
        if self.logits is None:
            return self.values[np.searchsorted(np.cumsum(self.weights)[:-1], levels, side="right")]
        with np.errstate(divide="ignore"):
            logits = np.log(levels) - np.log1p(-levels)
        return np.asarray(np.interp(np.maximum(logits, -40.0), self.logits, self.values))

    def has_moment(self, order: int) -> bool:
        return self.moments is None or order <= self.moments

    def _is_symmetric(self) -> bool:
        return np.allclose(self.values, -self.values[::-1], rtol=1e-10, atol=1e-12) and np.allclose(
            self.weights, self.weights[::-1], rtol=1e-10, atol=0
        )


def tabulate(
    name: str,
    values: Array,
    weights: Array,
    *,
    logits: Array | None = None,
    moments: int | None = None,
) -> Tabulated:
    """Standardise a table of ascending values."""
    weights = weights / weights.sum()
    with np.errstate(all="ignore"):
        mean = float(weights @ values)
        std = float(np.sqrt(weights @ (values - mean) ** 2))
    if not 1e-13 * abs(mean) < std < np.inf:
        raise InputError(
            f"The standard deviation of {name} is {std:.3g}. An uncertain input must vary by a "
            "finite amount: check the values, or leave this source out."
        )
    standard = (values - mean) / std
    standard -= weights @ standard
    return Tabulated(
        name=name,
        mean=mean,
        std=std,
        values=standard,
        weights=weights,
        logits=logits,
        moments=moments,
    )


def clipped(distribution: Marginal, low: float, high: float) -> Marginal:
    """The distribution of a standardised one's values once they are clipped, in its units."""
    if isinstance(distribution, Tabulated) and distribution.logits is None:
        values, weights, logits = distribution.values, distribution.weights, None
    else:
        logits = np.linspace(-20, 20, 4001)
        levels = 1 / (1 + np.exp(-logits))
        values, weights = distribution.quantile(levels), levels * (1 - levels)
    if low <= values[0] and values[-1] <= high:
        return replace(distribution, mean=0.0, std=1.0)
    return tabulate(
        f"{distribution.name}, clipped", np.clip(values, low, high), weights, logits=logits
    )


def recorded(data: object) -> Tabulated:
    """The distribution that gives every recorded value the same probability."""
    try:
        values = np.asarray(data)
        values = values.astype(float) if values.dtype.kind in "iufO" else np.empty(())
    except (TypeError, ValueError, OverflowError):
        values = np.empty(())
    if values.ndim != 1 or len(values) < 2:
        raise InputError(
            "A distribution is a name such as 'uniform' or 'normal', a frozen scipy.stats "
            f"distribution, or a one-dimensional array of at least two recorded numbers; got "
            f"{data!r:.60}."
        )
    values = without_gaps(values, "the recorded values")
    if not np.isfinite(values).all():
        first = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"Recorded value number {first + 1} is {values[first]}. Correct or remove it."
        )
    distinct, counts = np.unique(values, return_counts=True)
    return tabulate(f"{len(values):,} recorded values", distinct, counts.astype(float))
