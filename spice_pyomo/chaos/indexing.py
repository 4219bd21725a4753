"""Numbering the functions of a total-degree basis.

A function is named by its factors: the ascending inputs in it, each repeated as often as its
degree in that input. Functions are ordered by degree, then as words in a dictionary.
"""

import math

import numpy as np

from spice_pyomo.support import Array


def basis_size(n: int, degree: int) -> int:
    """The number of polynomials in n inputs with total degree up to `degree`."""
    return math.comb(n + degree, degree)


def count_of_degree(n: int, degree: int) -> int:
    return math.comb(n + degree - 1, degree) if degree else 1


def factors_of_degree(n: int, degree: int) -> Array:
    """The factors of all functions of exactly this degree, in order: (count, degree)."""
    factors = np.zeros((1, 0), dtype=np.intp)
    last = np.zeros(1, dtype=np.intp)
    for _ in range(degree):
        choices = n - last
        last = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - n, choices)
        factors = np.column_stack([np.repeat(factors, choices, axis=0), last])
    return factors


def position(n: int, factors: Array) -> Array:
    """Where the functions with these (count, degree) ascending factors stand in the basis."""
    count, degree = factors.shape
    found = np.full(count, basis_size(n, degree) - 1, dtype=np.intp)
    # followers[i] counts the ways to fill the places from this one on with inputs above i.
    followers = np.arange(n)[::-1]
    for place in reversed(range(degree)):
        found -= followers[factors[:, place]]
        followers = np.cumsum(followers[::-1])[::-1]
    return found
