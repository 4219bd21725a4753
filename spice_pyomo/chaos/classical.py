"""Distributions with polynomials in closed form: Legendre, Hermite, Jacobi, Laguerre."""

import math
from dataclasses import dataclass

import numpy as np

from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.support import Array

# scipy.special is slow to import, so only the quantiles that need it do.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Uniform(Marginal):
    name: str = "uniform"

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        j = np.arange(degree + 1.0)
        return np.zeros_like(j), np.sqrt(3 * j**2 / abs(4 * j**2 - 1))

    def quantile(self, levels: Array) -> Array:
        return math.sqrt(3) * (2 * np.asarray(levels) - 1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Normal(Marginal):
    name: str = "normal"

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        j = np.arange(degree + 1.0)
        return np.zeros_like(j), np.sqrt(j)

    def quantile(self, levels: Array) -> Array:
        from scipy.special import ndtri

        return np.asarray(ndtri(levels))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return generator.standard_normal(count)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Beta(Marginal):
    """Density proportional to x^(a-1) (1-x)^(b-1) before standardising."""

    a: float
    b: float

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        p, q, total = self.a, self.b, self.a + self.b
        centre, spread = beta_moments(p, q)
        a, b = np.zeros(degree + 1), np.zeros(degree + 1)
        j = np.arange(1.0, degree + 1)
        s = 2 * j + total - 2
        a[1:] = (0.5 - centre + (p - q) * (total - 2) / (2 * s * (s + 2))) / spread
        j, s = j[1:], s[1:]
        b[1:2] = 1.0
        b[2:] = np.sqrt(j * (j + p - 1) * (j + q - 1) * (s - j) / (s**2 - 1)) / (s * spread)
        return a, b

    def quantile(self, levels: Array) -> Array:
        from scipy.special import betaincinv

        return self._standard(betaincinv(self.a, self.b, levels))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return self._standard(generator.beta(self.a, self.b, count))

    def _standard(self, values: Array) -> Array:
        centre, spread = beta_moments(self.a, self.b)
        return (values - centre) / spread


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Gamma(Marginal):
    """Density proportional to x^(a-1) exp(-x) before standardising; `sign=-1` mirrors it."""

    a: float
    sign: int = 1

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        j = np.arange(degree + 1.0)
        return self.sign * 2 * j / math.sqrt(self.a), np.sqrt(j * (j - 1 + self.a) / self.a)

    def quantile(self, levels: Array) -> Array:
        from scipy.special import gammainccinv, gammaincinv

        return self._standard((gammaincinv if self.sign > 0 else gammainccinv)(self.a, levels))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return self._standard(generator.standard_gamma(self.a, count))

    def _standard(self, values: Array) -> Array:
        return self.sign * (values - self.a) / math.sqrt(self.a)


def beta_moments(a: float, b: float) -> tuple[float, float]:
    """Mean and standard deviation of the beta distribution on [0, 1]."""
    return a / (a + b), math.sqrt(a * b / (a + b + 1)) / (a + b)
