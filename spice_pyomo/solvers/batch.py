"""One square system solved at many inputs, with one factorisation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spice_pyomo.errors import SolveError
from spice_pyomo.solvers.changes import Changes, Lanes
from spice_pyomo.solvers.kernels import LANES
from spice_pyomo.solvers.newton import Linearised, determinant_sign
from spice_pyomo.solvers.programs import Program, assign, linear_terms, sequence, workspace
from spice_pyomo.support import Array

_MOST_CHORD_STEPS = 60
_MOST_STEERED_STEPS, _TELLING_STEPS = 150, 4
_NEAR, _DIVERGED = 1e3, 1e13  # in tolerances
_FOLD = 32  # reducing long rows first is several times faster than reducing 16 narrow columns
WAYS = ((1,), (0.5, 0.8, 0.95, 1))
Steer = Callable[[Array, Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class _Steering:
    """A step that first gives some symbols the values in the rows `set_to`, and a program that
    writes into the rows `seen` where the next step would take some others. Each is one call, since
    threads lose time whenever they pass on the interpreter lock."""

    set_to: slice
    seen: slice
    step: Program
    foresee: Program


class BatchSolver:
    """Chord steps on 16 samples at a time; a sample that stalls gets full Newton steps.

    A sample stops moving once it has converged, so its result does not depend on its neighbours.
    """

    def __init__(self, linearised: Linearised, tolerance: float) -> None:
        self.linearised, self.tolerance = linearised, tolerance
        e = self.equations = linearised.equations
        # After the steps, a table has rows that fill up the last fold, and then a row of ones and
        # zeros by which steps are multiplied.
        self._squares = slice(e.steps.start, e.steps.start + -(-e.count // _FOLD) * _FOLD)
        self._moving = self._squares.stop
        self._rows = self._moving + 1
        weights, residuals = e.tolerances(linearised.point, tolerance) ** -2.0, np.r_[e.residuals]
        self._square = sequence(assign(np.r_[e.steps], (weights, residuals, residuals)))
        # Per symbol that is an unknown, the table's row for its step.
        self._step_rows = np.zeros(e.size, dtype=int)
        self._step_rows[e.unknowns] = np.r_[e.steps]
        self._advance = self._turning_step()
        self._steerings: dict[tuple[bytes, bytes], _Steering] = {}

    def _turning_step(self) -> Program:
        """unknowns −= moving × steps, but for phasors V ← V (1 − a) exp(−jb), to second order, with
        a + jb = step / V₀. Then the Jacobian at V₀ still serves once all of them have turned."""
        e = self.equations
        step_of = self._step_rows
        (x, y), (dx, dy) = e.phasors, step_of[e.phasors]
        inverse = 1 / (self.linearised.point[x] + 1j * self.linearised.point[y])
        others, on = np.setdiff1d(e.unknowns, e.phasors), self._moving
        # The residuals' and the steps' rows are reused once they have been read.
        a = f = e.residuals.start + np.arange(len(x))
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
        table = self._table()
        for first in range(0, count, LANES):
            span = slice(first, min(first + LANES, count))
            used = span.stop - first
            solved = self._chord(self._start(table, given[:, span]))[:used]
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
        count, steering = given.shape[1], self._steering(read, written)
        spans = [slice(first, first + LANES) for first in range(0, count, LANES)]
        tables = [self._start(self._table(steering.seen.stop), given[:, span]) for span in spans]
        lanes = [changed and Lanes(changed[0], changed[1][span]) for span in spans]
        rank = len(changed[0].owner) if changed else 0
        going = np.arange(len(spans) * LANES) < count
        error, may_end, done = np.zeros(len(going)), np.zeros_like(going), np.zeros_like(going)
        seen, set_to = (np.zeros((len(going), rank + len(each))) for each in (read, written))
        for step in range(_MOST_STEERED_STEPS):
            for span, table, own in zip(spans, tables, lanes, strict=True):
                if not going[span].any():
                    continue
                if step and own:
                    own.force(table, set_to[span])
                if step:
                    table[steering.set_to], table[self._moving] = set_to[span, rank:].T, going[span]
                    steering.step.run(table)
                if own:
                    own.write(table)
                error[span] = self._errors(table)
                done[span] |= going[span] & may_end[span] & (error[span] <= 1)
                going[span] &= ~done[span] & (error[span] < _DIVERGED)
                if going[span].any():
                    steering.foresee.run(table)
                    seen[span, rank:] = table[steering.seen].T
                    if own:
                        own.foresee(table, seen[span])
            if not len(left := np.flatnonzero(going)):
                break
            set_to[left], may_end[left] = steer(seen[left], left, error[left] < _NEAR)
        values = np.empty((len(wanted), len(going)))
        for span, table in zip(spans, tables, strict=True):
            values[:, span] = table.take(wanted, axis=0)
        return values[:, :count], done[:count]

    def _steering(self, read: Array, written: Array) -> _Steering:
        if (key := (read.tobytes(), written.tobytes())) not in self._steerings:
            e, solve = self.equations, self.linearised.solve.part
            set_to = slice(self._rows, self._rows + len(written))
            seen = slice(set_to.stop, set_to.stop + len(read))
            slopes = sparse.csr_array(self.linearised.whole_jacobian @ e.slopes_in(written))
            moved = np.flatnonzero(np.diff(slopes.indptr))
            rows, slopes, new = e.residuals.start + moved, slopes[moved], np.r_[set_to]
            forcing = sparse.hstack([sparse.eye_array(len(rows)), slopes, -slopes])
            force = rows, linear_terms(forcing, np.r_[rows, new, written])
            after = assign(np.r_[seen], (1, read, 0), (-1, self._step_rows[read], 0))
            step = sequence(force, assign(written, (1, new, 0)), solve, self._advance.part)
            self._steerings[key] = _Steering(set_to, seen, step, sequence(solve, after))
        return self._steerings[key]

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

    def _table(self, rows: int = 0) -> Array:
        return workspace(rows or self._rows, LANES)

    def _start(self, table: Array, given: Array) -> Array:
        table[: self.equations.size] = self.linearised.point[:, None]
        table[1 : 1 + len(given), : given.shape[1]] = given
        return table

    def _errors(self, table: Array) -> Array:
        """Each lane's largest residual, in tolerances. It overwrites the steps."""
        self.equations.evaluate(table)
        self._square.run(table)
        folded = table[self._squares].reshape(-1, _FOLD * LANES).max(0)
        return np.sqrt(folded.reshape(_FOLD, LANES).max(0))

    def _step(self, table: Array, moving: Array) -> None:
        table[self._moving] = moving
        self.linearised.solve.run(table)
        self._advance.run(table)

    @np.errstate(all="ignore")
    def _chord(self, table: Array) -> Array:
        least = np.full(LANES, np.inf)
        for _ in range(_MOST_CHORD_STEPS):
            error = self._errors(table)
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
