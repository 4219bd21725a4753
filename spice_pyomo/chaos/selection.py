"""Choosing a sparse basis from the weights of the second-degree functions."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.support import Array


def needed_for(share: float, weights: Array) -> int:
    """How many second-degree functions hold this share of the weight."""
    held = np.cumsum(np.sort(weights[np.triu_indices(len(weights))])[::-1])
    return int(np.searchsorted(held, share * held[-1])) + 1


def heaviest_basis(marginals: Sequence[Marginal], degree: int, weights: Array, count: int) -> Basis:
    """The inputs, and at each higher degree up to `count` functions.

    `weights[i, j]`, for i ≤ j, is that of the function ξᵢξⱼ. A function of higher degree needs all
    its divisors, and ranks by the product of its pairs' weights.
    """
    i, j = np.triu_indices(len(weights))
    best = np.argsort(-weights[i, j], kind="stable")[:count]
    words: list[set[tuple[int, ...]]] = [set(zip(i[best].tolist(), j[best].tolist(), strict=True))]
    partners = defaultdict(set)
    for a, b in words[0]:
        partners[a].add(b)

    def weight(word: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        return -math.prod(weights[pair] for pair in combinations(word, 2)), word

    for d in range(3, degree + 1):
        longer = {(*word, b) for word in words[-1] for b in partners[word[-1]]}
        closed = [word for word in longer if words[-1].issuperset(combinations(word, d - 1))]
        words.append(set(sorted(closed, key=weight)[:count]))
    kept = [word + (-1,) * (degree - len(word)) for group in words for word in group]
    return Basis(marginals, degree, np.array(kept, dtype=np.intp))
