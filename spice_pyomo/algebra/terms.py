"""A vector of quadratic polynomials, stored as a flat list of terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from spice_pyomo.support import Array

_BLOCK = 2**15  # Terms evaluated at a time, to stay in cache.
_ALL = slice(None)


@dataclass(frozen=True)
class Terms:
    """Row `row[t]` holds the term `coefficient[t] * z[first[t]] * z[second[t]]`.

    Symbol 0 is the constant 1. A linear term has `second == 0`, a constant both indices 0.
    """

    row: Array
    first: Array
    second: Array
    coefficient: Array

    def select(self, which: Array) -> Terms:
        places = np.flatnonzero(which) if which.dtype == bool else which  # quicker than four masks
        return Terms(*(getattr(self, name).take(places) for name in _FIELDS))

    def renumbered(self, rows: Array, count: int) -> Terms:
        """The terms of `rows`, out of `count`, with those rows numbered from 0 in that order."""
        position = np.full(count, -1, dtype=np.int32)
        position[rows] = np.arange(len(rows))
        row = position.take(self.row)
        return Terms(row, self.first, self.second, self.coefficient).select(row >= 0)

    def swapped(self) -> Terms:
        return Terms(self.row, self.second, self.first, self.coefficient)

    def values(self, z: Array, part: slice = _ALL) -> Array:
        return self.coefficient[part] * z.take(self.first[part]) * z.take(self.second[part])

    def evaluate(self, z: Array, rows: int) -> Array:
        sums = np.zeros(rows)
        for start in range(0, len(self.row), _BLOCK):
            part = slice(start, start + _BLOCK)
            np.add.at(sums, self.row[part], self.values(z, part))
        return sums

    def derivatives(self) -> Terms:
        """Terms of the Jacobian: `coefficient * z[second]` adds to entry (`row`, `first`)."""
        return join([self.select(self.first > 0), self.swapped().select(self.second > 0)])


_FIELDS = [field.name for field in fields(Terms)]
NO_TERMS = Terms(*(np.zeros(0, dtype=kind) for kind in (int, int, int, float)))


def join(parts: Sequence[Terms]) -> Terms:
    return Terms(*(np.concatenate([getattr(p, name) for p in parts]) for name in _FIELDS))


@dataclass(frozen=True)
class ParametricTerms:
    """Terms whose coefficients are each multiplied by two parameters. Parameter 0 is 1."""

    terms: Terms
    factors: Array  # (terms, 2)

    def bind(self, parameters: Array) -> Terms:
        t, (one, other) = self.terms, self.factors.T
        scaled, coefficient = np.flatnonzero(one | other), t.coefficient.copy()
        coefficient[scaled] *= parameters[one[scaled]] * parameters[other[scaled]]
        return Terms(t.row, t.first, t.second, coefficient)

    def select(self, which: Array) -> ParametricTerms:
        return ParametricTerms(self.terms.select(which), self.factors[which])


def join_parametric(parts: Sequence[ParametricTerms]) -> ParametricTerms:
    if len(filled := [part for part in parts if len(part.factors)]) == 1:
        return filled[0]
    return ParametricTerms(
        join([p.terms for p in parts]), np.concatenate([p.factors for p in parts])
    )


def expand_ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """For ranges laid end to end: the range that each entry belongs to, and its index."""
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    index = np.repeat(starts - (np.cumsum(counts, dtype=np.intp) - counts), counts)
    index += np.arange(len(owner))
    return owner, index
