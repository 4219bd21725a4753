"""Sparse arithmetic on many columns at once: residuals, triangular solves, Galerkin products."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from spice_pyomo.algebra import Terms, join
from spice_pyomo.chaos import ProductTensor
from spice_pyomo.parallel.threads import cores, in_parallel
from spice_pyomo.solvers import numpy_kernels
from spice_pyomo.solvers.kernels import LANES, compiled_kernels
from spice_pyomo.support import Array

_WORTH_THREADS = 1_000_000  # multiplications


def workspace(rows: int, columns: int) -> Array:
    """A table of zeros that programs can run on, its width rounded up to whole lanes."""
    width = -(-columns // LANES) * LANES
    memory = np.zeros(rows * width + 8)
    start = -memory.ctypes.data % 64 // 8  # so that lanes do not straddle cache lines
    return memory[start : start + rows * width].reshape(rows, width)


def _indices(array: Array, bound: int = 2**31) -> Array:
    """As the kernels take them. They trust their arguments, so a wrong one must stop here."""
    if len(array) and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= bound):
        raise ValueError(f"a program's indices must be whole numbers from 0 to {bound - 1}")
    return np.ascontiguousarray(array, dtype=np.int32)


def _checked(targets: Array, terms: Terms) -> tuple[Array, Terms, int]:
    """Both in the kernels' types, and the number of rows that a table needs for them."""
    targets, first, second = map(_indices, (targets, terms.first, terms.second))
    coefficient = terms.coefficient.astype(np.float64, casting="same_kind", copy=False)
    rows = 1 + max(int(a.max(initial=0)) for a in (targets, first, second))
    return targets, Terms(_indices(terms.row, len(targets)), first, second, coefficient), rows


def _stable_order(keys: Array, bound: int) -> Array:
    """NumPy sorts 16-bit keys by radix, several times sooner."""
    return np.argsort(keys.astype(np.uint16) if bound < 2**16 else keys, kind="stable")


def _check(table: Array, rows: int, columns: int) -> None:
    fits = table.shape[0] >= rows and table.shape[1] >= columns and table.shape[1] % LANES == 0
    if not (fits and table.ndim == 2 and table.dtype == np.float64 and table.flags.carray):
        raise ValueError("the table is not a workspace of the program's size")


class Program:
    """Sets `table[targets[i]]` to row i of `terms`, for i = 0, 1, ... and in every column.

    A step sees what earlier steps wrote, which makes substitution in a triangular system a program.
    """

    def __init__(self, targets: Array, terms: Terms) -> None:
        targets, terms, self._rows = _checked(targets, terms)
        slot = 2 * terms.row + (terms.second > 0)
        t = terms.select(_stable_order(slot, 2 * len(targets)))
        bounds = np.cumsum(np.bincount(slot + 1, minlength=2 * len(targets) + 1), dtype=np.int32)
        self.part = targets, t  # as `sequence` takes it
        self._arrays = [targets, bounds, t.first, t.second, t.coefficient]
        self.arguments = (len(targets), *(a.ctypes.data for a in self._arrays))
        kernels = compiled_kernels()
        self._compiled = bool(kernels)
        self._kernel: Any = kernels["steps"] if kernels else numpy_kernels.steps(targets, t)

    def run(self, table: Array) -> None:
        _check(table, self._rows, 0)
        if not self._compiled:
            return self._kernel(table)
        address, width = table.ctypes.data, table.shape[1]
        if width == LANES:
            return self._kernel(*self.arguments, address, width)

        def lanes(column: int) -> None:
            self._kernel(*self.arguments, address + 8 * column, width)

        threaded = len(self._arrays[-1]) * width > _WORTH_THREADS
        in_parallel(lanes, range(0, width, LANES), threaded=threaded)


def linear_terms(matrix: sparse.sparray, columns: Array) -> Terms:
    """A sparse matrix as terms, its columns standing for the table rows `columns`."""
    entries = matrix.tocoo()
    zeros = np.zeros(entries.nnz, dtype=np.int32)
    return Terms(entries.row, columns[entries.col], zeros, entries.data)


def assign(targets: Array, *terms: tuple[Any, Any, Any]) -> tuple[Array, Terms]:
    """targets = Σ coefficient × first × second, element by element, as a part of a `sequence`."""
    rows = np.arange(len(targets))
    columns = (np.broadcast_arrays(rows, first, second, 1.0 * c) for c, first, second in terms)
    return targets, join([Terms(*term) for term in columns])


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
    """Adds the projected product `terms` to `table[targets]`; columns are basis functions.

    The targets must differ from each other, and from the rows that are multiplied.
    """

    def __init__(self, targets: Array, terms: Terms, tensor: ProductTensor) -> None:
        targets, terms, self._rows = _checked(targets, terms)
        k, a, b = map(_indices, (tensor.k, tensor.a, tensor.b))
        size = self._size = 1 + max(int(index.max(initial=0)) for index in (k, a, b))
        kernels = compiled_kernels()
        self._compiled = bool(kernels)
        if not kernels:
            self._kernel: Any = numpy_kernels.products(targets, terms, tensor)
            return
        self._kernel = kernels["products"]

        # Row 0 of the scratch table is unused, since symbol 0 marks a linear term.
        entries = Terms(k, 1 + a, 1 + size + b, tensor.value)
        self._multiply = Program(1 + 2 * size + np.arange(size), entries)

        # Pieces end where rows end, so that no two threads write to one row.
        count = min(1 + len(terms.row) * len(k) // _WORTH_THREADS, cores())
        piece = np.cumsum(np.bincount(terms.row)) * count // (len(terms.row) + 1)
        self._pieces = []
        for number in np.unique(piece[terms.row]):
            own = np.flatnonzero(piece[terms.row] == number)
            t = terms.select(np.r_[own, np.full(-len(own) % LANES, own[-1])])
            t.coefficient[len(own) :] = 0
            self._pieces.append([targets[t.row], t.first, t.second, t.coefficient])

    def run(self, table: Array) -> None:
        _check(table, self._rows, self._size)
        if not self._compiled:
            return self._kernel(table)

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


class Multiplier:
    """`ProductTensor.multiply` on the kernels, for up to `rows` rows at a time."""

    def __init__(self, tensor: ProductTensor, rows: int) -> None:
        x, y, self._result = 1 + np.arange(3 * rows).reshape(3, rows)
        terms = Terms(np.arange(rows), x, y, np.ones(rows))
        self._rows, self._products = rows, GalerkinProducts(self._result, terms, tensor)
        self._tensor = tensor

    def __call__(self, x: Array, y: Array) -> Array:
        table = workspace(1 + 3 * self._rows, x.shape[1])
        first, second, product = table[1:].reshape(3, self._rows, -1)[:, : len(x), : x.shape[1]]
        first[:], second[:] = x, y
        self._products.run(table)
        return self._tensor.combine(x, y, product)
