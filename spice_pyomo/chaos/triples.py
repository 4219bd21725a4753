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
from functools import partial
from itertools import permutations, product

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
    skewed = basis.per_input(lambda each: each.recurrence(2 * basis.degree)[0].any())
    return np.flatnonzero(skewed)


def triples(basis: Basis, *, pair: int, top: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Batches of (k, a, b, value), where deg a + deg b ≤ pair and deg k ≤ top.

    k is a position in the full basis of degree `top`, or else in the sparse `basis`.
    """
    n, degree = len(basis.marginals), basis.degree
    tables = basis.per_input(lambda each: each.triple_products(degree, top))
    skewed = skewed_inputs(basis)
    locate = basis.locate if basis.is_sparse else partial(position, n)
    for split in _splits(degree, pair, top):
        ab, ak, bk, s = (_sparse_choices if basis.is_sparse else _choices)(basis, split, skewed)
        a, b, k = (np.sort(np.hstack([*two, s])) for two in ((ab, ak), (ab, bk), (ak, bk)))
        places = np.array([locate(word) for word in (k, a, b)])
        if (kept := (places >= 0).all(axis=0)).any():
            k_, a_, b_ = places[:, kept]
            yield k_, a_, b_, _values(tables, a[kept], b[kept], k[kept])


def _choices(basis: Basis, split: Split, skewed: Array) -> list[Array]:
    """Every choice of the four parts."""
    choices = [*(basis.words[part] for part in split[:3]), _subsets(skewed, split[3])]
    picks = np.indices([len(choice) for choice in choices]).reshape(4, -1)
    return [choice[pick] for choice, pick in zip(choices, picks, strict=True)]


def _sparse_choices(basis: Basis, split: Split, skewed: Array) -> list[Array]:
    """The choices in which the two functions that share the longest part are both in the basis."""
    order = np.argsort(split[:3])[::-1]
    (longest, one, other), s = np.array(split)[order].tolist(), split[3]
    first, second = (_divisions(basis, (longest, s, rest), skewed) for rest in (one, other))
    shared = np.vstack([first[:, : longest + s], second[:, : longest + s]])
    key = np.unique(np.pad(shared, ((0, 0), (0, 1))), axis=0, return_inverse=True)[1].ravel()
    ours, theirs = key[: len(first)], key[len(first) :]  # both ascend, as the divisions are sorted
    start, end = (np.searchsorted(theirs, ours, side) for side in ("left", "right"))
    i = np.repeat(np.arange(len(ours)), end - start)
    j = np.arange(len(i)) - np.repeat(np.cumsum(end - start) - end, end - start)
    common, skew, rest = np.split(first[i], [longest, longest + s], axis=1)
    parts = [common, rest, second[j, longest + s :]]
    return [*(parts[place] for place in np.argsort(order)), skew]


def _divisions(basis: Basis, sizes: tuple[int, int, int], skewed: Array) -> Array:
    """Each way to deal a function's factors into three parts, the second of skewed inputs, once
    each. The parts stand side by side, and the rows are sorted."""
    words = basis.words[sum(sizes)]
    if not words.shape[1]:
        return words
    hands = set(permutations(np.repeat(range(3), sizes).tolist()))
    ways = np.vstack([words[:, np.argsort(hand, kind="stable")] for hand in hands])
    second = ways[:, sizes[0] : sizes[0] + sizes[1]]
    allowed = np.isin(second, skewed).all(axis=1) & (np.diff(second, axis=1) > 0).all(axis=1)
    return np.unique(ways[allowed], axis=0)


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
