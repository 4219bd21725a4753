"""Gauss-Newton steps that leave some coefficients at zero.

Each basis function has its own problem: minimise ‖F − J s‖ over the steps s that are zero in the
dropped rows E. With u = J⁻¹F and H = J⁻¹J⁻ᵀ, the answer is s = u − H E (EᵀH E)⁻¹ Eᵀu.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from spice_pyomo.errors import SolveError
from spice_pyomo.solvers.newton import Linearised
from spice_pyomo.support import Array, require_memory

# EᵀHE is dense and has J's condition number squared, so it serves for few dropped rows only.
_FEW_PER_COLUMN = 150
_FEW_IN_ALL = 3000
_BLOCK = 64


class Restriction:
    """Turns Newton steps into least-squares steps. `dropped` is (unknowns, K)."""

    def __init__(self, linearised: Linearised, dropped: Array) -> None:
        self._linearised, self._dropped = linearised, np.nonzero(dropped)
        counts = dropped.sum(axis=0)
        few = (counts > 0) & (counts <= _FEW_PER_COLUMN)
        if dropped[:, few].any(axis=1).sum() > _FEW_IN_ALL:
            few[:] = False
        self._table = linearised.equations.table(dropped.shape[1])
        self._columns, self._rows = np.nonzero((dropped & few).T)
        if few.any():
            distinct, position = np.unique(self._rows, return_inverse=True)
            gram = self._gram(distinct)
            groups = np.split(position, np.cumsum(counts[few])[:-1])
            inverses = [_inverse(gram[np.ix_(group, group)]) for group in groups]
            self._inverse = sparse.block_diag(list(map(sparse.coo_array, inverses)), format="csr")

        many = np.flatnonzero((counts > 0) & ~few)
        require_memory(
            100.0 * len(many) * linearised.lu.nnz,
            f"Least squares with {int(counts.sum()):,} coefficients dropped",
            "Keep the safeguard on, or lower the cutoff.",
        )
        self._augmented = {}
        if len(many):
            jacobian = linearised.equations.matrix(linearised.point)
            identity = sparse.eye_array(jacobian.shape[0])
            for column in many:
                kept = np.flatnonzero(~dropped[:, column])
                part = jacobian[:, kept]
                system = sparse.block_array([[identity, part], [part.T, None]], format="csc")
                self._augmented[column] = kept, _factorise(system)

    def restrict(self, table: Array, newton: Array) -> Array:
        """The least-squares steps, from the Newton steps and the table with their residuals."""
        e = self._linearised.equations
        if len(self._rows):
            work = self._table[e.steps]
            work[:] = 0
            work[self._rows, self._columns] = self._inverse @ newton[self._rows, self._columns]
            self._apply_h(self._table)
        step = newton - self._table[e.steps, : newton.shape[1]]
        for column, (kept, lu) in self._augmented.items():
            right_side = np.r_[table[e.residuals, column], np.zeros(len(kept))]
            step[kept, column] = lu.solve(right_side)[e.count :]
        step[self._dropped] = 0
        return step

    def _apply_h(self, table: Array) -> None:
        self._linearised.solve_transposed.run(table)
        self._linearised.solve.run(table)

    def _gram(self, rows: Array) -> Array:
        e = self._linearised.equations
        table = e.table(min(len(rows), _BLOCK))
        gram = np.empty((len(rows), len(rows)))
        for first in range(0, len(rows), _BLOCK):
            block = rows[first : first + _BLOCK]
            table[e.steps] = 0
            table[e.steps][block, np.arange(len(block))] = 1
            self._apply_h(table)
            gram[:, first : first + _BLOCK] = table[e.steps][rows, : len(block)]
        return gram


def _factorise(system: sparse.csc_array) -> SuperLU:
    try:
        return splu(system)
    except RuntimeError as error:
        raise _unsolvable(error) from None


def _inverse(gram: Array) -> Array:
    scale = np.outer(*[1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))] * 2)
    try:
        return scale * np.linalg.pinv(scale * gram, rcond=1e-14, hermitian=True)
    except np.linalg.LinAlgError as error:
        raise _unsolvable(error) from None


def _unsolvable(error: Exception) -> SolveError:
    return SolveError(
        f"the least-squares step cannot be factorised ({error}); a cutoff of 0 does without it"
    )
