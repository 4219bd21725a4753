"""One square system solved at many inputs, with one factorisation."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from spice_pyomo.errors import SolveError
from spice_pyomo.solvers.changes import Changes, Lanes
from spice_pyomo.solvers.kernels import LANES
from spice_pyomo.solvers.newton import Linearised, determinant_sign
from spice_pyomo.solvers.programs import Program, assign, sequence
from spice_pyomo.support import Array

_MOST_CHORD_STEPS = 60
_MOST_STEERED_STEPS, _TELLING_STEPS = 150, 4
_NEAR, _DIVERGED = 1e3, 1e13  # in tolerances
_FOLD = 32  # reducing long rows first is several times faster than reducing 16 narrow columns
WAYS = ((1,), (0.5, 0.8, 0.95, 1))
Steer = Callable[[Array, Array, Array], tuple[Array, Array]]


class BatchSolver:
    """Chord steps on 16 samples at a time; a sample that stalls gets full Newton steps.

    A sample stops moving once it has converged, so its result does not depend on its neighbours.
    """

    def __init__(self, linearised: Linearised, tolerance: float) -> None:
        self.linearised, self.tolerance = linearised, tolerance
        e = self.equations = linearised.equations
        self._tolerances = e.tolerances(linearised.point, tolerance)
        self._weights = np.repeat(1 / self._tolerances[:, None], LANES, axis=1)
        self._moving = e.steps.stop  # a row of ones and zeros, by which steps are multiplied
        # Per symbol that is an unknown, the table's row for its step.
        self._step_rows = np.zeros(e.size, dtype=int)
        self._step_rows[e.unknowns] = np.r_[e.steps]
        self._advance = self._turning_step()
        self._forcings: dict[bytes, tuple[Array, sparse.csr_array]] = {}

    def _turning_step(self) -> Program:
        """unknowns −= moving × steps, but for phasors V ← V (1 − a) exp(−jb), to second order, with
        a + jb = step / V₀. Then the Jacobian at V₀ still serves once all of them have turned."""
        e = self.equations
        step_of = self._step_rows
        (x, y), (dx, dy) = e.phasors, step_of[e.phasors]
        inverse = 1 / (self.linearised.point[x] + 1j * self.linearised.point[y])
        others, on = np.setdiff1d(e.unknowns, e.phasors), self._moving
        # The steps' rows are reused once they have been read.
        a = f = on + 1 + np.arange(len(x))
        b, g, new_x = dy, dx, dy
        return sequence(
            assign(others, (1, others, 0), (-1, step_of[others], on)),
            assign(a, (inverse.real, dx, on), (-inverse.imag, dy, on)),
            assign(b, (inverse.imag, dx, on), (inverse.real, dy, on)),
            assign(g, (-1, b, 0), (1, a, b)),  # V ← V (1 + f + jg)
            assign(f, (-1, a, 0), (-0.5, b, b)),
            assign(new_x, (1, x, 0), (1, x, f), (-1, y, g)),
            assign(y, (1, y, 0), (1, y, f), (1, x, g)),
            assign(x, (1, new_x, 0)),
        )

    def solve(self, given: Array, wanted: Array) -> tuple[Array, Array]:
        """Solve with symbols 1, 2, ... set to the columns of `given`, which is (inputs, M).

        Returns the symbols `wanted`, as (wanted, M) with NaN where there is no solution, and
        which samples converged.
        """
        e, count = self.equations, given.shape[1]
        values, converged = np.empty((len(wanted), count)), np.empty(count, dtype=bool)
        table, scratch = self._table(), self._scratch()
        for first in range(0, count, LANES):
            span = slice(first, min(first + LANES, count))
            used = span.stop - first
            solved = self._chord(self._start(table, given[:, span]), scratch)[:used]
            for lane in np.flatnonzero(~solved):
                table[: e.size, lane] = self._newton(given[:, first + lane], WAYS)
                solved[lane] = np.isfinite(table[0, lane])
            values[:, span], converged[span] = table[wanted, :used], solved
        return values, converged

    @np.errstate(all="ignore")
    def steered(
        self,
        given: Array,
        wanted: Array,
        read: Array,
        written: Array,
        steer: Steer,
        changed: tuple[Changes, Array] | None = None,
    ) -> tuple[Array, Array]:
        """As `solve`, by chord steps alone, with the symbols `written` set anew for each step.

        `steer` takes the (samples, read) unknowns that the step would lead to, those samples'
        numbers, and which are near a solution. It returns their (samples, written), and which of
        them may end. `changed` has changes of the equations, and each sample's. Then both arrays
        begin with a column for each of their rows: the step in g, and the step in u.
        """
        count, scratch = given.shape[1], self._scratch()
        spans = [slice(first, first + LANES) for first in range(0, count, LANES)]
        tables = [self._start(self._table(), given[:, span]) for span in spans]
        lanes = [changed and Lanes(changed[0], changed[1][span]) for span in spans]
        rank = len(changed[0].owner) if changed else 0
        going = np.arange(len(spans) * LANES) < count
        error, may_end, done = np.zeros(len(going)), np.zeros_like(going), np.zeros_like(going)
        seen, set_to = (np.zeros((len(going), rank + len(each))) for each in (read, written))
        steps, (forced, forcing) = self._step_rows[read], self._forcing(written)
        for step in range(_MOST_STEERED_STEPS):
            for span, table, own in zip(spans, tables, lanes, strict=True):
                if not going[span].any():
                    continue
                if step and len(written):
                    new = set_to[span, rank:].T
                    table[forced] += forcing @ (new - table[written])
                    table[written] = new
                if step and own:
                    own.force(table, set_to[span])
                if step:
                    self._step(table, going[span])
                if own:
                    own.write(table)
                error[span] = self._errors(table, scratch)
                done[span] |= going[span] & may_end[span] & (error[span] <= 1)
                going[span] &= ~done[span] & (error[span] < _DIVERGED)
                if going[span].any():
                    self.linearised.solve.run(table)
                    seen[span, rank:] = (table[read] - table[steps]).T
                    if own:
                        own.foresee(table, seen[span])
            if not len(left := np.flatnonzero(going)):
                break
            set_to[left], may_end[left] = steer(seen[left], left, error[left] < _NEAR)
        values = np.empty((len(wanted), len(going)))
        for span, table in zip(spans, tables, strict=True):
            values[:, span] = table.take(wanted, axis=0)
        return values[:, :count], done[:count]

    def _forcing(self, symbols: Array) -> tuple[Array, sparse.csr_array]:
        """The table's rows for the residuals that these given symbols move, and their slopes."""
        if (key := symbols.tobytes()) not in self._forcings:
            slopes = self.linearised.whole_jacobian @ self.equations.slopes_in(symbols)
            rows = np.flatnonzero(np.diff((slopes := sparse.csr_array(slopes)).indptr))
            self._forcings[key] = self.equations.residuals.start + rows, slopes[rows]
        return self._forcings[key]

    @np.errstate(all="ignore")
    def undefined(self, given: Array) -> Array:
        """Per sample, the first component whose function leaves its domain on the way, or ""."""
        found, table = np.full(given.shape[1], "", dtype=object), self._table()
        for first in range(0, len(found), LANES):
            own = found[first : first + LANES]
            self._start(table, given[:, first : first + LANES])
            for _ in range(_TELLING_STEPS):
                self.equations.evaluate(table)
                owners = self.equations.functions.undefined(
                    table[: self.equations.size, : len(own)]
                )
                own[own == ""] = owners[own == ""]
                self._step(table, np.ones(LANES))
        return found

    def _table(self) -> Array:
        return self.equations.table(LANES, spare_rows=1 + self.equations.phasors.shape[1])

    def _scratch(self) -> Array:
        return np.zeros((-(-self.equations.count // _FOLD) * _FOLD, LANES))

    def _start(self, table: Array, given: Array) -> Array:
        table[: self.equations.size] = self.linearised.point[:, None]
        table[1 : 1 + len(given), : given.shape[1]] = given
        return table

    def _errors(self, table: Array, scratch: Array) -> Array:
        """Each lane's largest residual, in tolerances."""
        self.equations.evaluate(table)
        np.multiply(
            table[self.equations.residuals], self._weights, out=scratch[: len(self._weights)]
        )
        np.abs(scratch, out=scratch)
        return scratch.reshape(-1, _FOLD * LANES).max(0).reshape(_FOLD, LANES).max(0)

    def _step(self, table: Array, moving: Array) -> None:
        table[self._moving] = moving
        self.linearised.solve.run(table)
        self._advance.run(table)

    @np.errstate(all="ignore")
    def _chord(self, table: Array, scratch: Array) -> Array:
        least = np.full(LANES, np.inf)
        for _ in range(_MOST_CHORD_STEPS):
            error = self._errors(table, scratch)
            moving = (error > 1) & (error < 100 * least)
            if not moving.any():
                break
            least = np.minimum(least, error)
            self._step(table, moving)
        return error <= 1

    def follow(self, given: Array) -> Array:
        """The symbols at one sample, reached in short stages. NaN if that fails."""
        return self._newton(given, WAYS[-1:])

    def _newton(self, given: Array, ways: Sequence[Sequence[float]]) -> Array:
        """Damped Newton steps along each of the ways to a sample in turn, until one arrives.

        The Jacobian's determinant changes sign at a fold, and so tells the branch of solutions
        that the linearisation's point is on from the one beyond.
        """
        e, inputs = self.equations, slice(1, 1 + len(given))
        origin = self.linearised.point
        for way in ways:
            z = origin.copy()
            try:
                for share in way:
                    z[inputs] = (
                        given if share == 1 else origin[inputs] + share * (given - origin[inputs])
                    )
                    z = e.solve(z, self.tolerance).values
                if determinant_sign(e.factorise(z)) * e.divisor_sign(z) == self._sign:
                    return z
            except SolveError:
                continue
        return np.full(e.size, np.nan)

    @cached_property
    def _sign(self) -> int:
        at = self.linearised
        return determinant_sign(at.lu) * self.equations.divisor_sign(at.point)
