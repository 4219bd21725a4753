"""What the distribution of one input must provide, and what follows from it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Marginal(ABC):
    """One input's distribution, standardised to mean 0 and variance 1.

    `mean` and `std` belong to the distribution it was made from. Every method works on the
    standardised distribution.
    """

    name: str
    mean: float = 0.0
    std: float = 1.0

    @abstractmethod
    def recurrence(self, degree: int) -> tuple[Array, Array]:
        """Arrays a and b, each (degree + 1,), in x p[j] = b[j+1] p[j+1] + a[j] p[j] + b[j] p[j-1].

        The p[j] are the distribution's orthonormal polynomials. b[j] is 0 where there is no p[j].
        """

    @abstractmethod
    def quantile(self, levels: Array) -> Array:
        """The values below which the given shares of the probability lie."""

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """Random values. The first of them do not depend on `count`."""
        return self.quantile(generator.random(count))

    def has_moment(self, order: int) -> bool:
        """Whether the moment of this order is finite."""
        return True

    def require_moment(self, order: int, work: str) -> None:
        if not self.has_moment(order):
            raise InputError(
                f"{work} needs moments up to order {order}, and the tails of {self.name} are too "
                "heavy for that. Lower the degree, or use a truncated or lighter-tailed "
                "distribution."
            )

    @property
    def excess_kurtosis(self) -> float:
        a, b = self.recurrence(2)
        return float(a[1] ** 2 + b[2] ** 2 - 2) if self.has_moment(4) else math.inf

    def triple_products(self, degree: int, top: int) -> Array:
        """E[p[i] p[j] p[k]] for i, j ≤ degree and k ≤ top.

        The tridiagonal matrix J of the recurrence multiplies by x, so p[i](J) multiplies by p[i].
        """
        a, b = self.recurrence(max(2 * degree, top))
        jacobi = np.diag(a) + np.diag(b[1:], 1) + np.diag(b[1:], -1)
        table = np.zeros((degree + 1, degree + 1, len(a)))
        table[0] = np.eye(degree + 1, len(a))
        for i in range(degree):
            table[i + 1] = (table[i] @ jacobi - a[i] * table[i] - b[i] * table[i - 1]) / b[i + 1]
        # Reading each entry with its lowest degree first makes the table exactly symmetric.
        i, j, k = np.sort(np.indices((degree + 1, degree + 1, top + 1)), axis=0)
        return np.asarray(table[i, j, k])

    def __repr__(self) -> str:
        return f"Marginal({self.name}, mean={self.mean:.6g}, std={self.std:.6g})"
