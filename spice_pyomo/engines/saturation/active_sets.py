"""Which units sit at their limits in many samples, from the linear response to their shifts.

The arguments t (wanted outputs, then changes) follow the shifts u as t = t₀ + u M. For given sides,
the shifts of the buses that differ from the nominal sides solve a small dense system. The units'
shifts depend on one number per island, which they barely move, so iteration finds them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from spice_pyomo.engines.model.switches import Pivoting, Switches, line
from spice_pyomo.quantities import slices
from spice_pyomo.support import Array, require_memory

if TYPE_CHECKING:
    from scipy import sparse

    from spice_pyomo.solvers import Response

_MOST_PIVOTS = 100
_GROUP_NUMBERS = 50_000  # in the matrices that are solved together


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
    """The `sides` and `shifts` of some samples, a row each. If their limits are not those of
    `switches`, then `varied` gives them, from the samples' numbers."""

    def __init__(
        self,
        switches: Switches,
        matrix: Array,
        count: int,
        varied: Callable[[Array], Switches] | None = None,
    ) -> None:
        self._of = varied or (lambda samples: switches)
        self._switches, self._matrix, self._buses = switches, matrix, len(switches.sides)
        self._offset, self._slope = line(switches.sides, switches.lower, switches.upper)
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
            due = self._of(own).due(now[:, :buses], sides)
            self.sides[own] = pivoting.next_sides(sides, due, going) if s.lets_go else due
            unsettled = (due != sides).any(axis=1)
            if precisely:
                unsettled[~unsettled] = ~self._units_fit(now[~unsettled], own[~unsettled])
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
            settled = self.follow(t, samples, precisely=False)
            self.shifts[samples[~settled]] = np.nan  # which ends their steps
            return settled & self._units_fit(t, samples)
        t, sides = self.solve(t, samples), self.sides[samples]
        due = self._of(samples).due(t[:, : self._buses], sides)
        moved = near & (due != sides).any(axis=1)
        self.sides[samples[moved]] = due[moved]
        self.solve(t[moved], samples[moved])
        return near & ~moved

    def _units_fit(self, t: Array, samples: Array) -> Array:
        gap = (
            self._of(samples).active_shift(t[:, self._buses :])
            - self.shifts[samples, self._buses :]
        )
        return np.abs(gap).max(axis=1, initial=0) <= self._switches.tolerance

    def solve(self, t: Array, samples: Array) -> Array:
        """Set the shifts for the present sides, and return the arguments that follow."""
        s, buses, matrix = self._of(samples), self._buses, self._matrix
        if len(s.p_slope):
            active = s.active_shift(t[:, buses:])
            t = t + (active - self.shifts[samples, buses:]) @ matrix[buses:]
            self.shifts[samples, buses:] = active

        sides, shifts = self.sides[samples], self.shifts[samples, :buses]
        moved = (sides != s.sides) | (shifts != 0)
        if s is not self._switches:
            moved |= line(sides, s.lower, s.upper)[0] != self._offset
        used = np.flatnonzero(moved.any(axis=0))
        if not len(used):
            return t
        # A shift is Δoffset + turn × t, where the turn is the change in slope: -1, 0 or 1.
        offset, slope = line(sides[:, used], s.lower[..., used], s.upper[..., used])
        turn, rows = slope - self._slope[used], matrix[used]
        gap = offset - self._offset[used] + turn * t[:, used] - shifts[:, used]
        try:
            step = _steps(rows[:, used], turn, gap)
        except np.linalg.LinAlgError:
            step = np.full_like(gap, np.nan)
        shifts[:, used] += step
        self.shifts[samples, :buses] = shifts
        return t + step @ rows


def _steps(matrix: Array, turn: Array, gap: Array) -> Array:
    """For each row, the δ with δ = gap + turn × (δ M).

    One inverse serves the turns that most rows have. By Woodbury's identity, each row is then left
    with a system only as large as its number of other turns.
    """
    usual = np.rint(turn.mean(axis=0))
    own = np.flatnonzero(usual)
    # (1 − M diag(usual))⁻¹ is 1, plus `spread` in the columns `own`.
    turned = matrix[:, own] * usual[own]
    spread = turned @ np.linalg.inv(np.eye(len(own)) - turned[own])
    pivoted = matrix + spread @ matrix[own]
    steps = gap + _solve_marked(pivoted, turn - usual, gap @ pivoted)
    steps[:, own] += steps @ spread
    return steps


def _solve_marked(matrix: Array, diagonal: Array, right: Array) -> Array:
    """For each row: x (diag(diagonal) − matrix) = right, among the places where diagonal ≠ 0.

    Systems of like size are padded to one size, with a spare place, and solved together.
    """
    places, sizes = len(matrix), np.count_nonzero(diagonal, axis=1)
    padded, spare = np.zeros((places + 1, places + 1)), np.ones((len(right), 1))
    padded[:-1, :-1] = -matrix.T
    marked = np.sort(np.where(diagonal, np.arange(places), places), axis=1)
    right, diagonal = np.hstack([right, spare]), np.hstack([diagonal, spare])
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    solution = np.zeros_like(right)
    while len(order):
        size = sizes[order[0]]
        group, order = np.split(order, [max(1, _GROUP_NUMBERS // size**2)])
        index = marked[group, :size]
        at = group[:, None], index
        systems = padded.take(index[:, :, None] * (places + 1) + index[:, None, :])
        systems.reshape(len(group), -1)[:, :: size + 1] += diagonal[at]
        solution[at] = np.linalg.solve(systems, right[at][:, :, None])[:, :, 0]
    return solution[:, :places]
