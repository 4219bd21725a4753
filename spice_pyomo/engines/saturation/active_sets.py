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
from spice_pyomo.engines.saturation.pivoted import Pivoted
from spice_pyomo.quantities import slices
from spice_pyomo.support import Array, require_memory

if TYPE_CHECKING:
    from scipy import sparse

    from spice_pyomo.solvers import Response

_MOST_PIVOTS = 100
_AXES = 12  # of the inputs, along which samples are sorted


def sensitivities(response: Response, readout: sparse.csr_array) -> Array:
    """M, with a row per shift and a column per argument."""
    count = response.forcing.shape[1]
    work = f"Following {count:,} generator limits"
    require_memory(24.0 * count * readout.shape[0], work, "Study the grid without that option.")
    matrix = np.empty((count, readout.shape[0]))
    for part in slices(count, 320):
        matrix[part] = (readout @ response(np.eye(count, part.stop - part.start, -part.start))).T
    return matrix


def alike(inputs: Array, slopes: Array, size: int) -> Array:
    """An order of the samples in which each run of `size` tends to switch the same buses, which
    makes their systems small. `slopes` has the (arguments, inputs) first-order effects."""
    directions = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    _, weights, axes = np.linalg.svd(directions, full_matrices=False)
    scores = inputs @ (axes[:_AXES].T * weights[:_AXES])

    def halved(group: Array) -> Array:
        if len(group) <= size or not scores.size:
            return group
        own = scores[group]
        group = group[np.argsort(own[:, own.var(axis=0).argmax()])]
        half = size * (-(-len(group) // size) // 2)
        return np.r_[halved(group[:half]), halved(group[half:])]

    return halved(np.arange(len(inputs)))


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
        self._pivoted = Pivoted(matrix[: self._buses])
        self._offset, self._slope = line(switches.sides, switches.lower, switches.upper)
        # MATPOWER's rule starts afresh in each sample.
        self.sides = np.tile(switches.sides * switches.lets_go, (count, 1))
        self.shifts = np.zeros((count, len(matrix)))

    def follow(
        self, t: Array, samples: Array, *, precisely: bool, pivots: int = _MOST_PIVOTS
    ) -> Array:
        """Switch until nothing is due, moving `t` along. Returns which of `samples` got there.

        Unless `precisely`, the units' shifts are set once, before the buses move them a little.
        """
        s, buses, pivoting = self._switches, self._buses, Pivoting(len(t))
        going, now = np.arange(len(samples)), t
        self._set_units(now, samples)
        for _ in range(pivots):
            own = samples[going]
            self._set_buses(now, own)
            sides = self.sides[own]
            due = self._of(own).due(now[:, :buses], sides)
            self.sides[own] = pivoting.next_sides(sides, due, going) if s.lets_go else due
            unsettled = (due != sides).any(axis=1)
            if precisely:
                unsettled |= self._set_units(now, own)
            if now is not t:
                t[going] = now
            if not unsettled.any():
                return np.isfinite(t.sum(axis=1))
            if not unsettled.all():
                going, now = going[unsettled], now[unsettled]
        return np.isfinite(t.sum(axis=1)) & ~np.isin(np.arange(len(t)), going)

    def steer(self, t: Array, samples: Array, near: Array, pivots: int = 0) -> Array:
        """After a step on the true equations, which are `near` their solution in some samples.

        Returns the samples whose sides are right if this was the last step. A bus that cannot let
        go must not switch on a guess, so then the others wait. With a number of `pivots`, a
        sample that needs more goes on with them after the next step.
        """
        if self._switches.lets_go:
            settled = self.follow(t, samples, precisely=False, pivots=pivots or _MOST_PIVOTS)
            if not pivots:
                self.shifts[samples[~settled]] = np.nan  # which ends their steps
            return near & settled & ~self._unit_gaps(t, samples)[1] if near.any() else near
        self._set_buses(t, samples)
        sides = self.sides[samples]
        due = self._of(samples).due(t[:, : self._buses], sides)
        moved = near & (due != sides).any(axis=1)
        self.sides[samples[moved]] = due[moved]
        self._set_buses(t[moved], samples[moved])
        return near & ~moved

    def _unit_gaps(self, t: Array, samples: Array) -> tuple[Array, Array]:
        """What the units' shifts lack, and the samples in which that matters."""
        gaps = self._of(samples).active_shift(t[:, self._buses :])
        gaps -= self.shifts[samples, self._buses :]
        return gaps, np.abs(gaps).max(axis=1, initial=0) > self._switches.tolerance

    def _set_units(self, t: Array, samples: Array) -> Array:
        """Set their shifts, and move `t` along. Returns the samples in which they changed."""
        gaps, changed = self._unit_gaps(t, samples)
        rows = slice(None) if changed.all() else changed
        t[rows] += gaps[rows] @ self._matrix[self._buses :]
        self.shifts[samples[rows], self._buses :] += gaps[rows]
        return changed

    def _set_buses(self, t: Array, samples: Array) -> None:
        """Set their shifts for the present sides, and move `t` along."""
        s, buses = self._of(samples), self._buses
        sides, wanted = self.sides[samples], t[:, :buses]
        gap = np.where(sides, np.where(sides > 0, s.upper, s.lower), wanted)
        gap -= self._offset + self._slope * wanted
        gap -= self.shifts[samples, :buses]
        # The turn is the change in the slope of a bus's output, by which its shift follows t.
        turn = (sides == 0) - self._slope.astype(np.int8)
        try:
            move = self._pivoted.moves(turn, gap)
        except np.linalg.LinAlgError:
            move = np.full_like(t, np.nan)
        gap += turn * move[:, :buses]
        self.shifts[samples, :buses] += gap
        t += move
