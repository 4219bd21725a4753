"""One square system solved at many inputs, with one factorisation."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spice_pyomo.errors import SolveError
from spice_pyomo.solvers.kernels import LANES
from spice_pyomo.solvers.newton import Linearised, determinant_sign
from spice_pyomo.solvers.programs import Program, assign, sequence
from spice_pyomo.support import Array

_MOST_CHORD_STEPS = 60
_WAYS = ((1,), (0.5, 0.8, 0.95, 1))


class BatchSolver:
    """Chord steps on 16 samples at a time; a sample that stalls gets full Newton steps.

    A sample stops moving once it has converged, so its result does not depend on its neighbours.
    """

    def __init__(self, linearised: Linearised, tolerance: float) -> None:
        self.linearised, self.tolerance = linearised, tolerance
        e = self.equations = linearised.equations
        self._evaluate = e.evaluate
        self._tolerances = e.tolerances(linearised.point, tolerance)
        self._moving = e.steps.stop  # a row of ones and zeros, by which steps are multiplied
        self._advance = self._turning_step()

    def _turning_step(self) -> Program:
        """unknowns −= moving × steps, but for phasors V ← V (1 − a) exp(−jb), to second order, with
        a + jb = step / V₀. Then the Jacobian at V₀ still serves once all of them have turned."""
        e = self.equations
        step_of = np.zeros(e.size, dtype=int)
        step_of[e.unknowns] = np.r_[e.steps]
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

    def solve(self, given: Array, wanted: Array, start: Array | None = None) -> tuple[Array, Array]:
        """Solve with symbols 1, 2, ... set to the columns of `given`, which is (inputs, M).

        Returns the symbols `wanted`, as (wanted, M) with NaN where there is no solution, and
        which samples converged. `start` is (symbols, M); the default is the linearisation's point.
        """
        e = self.equations
        count = given.shape[1]
        values = np.empty((len(wanted), count))
        converged = np.empty(count, dtype=bool)
        table = e.table(LANES, spare_rows=1 + e.phasors.shape[1])
        for first in range(0, count, LANES):
            span = slice(first, min(first + LANES, count))
            used = span.stop - first
            table[: e.size] = self.linearised.point[:, None]
            if start is not None:
                table[: e.size, :used] = start[:, span]
            table[1 : 1 + len(given), :used] = given[:, span]
            solved = self._chord(table)[:used]
            for lane in np.flatnonzero(~solved):
                table[: e.size, lane] = self._newton(given[:, first + lane], _WAYS)
                solved[lane] = np.isfinite(table[0, lane])
            values[:, span], converged[span] = table[wanted, :used], solved
        return values, converged

    def _chord(self, table: Array) -> Array:
        residuals = table[self.equations.residuals]
        # Reducing long rows first is several times faster than reducing 16 narrow columns.
        fold = 32
        scaled = np.zeros((-(-len(residuals) // fold) * fold, LANES))
        weights = np.repeat(1 / self._tolerances[:, None], LANES, axis=1)
        least = np.full(LANES, np.inf)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_CHORD_STEPS):
                self._evaluate.run(table)
                np.multiply(residuals, weights, out=scaled[: len(residuals)])
                np.abs(scaled, out=scaled)
                error = scaled.reshape(-1, fold * LANES).max(0).reshape(fold, LANES).max(0)
                moving = (error > 1) & (error < 100 * least)
                if not moving.any():
                    break
                least = np.minimum(least, error)
                table[self._moving] = moving
                self.linearised.solve.run(table)
                self._advance.run(table)
        return error <= 1

    def follow(self, given: Array) -> Array:
        """The symbols at one sample, reached in short stages. NaN if that fails."""
        return self._newton(given, _WAYS[-1:])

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
                if determinant_sign(e.factorise(z)) == self._sign:
                    return z
            except SolveError:
                continue
        return np.full(e.size, np.nan)

    @cached_property
    def _sign(self) -> int:
        return determinant_sign(self.linearised.lu)
