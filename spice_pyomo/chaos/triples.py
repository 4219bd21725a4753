"""Listing the non-zero E[Ψa Ψb Ψk] without looking at any of the zeros.

In one input, E[p[α] p[β] p[γ]] vanishes unless the three degrees could be the sides of a
triangle. Such degrees can be written in exactly one way as

    α = ab + ak + s,   β = ab + bk + s,   γ = ak + bk + s,   with s = 0 or 1,

and s = 1 gives zero if the distribution is symmetric. So each non-zero entry is one choice of the
factors that a shares with b, a with k and b with k, and of a set of skewed inputs that all three
share.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.chaos.indexing import count_of_degree, factors_of_degree, position
from spice_pyomo.support import Array

Split = tuple[int, int, int, int]


def count_triples(n: int, skewed: int, degree: int, *, pair: int, top: int) -> int:
    """The number of entries when `skewed` of the n inputs are not symmetric."""
    return sum(
        math.prod(count_of_degree(n, part) for part in split[:3]) * math.comb(skewed, split[3])
        for split in _splits(degree, pair, top)
    )


def skewed_inputs(basis: Basis) -> Array:
    distributions = dict.fromkeys(basis.marginals)
    skewed = {
        distribution
        for distribution in distributions
        if distribution.recurrence(2 * basis.degree)[0].any()
    }
    return np.flatnonzero([distribution in skewed for distribution in basis.marginals])


def triples(basis: Basis, *, pair: int, top: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Batches of (k, a, b, value), where deg a + deg b ≤ pair and deg k ≤ top.

    k is a position in the basis of degree `top`.
    """
    n, degree = len(basis.marginals), basis.degree
    known = {
        distribution: distribution.triple_products(degree, top)
        for distribution in dict.fromkeys(basis.marginals)
    }
    tables = np.array([known[distribution] for distribution in basis.marginals])
    skewed = skewed_inputs(basis)
    words = [factors_of_degree(n, d) for d in range(degree + 1)]
    sets = [_subsets(skewed, d) for d in range(degree + 1)]
    for split in _splits(degree, pair, top):
        choices = [*(words[part] for part in split[:3]), sets[split[3]]]
        if not all(map(len, choices)):
            continue
        picks = np.indices([len(choice) for choice in choices]).reshape(4, -1)
        ab, ak, bk, s = (choice[pick] for choice, pick in zip(choices, picks, strict=True))
        a, b, k = (np.sort(np.hstack([*two, s])) for two in ((ab, ak), (ab, bk), (ak, bk)))
        yield position(n, k), position(n, a), position(n, b), _values(tables, a, b, k)


def _splits(degree: int, pair: int, top: int) -> Iterator[Split]:
    for s in range(degree + 1):
        for ab in range(degree - s + 1):
            for ak, bk in product(range(degree - s - ab + 1), repeat=2):
                if ak + bk + s <= top and 2 * (ab + s) + ak + bk <= pair:
                    yield ab, ak, bk, s


def _subsets(members: Array, size: int) -> Array:
    return members[factors_of_degree(max(0, len(members) - size + 1), size) + np.arange(size)]


def _values(tables: Array, a: Array, b: Array, k: Array) -> Array:
    """The product, over the inputs in a or b, of their one-input expectations."""
    value = np.ones(len(a))
    inputs = np.sort(np.hstack([a, b])).T
    for place, current in enumerate(inputs):
        powers = [sum((column == current for column in word.T), 0) for word in (a, b, k)]
        factor = tables[current, powers[0], powers[1], powers[2]]
        value *= np.where(current == inputs[place - 1], 1.0, factor) if place else factor
    return value
