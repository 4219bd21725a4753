"""Where generators stop, in a study that holds them to their limits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spice_pyomo.support import Array


@dataclass(frozen=True, eq=False)
class Stops:
    """What results need to tell a unit that sits at a limit from one that violates it.

    An island's balancing output is that of its `sharing` units, and any shortage of reserve, which
    falls on its slack unit. Where it has several slack buses, their first units all count.
    Where only reactive limits are held, there are no islands here.
    """

    active: Array  # (2, generators): whether the unit stops at its lower and its upper limit
    reactive: Array
    sharing: Array  # per generator
    slack_units: Array  # per island, a generator's position
    unshared: Array  # per island: the set-points of the units that count and have no share
    least: Array  # per island, the limits of the balancing output
    most: Array

    def counted(self, grid: Any) -> Array:
        """Marks the units of the balancing outputs."""
        slack = np.isin(np.arange(len(grid.gen)), self.slack_units)
        return self.sharing | slack | (grid.angle_holders & bool(len(self.slack_units)))

    def at(self, grid: Any, set_points: Array) -> "Stops":
        """With these set-points for the grid's generators."""
        idle = self.counted(grid) & ~self.sharing
        island, islands = grid.island[grid.gen_bus[idle]], len(self.slack_units)
        return replace(self, unshared=np.bincount(island, set_points[idle], islands).astype(float))
