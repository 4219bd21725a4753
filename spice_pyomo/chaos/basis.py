"""The orthonormal polynomial basis of independent inputs."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from spice_pyomo.chaos.combined import Combined
from spice_pyomo.chaos.indexing import basis_size, factors_of_degree, position
from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array, require_memory, whole_number

_BLOCK = 2**15  # Numbers handled at a time, to stay in cache.


class Basis:
    """Products of the inputs' orthonormal polynomials up to a total degree: all of them, or those
    of degree 2 and up that `kept` lists, as rows of `factors`. Each divisor of one must be kept
    too.

    Function 0 is the constant 1 and functions 1 to n are the inputs. The basis of one degree
    is the start of the basis of the next. Any `combined` functions come last, and have no entry in
    `degrees` and `factors`.

    Attributes:
        size: The number of functions, K.
        degrees: (K,) the total degree of each.
        factors: (K, degree) the inputs in each, ascending and with repetition, padded with -1.
    """

    def __init__(
        self, marginals: Iterable[Marginal], degree: int, kept: Array | None = None
    ) -> None:
        self.marginals, self.is_sparse = tuple(marginals), kept is not None
        self.combined: Combined | None = None
        self.degree = degree = whole_number("degree", degree, 0)
        n = len(self.marginals)
        self.size = basis_size(n, degree) if kept is None else 1 + n + len(kept)
        require_memory(
            24.0 * min(self.size, 10**30) * (degree + 2),
            f"A basis of degree {degree} in {n} inputs",
            "Lower the degree or use fewer inputs.",
        )
        recurrences = self.per_input(lambda distribution: _recurrence(distribution, degree))
        self.recurrences = recurrences.reshape(n, 2, degree + 1)
        words = [factors_of_degree(n, d) for d in range(degree + 1 if kept is None else 2)]
        if kept is not None:
            degrees = (kept >= 0).sum(axis=1)
            words += [np.unique(kept[degrees == d, :d], axis=0) for d in range(2, degree + 1)]
        self.words = words  # by degree, the (functions, that degree) factors
        self.ends = np.cumsum([len(w) for w in words])  # by degree, where its functions end
        padded = [
            np.pad(w, ((0, 0), (0, degree - d)), constant_values=-1) for d, w in enumerate(words)
        ]
        self.factors: Array = np.concatenate(padded)
        self.degrees: Array = (self.factors >= 0).sum(axis=1)
        self._places = np.concatenate([position(n, w) for w in words])  # in the full basis
        # Each function is a polynomial in its last input (`_last`) times an earlier function.
        self._last, self._rest = np.zeros((2, len(self.factors)), dtype=np.intp)
        for d, factors in enumerate(words[1:], 1):
            power = (factors == factors[:, -1:]).sum(axis=1)
            for p in range(1, d + 1):
                rows = np.flatnonzero(power == p)
                self._last[self.ends[d - 1] + rows] = (p - 1) * n + factors[rows, -1]
                self._rest[self.ends[d - 1] + rows] = self.locate(factors[rows, : d - p])
        if len(self.factors) != self.size or (self._rest < 0).any():
            raise ValueError("the basis lacks some of its functions")

    def per_input(self, function: Callable[[Marginal], Any]) -> Array:
        """`function` of each input's distribution, called once for inputs that share one."""
        known = {each: function(each) for each in dict.fromkeys(self.marginals)}
        return np.array([known[each] for each in self.marginals])

    def locate(self, factors: Array) -> Array:
        """The numbers of the functions with these (count, degree) ascending factors, or -1."""
        places = position(len(self.marginals), factors)
        if not self.is_sparse:
            return places
        found = np.minimum(np.searchsorted(self._places, places), len(self._places) - 1)
        return np.where(self._places[found] == places, found, -1)

    def up_to(self, degree: int) -> "Basis":
        """The start of this basis, without combined functions."""
        kept = self.factors[self.ends[1] : self.ends[degree], :degree]
        return Basis(self.marginals, degree, kept if self.is_sparse and degree > 1 else None)

    @property
    def pairs(self) -> Array:
        """The (count, 2) inputs of the second-degree functions that multiply two different ones."""
        return self.words[2][self.words[2][:, 0] < self.words[2][:, 1]]

    def with_combined(self, combined: Combined) -> "Basis":
        basis = copy.copy(self)
        basis.combined, basis.size = combined, len(self.factors) + len(combined)
        return basis

    def evaluate(self, xi: Array) -> Array:
        """Every function at (M, n) standardised inputs, as a C-contiguous (K, M) array."""
        xi, n = np.asarray(xi, dtype=float), len(self.marginals)
        if xi.ndim != 2 or xi.shape[1] != n:
            raise InputError(
                f"The inputs must have a row per sample and {n} columns; got shape {xi.shape}."
            )
        powers = self._one_input_polynomials(xi.T).reshape(self.degree * n, len(xi))
        values = np.empty((self.size, len(xi)))
        values[0] = 1.0
        step = max(1, _BLOCK // max(1, len(xi)))
        for d in range(1, self.degree + 1):
            end = self.ends[d]
            for start in range(self.ends[d - 1], end, step):
                rows = slice(start, min(start + step, end))
                np.multiply(values[self._rest[rows]], powers[self._last[rows]], out=values[rows])
        if self.combined:
            values[len(self.factors) :] = self.combined.evaluate(xi)
        return values

    def _one_input_polynomials(self, x: Array) -> Array:
        """(degree, n, M): each input's polynomials from degree 1 up."""
        a, b = self.recurrences.transpose(1, 2, 0)[..., None]
        p = np.empty((self.degree, *x.shape))
        p[:1] = x
        for j in range(1, self.degree):
            p[j] = ((x - a[j]) * p[j - 1] - b[j] * (p[j - 2] if j > 1 else 1.0)) / b[j + 1]
        return p

    def __repr__(self) -> str:
        return f"Basis({len(self.marginals)} inputs, degree {self.degree}, {self.size} functions)"


def _recurrence(distribution: Marginal, degree: int) -> tuple[Array, Array]:
    distribution.require_moment(2 * degree, f"A basis of degree {degree}")
    a, b = distribution.recurrence(degree)
    if (distinct := 1 + np.count_nonzero(b)) <= degree:
        raise InputError(
            f"A basis of degree {degree} needs inputs that take at least {degree + 1} different "
            f"values, but there are only {distinct} in {distribution.name}. Use degree "
            f"{distinct - 1}."
        )
    return a, b
