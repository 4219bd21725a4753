"""The limits at which generators stop, and the rule by which they switch.

formulations/switches.py has the equations. Arrays here have a row per sample. A bus's side is 1 at
its upper reactive limit, -1 at its lower, and 0 while it holds its voltage.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spice_pyomo.network import Stops
from spice_pyomo.support import Array

_UNLIMITED = 1e12
_PATIENCE = 3


@dataclass(frozen=True, eq=False)
class Reserve:
    """Each unit makes clip(set_point + share × level, lower, upper), with one level per island.
    What is left once all are spent falls on the island's slack unit."""

    set_point: Array
    share: Array
    lower: Array
    upper: Array
    island: Array
    slack_units: Array

    def outputs(self, change: Array) -> Array:
        """(samples, units) from the (samples, islands) change in output from the set-points."""
        level, left = np.zeros_like(change), change.copy()
        for (i, sign), (changes, levels) in self._knots.items():
            called = np.maximum(sign * change[:, i], 0)
            level[:, i] += sign * np.interp(called, changes, levels)
            left[:, i] -= sign * np.minimum(called, changes[-1])
        outputs = level.take(self.island, axis=1) * self.share
        outputs += self.set_point
        np.minimum(np.maximum(outputs, self.lower, out=outputs), self.upper, out=outputs)
        outputs[:, self.slack_units] += left
        return outputs

    def slopes(self, change: Array, spread: Array | float) -> Array:
        """Each unit's mean share in its island's change, within `spread` of `change`."""
        width = np.broadcast_to(spread, change.shape)
        low, high = self.outputs(np.array([change - width, change + width]))
        return (high - low) / (2 * width[self.island])

    @cached_property
    def _knots(self) -> dict[tuple[int, int], tuple[Array, Array]]:
        """By island and direction: the change and the level at which each unit is spent."""
        knots = {}
        for i in range(len(self.slack_units)):
            units = np.flatnonzero((self.island == i) & (self.share > 0))
            for sign, limit in ((-1, self.lower), (1, self.upper)):
                room = np.minimum(sign * (limit - self.set_point)[units], _UNLIMITED)
                order = np.argsort(room / self.share[units])
                room, share = room[order], self.share[units][order]
                still_moving = np.r_[np.cumsum(share[::-1])[::-1][1:], 0]
                changes = np.maximum.accumulate(np.cumsum(room) + room / share * still_moving)
                knots[i, sign] = np.r_[0, changes], np.r_[0, room / share]
        return knots


@dataclass(frozen=True, eq=False)
class Switches:
    """The limits, in per unit, and the pieces that the model holds: the buses' `sides`, and for
    the units `p_offset` + `p_slope` × change. Unless it `lets_go`, a bus stays at its limit."""

    lower: Array
    upper: Array
    reserve: Reserve
    stops: Stops
    lets_go: bool
    tolerance: float
    sides: Array
    p_offset: Array
    p_slope: Array
    # Where samples differ, the limits have a row for each, and some have other reserves.
    others: tuple[tuple[Array, Reserve], ...] = ()

    def due(self, wanted: Array, sides: Array) -> Array:
        """The sides that these wanted outputs call for. The way between limits leads through 0."""
        side = (wanted > self.upper + self.tolerance).view(np.int8)
        side -= wanted < self.lower - self.tolerance
        stays = ((sides > 0) & (wanted >= self.upper - self.tolerance)) | (
            (sides < 0) & (wanted <= self.lower + self.tolerance)
        )
        stays |= (self.lower >= self.upper) | (not self.lets_go)
        return side * (sides == 0) + sides * stays

    def active_shift(self, change: Array) -> Array:
        """By how much the units' true outputs exceed those of the model's lines."""
        shift = self.reserve.outputs(change)
        for samples, reserve in self.others:
            shift[samples] = reserve.outputs(change[samples])
        shift -= self.p_offset
        shift -= self.p_slope * change.take(self.reserve.island, axis=1)
        return shift


_NONE, _NO_ROWS = np.zeros(0), np.zeros(0, dtype=np.int8)
NO_SWITCHES = Switches(
    lower=_NONE,
    upper=_NONE,
    reserve=Reserve(_NONE, _NONE, _NONE, _NONE, _NO_ROWS, _NO_ROWS),
    stops=Stops(*[_NONE] * 7),
    lets_go=True,
    tolerance=0.0,
    sides=_NO_ROWS,
    p_offset=_NONE,
    p_slope=_NONE,
)


def line(sides: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The offset and slope of a bus's output in its wanted output."""
    return np.where(sides, np.where(sides > 0, upper, lower), 0.0), 1.0 * (sides == 0)


class Pivoting:
    """Block principal pivoting, with Júdice and Pires's guard against cycles.

    All buses that are due switch together, as long as that keeps lowering their number. Otherwise
    only the first does, which is Murty's rule, and ends wherever the solution is unique.
    """

    def __init__(self, samples: int) -> None:
        self._fewest = np.full(samples, np.inf)
        self._chances = np.zeros(samples, dtype=int)

    def next_sides(self, sides: Array, due: Array, samples: Array) -> Array:
        moves = due != sides
        count = moves.sum(axis=1)
        better = count < self._fewest[samples]
        self._fewest[samples[better]] = count[better]
        self._chances[samples] = np.where(better, _PATIENCE, self._chances[samples] - 1)
        singly = self._chances[samples] < 0
        moves[singly] &= moves[singly].cumsum(axis=1) == 1
        return np.where(moves, due, sides)
