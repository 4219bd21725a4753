"""Where generators stop, in a study that holds them to their limits."""

from dataclasses import dataclass

from spice_pyomo.support import Array


@dataclass(frozen=True, eq=False)
class Stops:
    """What results need to tell a unit that sits at a limit from one that violates it.

    An island's balancing output is that of its `sharing` units, and any shortage of reserve, which
    falls on its slack unit. Where only reactive limits are held, there are no islands here.
    """

    active: Array  # (2, generators): whether the unit stops at its lower and its upper limit
    reactive: Array
    sharing: Array  # per generator
    slack_units: Array  # per island, a generator's position
    unshared: Array  # per island: its slack unit's set-point if that unit has no share, or else 0
    least: Array  # per island, the limits of the balancing output
    most: Array
