"""Systems that each differ from one linearised system in a few rows.

Each such row has a given symbol u that is subtracted from it, and a change of the row is the demand
that u = g(z). The Jacobian then differs by a matrix of low rank, so a step needs only the one
factorisation, and a small dense system for the step in u.
"""

from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import Terms, expand_ranges, join
from spice_pyomo.solvers.newton import Linearised
from spice_pyomo.support import Array


class Changes:
    """Each of the `changes` has terms to add to the system, and `symbols` has the u of each row.

    Their rows are numbered through: `owner` is each one's change, `slopes` its dg / d unknowns, and
    `forcing` its d residuals / du.
    """

    def __init__(self, at: Linearised, changes: list[Terms], symbols: Array) -> None:
        e = self.equations = at.equations
        t = join(changes)
        owners = np.repeat(np.arange(len(changes)), [len(terms.row) for terms in changes])
        keys, row = np.unique(owners * len(symbols) + t.row, return_inverse=True)
        self.owner, self.symbols = keys // len(symbols), symbols[keys % len(symbols)]
        self.terms = Terms(row, t.first, t.second, -t.coefficient)
        d = self.terms.derivatives()
        entries = d.coefficient * at.point[d.second], (d.row, d.first)
        self.slopes = sparse.csr_array(sparse.csr_array(entries, (len(keys), e.size)) @ e.slope)
        own, place = np.unique(self.symbols, return_inverse=True)
        self.forcing = sparse.csc_array(at.whole_jacobian @ e.slopes_in(own))[:, place]
        self.use_definitions = any(np.isin([t.first, t.second], each).any() for _, each in e.levels)


class Lanes:
    """The changes in the columns of one table, of which column i has the change `of[i]`."""

    def __init__(self, changes: Changes, of: Array) -> None:
        e, t = changes.equations, changes.terms
        self._lane, self._row = np.nonzero(of[:, None] == changes.owner)
        self._symbols, self._evaluate = changes.symbols[self._row], e.evaluate
        self._use_definitions = changes.use_definitions

        def entries(starts: Array, indices: Array, data: Array) -> tuple[Array, Any, Array]:
            slot, entry = expand_ranges(starts[self._row], np.diff(starts)[self._row])
            return slot, (indices[entry], self._lane[slot]), data[entry]

        t = t.select(np.argsort(t.row, kind="stable"))
        starts = np.searchsorted(t.row, np.arange(len(changes.owner) + 1))
        self._terms = entries(starts, t.first, t.coefficient)
        self._seconds = entries(starts, t.second, t.coefficient)[1]
        slopes, forcing = changes.slopes, changes.forcing
        self._slopes = entries(slopes.indptr, e.steps.start + slopes.indices, slopes.data)
        self._forcing = entries(forcing.indptr, e.residuals.start + forcing.indices, forcing.data)

    def write(self, table: Array) -> None:
        """u = g(z)"""
        if self._use_definitions:
            self._evaluate(table)
        slot, first, coefficient = self._terms
        values = coefficient * table[first] * table[self._seconds]
        table[self._symbols, self._lane] = np.bincount(slot, values, len(self._row))

    def foresee(self, table: Array, moves: Array) -> None:
        """Write how far the table's steps would move each g into the (lanes, rows) `moves`."""
        slot, steps, slope = self._slopes
        moves[self._lane, self._row] = -np.bincount(slot, slope * table[steps], len(self._row))

    def force(self, table: Array, moves: Array) -> None:
        """Add the linear effect of these moves in u to the residuals. Their true effect would bring
        in the error of the old Jacobian, times the admittance of a stiff branch."""
        slot, residuals, slope = self._forcing
        np.add.at(table, residuals, slope * moves[self._lane, self._row][slot])
