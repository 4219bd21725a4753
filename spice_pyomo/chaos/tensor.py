"""The sparse tensor that multiplies two expansions."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.chaos.combined import Combined
from spice_pyomo.chaos.indexing import basis_size
from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.chaos.triples import count_triples, skewed_inputs, triples
from spice_pyomo.support import Array, require_memory

_BLOCK = 2**16  # Products held at a time, to stay in cache.
_SMALL = 300  # Basis functions up to which a tensor is kept for the next operating point.


@dataclass(frozen=True, eq=False)
class ProductTensor:
    """The non-zero `value` = E[Ψa Ψb Ψk] for all ordered pairs (a, b), sorted by k.

    The entries of a basis's `combined` functions are too many to list, and `combine` applies them.
    """

    k: Array
    a: Array
    b: Array
    value: Array
    combined: Combined | None = None

    def multiply(self, x: Array, y: Array) -> Array:
        """The coefficients of x y projected on the basis, from (rows, K) coefficients."""
        product = np.zeros(x.shape, dtype=np.result_type(x, y, float))
        starts = np.flatnonzero(np.diff(self.k, prepend=-1))
        step = max(1, _BLOCK // len(self.k))
        for first in range(0, len(x), step):
            rows = slice(first, first + step)
            terms = x[rows].take(self.a, axis=1) * self.value * y[rows].take(self.b, axis=1)
            product[rows, self.k[starts]] = np.add.reduceat(terms, starts, axis=1)
        return self.combine(x, y, product)

    def combine(self, x: Array, y: Array, product: Array) -> Array:
        """Fill in the `product`'s coefficients on the combined functions, to second order."""
        if self.combined:
            own = slice(-len(self.combined), None)
            slopes = slice(1, 1 + len(self.combined.directions))
            product[:, own] = x[:, :1] * y[:, own] + y[:, :1] * x[:, own]
            product[:, own] += self.combined.project(x[:, slopes], y[:, slopes])
        return product


def product_tensor(basis: Basis, *, truncate: bool) -> ProductTensor:
    """With `truncate`, pairs whose degrees sum to more than degree + 1 are left out."""
    if basis.size > _SMALL or basis.is_sparse:
        return _build(basis, truncate)
    return _cached_tensor(tuple(basis.marginals), basis.degree, truncate)


@lru_cache(maxsize=8)
def _cached_tensor(marginals: tuple[Marginal, ...], degree: int, truncate: bool) -> ProductTensor:
    return _build(Basis(marginals, degree), truncate)


def _build(basis: Basis, truncate: bool) -> ProductTensor:
    n, degree = len(basis.marginals), basis.degree
    pair = _pair_degree(degree, truncate)
    for distribution in dict.fromkeys(basis.marginals):
        distribution.require_moment(pair + degree, f"Multiplying expansions of degree {degree}")
    count = count_triples(n, len(skewed_inputs(basis)), degree, pair=pair, top=degree)
    count = min(count, tensor_size(n, degree, truncate, basis.size))
    require_memory(
        (100.0 + 50 * degree) * count,
        f"The product tensor of degree {degree} in {n} inputs",
        "Truncate it, lower the degree or use fewer inputs.",
    )
    k, a, b, value = map(np.concatenate, zip(*triples(basis, pair=pair, top=degree), strict=True))
    order = np.lexsort((b, a, k))
    return ProductTensor(k[order], a[order], b[order], value[order], basis.combined)


def tensor_size(n: int, degree: int, truncate: bool, functions: int | None = None) -> int:
    """The most entries that a tensor can have, which it does when every input is skewed. For a
    sparse basis of so many `functions` it is an estimate."""
    full = count_triples(n, n, degree, pair=_pair_degree(degree, truncate), top=degree)
    return full if functions is None else full * functions // basis_size(n, degree)


def _pair_degree(degree: int, truncate: bool) -> int:
    return min(degree + 1, 2 * degree) if truncate else 2 * degree
