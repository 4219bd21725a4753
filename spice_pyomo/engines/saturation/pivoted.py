"""The small dense systems that give the shifts of many samples, each with sides of its own."""

import numpy as np

from spice_pyomo.support import Array

_GROUP_NUMBERS = 50_000  # in the matrices that are solved together
_HUGE = 1e100


class Pivoted:
    """M has a row per bus's shift, and a column per argument with the buses' first.

    One inverse serves the turns that most samples have. By Woodbury's identity, each sample is then
    left with a system only as large as its number of other turns.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = self._pivoted = matrix
        self._usual = np.zeros(len(matrix), dtype=np.int8)

    def moves(self, turn: Array, gap: Array) -> Array:
        """For each row, δ M for the δ with δ = gap + turn × (δ M). A turn is -1, 0 or 1."""
        self._pivot_for(turn)
        other = turn - self._usual
        used = np.flatnonzero(((gap != 0) | (other != 0)).any(axis=0))  # most buses never switch
        gap, other, rows = gap.take(used, axis=1), other.take(used, axis=1), self._pivoted[used]
        if other.any():
            among = rows.take(used, axis=1)
            gap += _solve_marked(among, other, gap @ among)
        return gap @ rows

    def _pivot_for(self, turn: Array) -> None:
        # A bus has two slopes, so its turns are 0 and either 1 or -1.
        total, count = turn.sum(axis=0, dtype=np.int32), np.int32(len(turn))
        usual = (np.sign(total) * (2 * np.abs(total) > count)).astype(np.int8)
        before, after = (np.abs(total - count * each).sum() for each in (self._usual, usual))
        if before - after > len(usual):  # so many unknowns saved repay it
            own, matrix = np.flatnonzero(usual), self._matrix
            turned = matrix[:, own] * usual[own]
            inverse = np.linalg.inv(np.eye(len(own)) - turned[own])
            self._usual, self._pivoted = usual, matrix + turned @ (inverse @ matrix[own])


def _solve_marked(matrix: Array, diagonal: Array, right: Array) -> Array:
    """For each row: x (diag(diagonal) − matrix) = right, among the places where diagonal ≠ 0.

    Systems of like size are solved together. The smaller ones are filled up with unknowns that a
    huge diagonal holds at zero.
    """
    rows, places = np.divmod(np.flatnonzero(diagonal != 0), diagonal.shape[1])
    sizes = np.bincount(rows, minlength=len(diagonal))
    at = rows, np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]
    index = np.zeros((len(sizes), sizes.max()), dtype=np.intp)
    own, packed = np.full(index.shape, _HUGE), np.zeros(index.shape)
    index[at], own[at], packed[at] = places, diagonal[rows, places], -right[rows, places]

    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    while len(order):
        size = sizes[order[0]]
        count = max(1, _GROUP_NUMBERS // size**2)
        group, order = order[:count], order[count:]
        marked = index[group, :size]
        systems = matrix.take((marked * matrix.shape[1])[:, :, None] + marked[:, None, :])
        systems.reshape(len(group), -1)[:, :: size + 1] -= own[group, :size]
        packed[group, :size] = np.linalg.solve(systems.mT, packed[group, :size, None])[:, :, 0]
    solution = np.zeros(diagonal.shape)
    solution[rows, places] = packed[at]
    return solution
