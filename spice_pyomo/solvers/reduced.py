"""A compiled system with its linear definitions substituted, and its exact derivatives."""

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import NO_TERMS, Functions, Terms, expand_ranges, find_definitions, join
from spice_pyomo.support import Array

_DEEPEST_LIFT = 30  # each pass settles one more level of lifts that are made of lifts


class SparseMap:
    """A sparse matrix with a fixed pattern, whose entries are linear in a vector.

    Entries are ordered by column, then row.
    """

    def __init__(
        self, row: Array, column: Array, source: Array, weight: Array, shape: tuple[int, int, int]
    ) -> None:
        key = column.astype(np.int64) * shape[0] + row
        order = np.argsort(key)
        key = key[order]
        starts = np.flatnonzero(np.diff(key, prepend=-1))
        self.column, self.row = np.divmod(key[starts], max(shape[0], 1))
        self.shape = shape[:2]
        self._map = sparse.csr_array(
            (weight[order], source[order], np.append(starts, len(key))), (len(starts), shape[2])
        )

    def entries(self, vector: Array) -> Array:
        return self._map @ vector

    def matrix(self, vector: Array) -> sparse.csc_array:
        starts = np.searchsorted(self.column, np.arange(self.shape[1] + 1))
        return sparse.csc_array((self.entries(vector), self.row, starts), self.shape)


class Reduced:
    """The rows that are not definitions, as functions of the symbols that are not defined.

    `free` marks the symbols to solve for; `substitutable` those that a definition may replace.
    `ranks`, per row and per symbol, suggest an order of elimination. Derivatives are maps of the
    `extended` symbols, which end in the slopes of the `functions`.
    """

    def __init__(
        self,
        terms: Terms,
        defines: Array,
        free: Array,
        substitutable: Array,
        functions: Functions,
        ranks: tuple[Array, Array] | None = None,
    ) -> None:
        self.size, self._row_count = len(free), len(defines) + 1  # the objective may follow
        self.levels = [(r, defines[r]) for r in find_definitions(terms, defines, substitutable)]
        kept, unknown = np.ones(len(defines), dtype=bool), free.copy()
        for rows, symbols in self.levels:
            kept[rows] = unknown[symbols] = False
        self.rows, self.unknowns = np.flatnonzero(kept), np.flatnonzero(unknown)
        self.ordered = ranks is not None and self._sort(ranks[0][kept], ranks[1][unknown])
        self.functions, self._slopes = functions, functions.slope_terms(self.size)
        self.function_rows = self.positions(self.rows)[functions.rows]
        self.take(terms)
        self.slope = self.slopes_in(self.unknowns)

    def slopes_in(self, moved: Array) -> sparse.csr_array:
        """d symbols / d `moved`, through the definitions."""
        count = len(moved)
        slope = sparse.csr_array((np.ones(count), (moved, np.arange(count))), (self.size, count))
        for (rows, symbols), matrix in zip(self.levels, self.definitions, strict=True):
            entries = np.ones(len(rows)), (symbols, np.arange(len(rows)))
            slope = slope + sparse.csr_array(entries, (self.size, len(rows))) @ (matrix @ slope)
        return slope

    def _sort(self, rows: Array, unknowns: Array) -> bool:
        """Put rows and unknowns in the order of their ranks, if those pair them one to one."""
        if rows.min(initial=0) < 0 or not np.array_equal(np.sort(rows), np.sort(unknowns)):
            return False
        self.rows = self.rows[np.argsort(rows, kind="stable")]
        self.unknowns = self.unknowns[np.argsort(unknowns, kind="stable")]
        return True

    def take(self, terms: Terms) -> None:
        self.all_terms, self.terms = terms, terms.renumbered(self.rows, self._row_count)
        lifts = self.functions.quadratic_rows
        self._lift_terms = terms.renumbered(lifts, self._row_count) if len(lifts) else NO_TERMS
        # Per level, the matrix that gives the defined symbols from the earlier ones.
        self.definitions = []
        for rows, symbols in self.levels:
            t = terms.renumbered(rows, self._row_count)
            t = t.select(t.first != symbols[t.row])
            entries = -t.coefficient, (t.row, t.first)
            self.definitions.append(sparse.csr_array(entries, (len(rows), self.size)))

    def complete(self, z: Array) -> Array:
        """Fill in the defined symbols of `z`, of shape (symbols, ...), in place."""
        for (_, symbols), matrix in zip(self.levels, self.definitions, strict=True):
            z[symbols] = matrix @ z
        return z

    def with_calls(self, z: Array) -> Array:
        """A completed copy of a starting point, in which the lifts have their values."""
        z, f = self.complete(z.copy()), self.functions
        targets = np.r_[f.targets, f.quadratic_targets]
        for _ in range(_DEEPEST_LIFT if len(targets) else 0):
            values = np.r_[f.values(z), f.quadratic_values(self._lift_terms, z)[0]]
            before = z.copy()
            z[targets] = np.where(np.isfinite(values), values, z[targets])
            if np.array_equal(self.complete(z), before):
                break
        return z

    def divisor_sign(self, z: Array) -> int:
        """The sign by which writing x / y as w y = x changes the Jacobian's determinant."""
        return int(np.sign(self.functions.quadratic_values(self._lift_terms, z)[1]).prod())

    def positions(self, rows: Array) -> Array:
        """Per original row, its place among these."""
        position = np.full(self._row_count, -1)
        position[rows] = np.arange(len(rows))
        return position

    def extended(self, z: Array) -> Array:
        return np.r_[z, self.functions.derivatives(1, z)] if len(self.function_rows) else z

    def with_slopes(self, derivatives: Terms, rows: Array) -> Terms:
        """The `derivatives` of the terms of `rows`, and those of the calls."""
        if not len(self.function_rows):
            return derivatives
        return join([derivatives, self._slopes.renumbered(rows, self._row_count)])

    def residual(self, z: Array) -> Array:
        residual = self.terms.evaluate(z, len(self.rows))
        residual[self.function_rows] -= self.functions.values(z)
        return residual

    def tolerances(self, z: Array, tolerance: float) -> Array:
        """Per row, `tolerance` or the rounding error of its terms, whichever is larger."""
        size = np.abs(z)
        for (_, symbols), matrix in zip(self.levels, self.definitions, strict=True):
            size[symbols] = abs(matrix) @ size
        scale = np.bincount(self.terms.row, np.abs(self.terms.values(size)), len(self.rows))
        return np.maximum(tolerance, 4 * np.finfo(float).eps * scale)

    def jacobian(self, derivatives: Terms, rows: int) -> SparseMap:
        """The Jacobian in the unknowns, as a map of all the symbols' values."""
        term, column, weight = self._through(derivatives.first)
        return SparseMap(
            derivatives.row[term],
            column,
            derivatives.second[term],
            derivatives.coefficient[term] * weight,
            (rows, len(self.unknowns), self.size + len(self._slopes.row)),
        )

    def hessian(self, terms: Terms, rows: int) -> SparseMap:
        """The lower triangle of the rows' weighted Hessian, as a map of the weights."""
        t = terms.select(terms.second > 0)
        t = join([t, t.swapped()])
        term, left, left_weight = self._through(t.first)
        pair, right, right_weight = self._through(t.second[term])
        lower = left[pair] >= right
        pair, right, right_weight = pair[lower], right[lower], right_weight[lower]
        weight = (t.coefficient[term] * left_weight)[pair] * right_weight
        count = len(self.unknowns)
        return SparseMap(left[pair], right, t.row[term[pair]], weight, (count, count, rows))

    def jacobian_size(self) -> int:
        """How many products the exact Jacobian sums: a bound on its entries."""
        width = np.diff(self.slope.indptr)
        return int(width[self.terms.first].sum() + width[self.terms.second].sum())

    def definition_multipliers(self, z: Array, multipliers: Array) -> Array:
        """Fill in the multipliers of the substituted rows, from stationarity in what they define.

        `multipliers` has one entry per original row and one for the objective.
        """
        d = self.with_slopes(self.all_terms.derivatives(), np.arange(self._row_count))
        z = self.extended(z)
        for rows, symbols in reversed(self.levels):
            slopes = d.coefficient * z[d.second] * multipliers[d.row]
            multipliers[rows] = -np.bincount(d.first, slopes, self.size)[symbols]
        return multipliers

    def _through(self, symbols: Array) -> tuple[Array, Array, Array]:
        """Each symbol's unknowns: its position in `symbols`, the unknown and the slope."""
        starts = self.slope.indptr
        owner, entry = expand_ranges(starts[symbols], starts[symbols + 1] - starts[symbols])
        return owner, self.slope.indices[entry], self.slope.data[entry]
