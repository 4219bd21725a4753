"""Sparse arithmetic on many columns at once: residuals, triangular solves, Galerkin products."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from spice_pyomo._arrays import Array
from spice_pyomo._threads import cores, in_parallel
from spice_pyomo.chaos import ProductTensor
from spice_pyomo.quadratic.terms import Terms, join
from spice_pyomo.solvers.kernels import LANES, kernel

_WORTH_THREADS = 1_000_000  # multiplications


def workspace(rows: int, columns: int) -> Array:
    """A table of zeros that programs can run on, its width rounded up to whole lanes."""
    width = -(-columns // LANES) * LANES
    memory = np.zeros(rows * width + 8)
    start = -memory.ctypes.data % 64 // 8  # so that lanes do not straddle cache lines
    return memory[start : start + rows * width].reshape(rows, width)


def _indices(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(a, dtype=np.int32) for a in arrays]


def _stable_order(keys: Array, bound: int) -> Array:
    """NumPy sorts 16-bit keys by radix, several times sooner."""
    return np.argsort(keys.astype(np.uint16) if bound < 2**16 else keys, kind="stable")


def _check(table: Array, rows: int, columns: int) -> None:
    """The kernels trust their arguments, so a wrong table must stop here."""
    fits = table.shape[0] >= rows and table.shape[1] >= columns and table.shape[1] % LANES == 0
    if not (fits and table.dtype == np.float64 and table.flags.c_contiguous):
        raise ValueError("the table is not a workspace of the program's size")


class Program:
    """Sets `table[targets[i]]` to row i of `terms`, for i = 0, 1, ... and in every column.

    A step sees what earlier steps wrote, which makes substitution in a triangular system a program.
    """

    def __init__(self, targets: Array, terms: Terms) -> None:
        slot = 2 * terms.row + (terms.second > 0)
        t = terms.select(_stable_order(slot, 2 * len(targets)))
        bounds = np.cumsum(np.bincount(slot + 1, minlength=2 * len(targets) + 1))
        self._arrays = [*_indices(targets, bounds, t.first, t.second), t.coefficient.astype(float)]
        self._rows = 1 + max(int(a.max(initial=0)) for a in (targets, t.first, t.second))
        self.arguments = (len(targets), *(a.ctypes.data for a in self._arrays))
        self._kernel = kernel("steps")

    def run(self, table: Array) -> None:
        _check(table, self._rows, 0)
        address, width = table.ctypes.data, table.shape[1]

        def lanes(column: int) -> None:
            self._kernel(*self.arguments, address + 8 * column, width)

        threaded = len(self._arrays[-1]) * width > _WORTH_THREADS
        in_parallel(lanes, range(0, width, LANES), threaded=threaded)


def linear_terms(matrix: sparse.sparray, columns: Array) -> Terms:
    """A sparse matrix as terms, its columns standing for the table rows `columns`."""
    entries = matrix.tocoo()
    zeros = np.zeros(entries.nnz, dtype=np.int32)
    return Terms(entries.row, columns[entries.col], zeros, entries.data)


def sequence(*parts: tuple[Array, Terms]) -> Program:
    """One program from several (targets, terms), run in turn."""
    starts = np.cumsum([0, *(len(targets) for targets, _ in parts)])
    shifted = [
        Terms(t.row + start, t.first, t.second, t.coefficient)
        for (_, t), start in zip(parts, starts, strict=False)
    ]
    return Program(np.concatenate([targets for targets, _ in parts]), join(shifted))


def solve_program(lu: SuperLU, source: Array, result: Array, *, transpose: bool = False) -> Program:
    """The program for `table[result] = A⁻¹ table[source]`, or with Aᵀ, given A's factors."""
    lower, upper, into, out_of = lu.L, lu.U, lu.perm_r, lu.perm_c
    if transpose:
        lower, upper, into, out_of = upper.T, lower.T, out_of, into
    right_side, work = np.empty_like(source), np.empty_like(result)
    right_side[into], work[out_of] = source, result
    back = _substitution(upper, work, work)
    back = Terms(len(work) - 1 - back.row, back.first, back.second, back.coefficient)
    return sequence((work, _substitution(lower, right_side, work)), (work[::-1], back))


def _substitution(triangle: sparse.sparray, right_side: Array, work: Array) -> Terms:
    """Row i: (right_side[i] − Σ triangle[i, j] work[j]) / triangle[i, i], over j ≠ i."""
    entries = triangle.tocoo()
    row, column = entries.row, entries.col
    diagonal = row == column
    first = np.where(diagonal, right_side[row], work[column])
    coefficient = np.where(diagonal, 1.0, -entries.data) / triangle.diagonal()[row]
    return Terms(row, first, np.zeros_like(row), coefficient).select(coefficient != 0)


class GalerkinProducts:
    """Adds the projected product `terms` to `table[targets]`; columns are basis functions."""

    def __init__(self, targets: Array, terms: Terms, tensor: ProductTensor) -> None:
        size = self._size = int(tensor.k.max()) + 1
        # Row 0 of the scratch table is unused, since symbol 0 marks a linear term.
        entries = Terms(tensor.k, 1 + tensor.a, 1 + size + tensor.b, tensor.value)
        self._multiply = Program(1 + 2 * size + np.arange(size), entries)

        # Pieces end where rows end, so that no two threads write to one row.
        count = min(1 + len(terms.row) * len(tensor.k) // _WORTH_THREADS, cores())
        piece = np.cumsum(np.bincount(terms.row)) * count // (len(terms.row) + 1)
        self._pieces = []
        for number in np.unique(piece[terms.row]):
            own = np.flatnonzero(piece[terms.row] == number)
            t = terms.select(np.r_[own, np.full(-len(own) % LANES, own[-1])])
            t.coefficient[len(own) :] = 0
            self._pieces.append([*_indices(targets[t.row], t.first, t.second), t.coefficient])
        self._rows = 1 + max((int(a.max()) for p in self._pieces for a in p[:3]), default=0)
        self._kernel = kernel("products")

    def run(self, table: Array) -> None:
        _check(table, self._rows, self._size)

        def add(piece: list[Array]) -> None:
            scratch = workspace(1 + 3 * self._size, LANES)
            self._kernel(
                len(piece[0]),
                *(array.ctypes.data for array in piece),
                *self._multiply.arguments,
                scratch.ctypes.data,
                table.ctypes.data,
                table.shape[1],
            )

        in_parallel(add, self._pieces)
