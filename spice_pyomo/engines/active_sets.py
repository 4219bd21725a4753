"""Which units sit at their limits in many samples, from the linear response to their shifts.

The arguments t (wanted outputs, then changes) follow the shifts u as t = t₀ + u M. For given sides,
the shifts of the buses that differ from the nominal sides solve a small dense system. The units'
shifts depend on one number per island, which they barely move, so iteration finds them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spice_pyomo.engines.switches import Pivoting, Switches
from spice_pyomo.network import slices
from spice_pyomo.support import Array, require_memory

if TYPE_CHECKING:
    from scipy import sparse

    from spice_pyomo.solvers import Response

_MOST_PIVOTS = 200
_GROUP_NUMBERS = 100_000  # in the matrices that are solved together


def sensitivities(response: Response, readout: sparse.csr_array) -> Array:
    """M, with a row per shift and a column per argument."""
    count = response.forcing.shape[1]
    work = f"Following {count:,} generator limits"
    require_memory(24.0 * count * readout.shape[0], work, "Study the grid without that option.")
    matrix = np.empty((count, readout.shape[0]))
    for part in slices(count, 320):
        matrix[part] = (readout @ response(np.eye(count, part.stop - part.start, -part.start))).T
    return matrix


class ActiveSets:
    """The `sides` and `shifts` of some samples, a row each."""

    def __init__(self, switches: Switches, matrix: Array, count: int) -> None:
        self._switches, self._matrix, self._buses = switches, matrix, len(switches.sides)
        self._offset, self._slope = switches.line(switches.sides)
        # MATPOWER's rule starts afresh in each sample.
        self.sides = np.tile(switches.sides * switches.lets_go, (count, 1))
        self.shifts = np.zeros((count, len(matrix)))

    def follow(self, t: Array, samples: Array, *, precisely: bool) -> Array:
        """Switch until nothing is due, moving `t` along. Returns which of `samples` got there."""
        s, buses, pivoting = self._switches, self._buses, Pivoting(len(t))
        going = np.arange(len(samples))
        for _ in range(_MOST_PIVOTS):
            own = samples[going]
            t[going] = now = self.solve(t[going], own)
            sides = self.sides[own]
            due = s.due(now[:, :buses], sides)
            self.sides[own] = pivoting.next_sides(sides, due, going) if s.lets_go else due
            unsettled = (due != sides).any(axis=1)
            if precisely:
                rest = ~unsettled
                gap = s.active_shift(now[rest, buses:]) - self.shifts[own[rest], buses:]
                unsettled[rest] = np.abs(gap).max(axis=1, initial=0) > s.tolerance
            if not len(going := going[unsettled]):
                break
        settled = np.isfinite(t.sum(axis=1))
        settled[going] = False
        return settled

    def steer(self, t: Array, samples: Array, near: Array) -> Array:
        """After a step on the true equations, which are `near` their solution in some samples.

        Returns the samples whose sides are right if this was the last step. A bus that cannot let
        go must not switch on a guess, so then the others wait.
        """
        if self._switches.lets_go:
            return self.follow(t, samples, precisely=False)
        t, sides = self.solve(t, samples), self.sides[samples]
        due = self._switches.due(t[:, : self._buses], sides)
        moved = near & (due != sides).any(axis=1)
        self.sides[samples[moved]] = due[moved]
        self.solve(t[moved], samples[moved])
        return near & ~moved

    def solve(self, t: Array, samples: Array) -> Array:
        """Set the shifts for the present sides, and return the arguments that follow."""
        s, buses, matrix = self._switches, self._buses, self._matrix
        shifts = self.shifts[samples]
        active = s.active_shift(t[:, buses:])
        t = t + (active - shifts[:, buses:]) @ matrix[buses:]
        shifts[:, buses:] = active

        # u = Δoffset + Δslope × t. Where Δslope = d = ±1, a step δ solves (d − M) δ = d × gap.
        offset, slope = s.line(self.sides[samples])
        turn = slope - self._slope
        gap = offset - self._offset + turn * t[:, :buses] - shifts[:, :buses]
        used = np.flatnonzero((gap != 0).any(axis=0) | turn.any(axis=0))
        turn, gap, rows = turn[:, used], gap[:, used], matrix[used]
        step = np.where(turn, 0.0, gap)
        step += _solve_marked(rows[:, used], turn, turn * gap + step @ rows[:, used])
        shifts[:, used] += step
        self.shifts[samples] = shifts
        return t + step @ rows


def _solve_marked(matrix: Array, diagonal: Array, right: Array) -> Array:
    """For each row: x (diag(diagonal) − matrix) = right, among the places where diagonal ≠ 0.

    Systems of like size are padded to one size, with a spare place, and solved together.
    """
    places, sizes = len(matrix), np.count_nonzero(diagonal, axis=1)
    padded = np.pad(-matrix.T, (0, 1)).ravel()
    right, spare = (
        np.pad(right, ((0, 0), (0, 1))),
        np.pad(diagonal, ((0, 0), (0, 1)), constant_values=1),
    )
    marked = np.sort(np.where(diagonal, np.arange(places), places), axis=1)
    order, solution = (
        np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)],
        np.zeros_like(right),
    )
    while len(order):
        size = sizes[order[0]]
        group, order = np.split(order, [max(1, _GROUP_NUMBERS // size**2)])
        index = marked[group, :size]
        at = group[:, None], index
        systems = padded.take(index[:, :, None] * (places + 1) + index[:, None, :])
        systems.reshape(len(group), -1)[:, :: size + 1] += spare[at]
        try:
            solution[at] = np.linalg.solve(systems, right[at][:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            solution[at] = np.nan
    return solution[:, :places]
