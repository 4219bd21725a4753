"""The Galerkin projection of quadratic terms, on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spice_pyomo.algebra import ParametricTerms, Terms, expand_ranges, join_parametric
from spice_pyomo.chaos import ProductTensor
from spice_pyomo.support import Array


@dataclass(frozen=True)
class Numbering:
    """Entry i has `width[i]` coefficients (1 or K), numbered on from `start[i]`."""

    start: Array
    width: Array

    @staticmethod
    def of(random: Array, size: int) -> Numbering:
        width = np.where(random, size, 1)
        return Numbering((np.cumsum(width) - width).astype(np.int32), width)

    @property
    def functions(self) -> Array:
        """The basis function of each coefficient."""
        return expand_ranges(np.zeros_like(self.start), self.width)[1].astype(np.int32)


def standardised(terms: ParametricTerms, means: Array, deviations: Array) -> ParametricTerms:
    """The terms with each input (symbols 1 to n) replaced by its mean + deviation × itself."""
    for _ in range(2):  # once for each factor; the two change places on the way
        t = terms.terms
        hit = np.flatnonzero((t.first >= 1) & (t.first <= len(means)))
        scaled = t.coefficient.copy()
        scaled[hit] *= deviations[t.first[hit] - 1]
        mean = t.coefficient[hit] * means[t.first[hit] - 1]
        shift = Terms(t.row[hit], t.second[hit], np.zeros_like(hit, dtype=np.int32), mean)
        terms = join_parametric(
            [
                ParametricTerms(Terms(t.row, t.second, t.first, scaled), terms.factors),
                ParametricTerms(shift, terms.factors[hit]).select(mean != 0),
            ]
        )
    return terms


def project_terms(
    terms: ParametricTerms, inputs: int, symbols: Numbering, rows: Numbering, tensor: ProductTensor
) -> ParametricTerms:
    """E[row × Ψk] for every row and k, in the symbols' coefficients.

    With x = Σ xₐ Ψₐ and y = Σ y_b Ψ_b, a term c x y of a row gives that row's k-th equation

        c Σ E[Ψₐ Ψ_b Ψₖ] xₐ y_b.

    A factor that is not random has one coefficient, so only the tensor's entries with its a or b
    count. Sorted by (b, a), those are one range of entries for each term.

    Input j is basis function j. The constant and the inputs become part of the coefficients.
    """
    t = terms.terms
    random = symbols.width > 1
    swap = random[t.second] & ~random[t.first]
    x, y = np.where(swap, t.second, t.first), np.where(swap, t.first, t.second)
    # A symbol that is not random has one coefficient, on this basis function.
    only = np.arange(len(random)) * (np.arange(len(random)) <= inputs)

    size = int(tensor.a.max()) + 1
    key = tensor.b.astype(np.int64) * size + tensor.a
    order = np.argsort(key, kind="stable")
    low = np.where(random[y], 0, only[y] * size + np.where(random[x], 0, only[x]))
    high = np.where(random[y], size * size, low + np.where(random[x], size, 1))
    begin, end = np.searchsorted(key[order], [low, high])
    term, place = expand_ranges(begin, end - begin)
    term, entry = term.astype(np.intp), order.take(place)

    def each(of_terms: Array) -> Array:
        return of_terms.take(term, axis=0)

    def coefficient_of(symbol: Array, function: Array) -> Array:
        start = np.where(symbol <= inputs, 0, symbols.start[symbol])
        return each(start) + each(random[symbol]) * function.astype(np.int32).take(entry)

    first, second = coefficient_of(x, tensor.a), coefficient_of(y, tensor.b)
    k = tensor.k.astype(np.int32).take(entry)
    projected = Terms(
        each(rows.start[t.row]) + k,
        np.where(first > 0, first, second),
        np.where(first > 0, second, 0),
        each(t.coefficient) * tensor.value.take(entry),
    )
    result = ParametricTerms(projected, each(terms.factors))
    wanted = k < each(rows.width[t.row])
    return result if wanted.all() else result.select(wanted)
