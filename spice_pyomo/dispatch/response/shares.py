"""Which units may take a share, and the room that each needs to deliver it."""

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.records import Spread
from spice_pyomo.formulations import description, movable_shares, slack_buses
from spice_pyomo.quantities import BALANCING
from spice_pyomo.results import INWARD, quantile
from spice_pyomo.support import Array

_NO_SHARE = 1e-6


class Shares:
    """Of the `movable` units, only the `active` ones are variables of the OPF, since rows that are
    dense in them all make IPOPT slow. The others stay at their `least`. The output of a `follower`
    is its factor times the imbalance, and no more."""

    def __init__(self, problem: DispatchProblem, *, free: bool, backup: bool) -> None:
        m, grid, follows = problem.model, problem.grid, problem.follows
        self._grid, self.factors = grid, list(m.participation.values())
        self.island, first = grid.island[grid.gen_bus], np.array([f.value for f in self.factors])
        shared = description(m).distributed_slack or grid.stops is not None
        self.followers = follows & ~np.isin(grid.gen, list(slack_buses(grid, shared)[0]))
        self.followers &= ~grid.angle_holders
        self.movable = movable_shares(m, grid) & follows & free
        own = np.array([f.lb or 0.0 for f in self.factors])
        self.least = np.where(self.movable, np.maximum(own, backup * tuning.BACKUP * first), first)
        self.active = np.zeros(len(first), dtype=bool)

    @property
    def delivering(self) -> Array:
        """Marks the units that keep room for a share. Under saturation a backup needs none."""
        backup = self.movable & (self._grid.stops is not None)
        return self.active | ((self.least > 0) & ~backup)

    def by_room(self, now: Array, outputs: Array) -> Array:
        """Factors for a first round, from the units that can move both ways."""
        grid = self._grid
        room = np.minimum(outputs - grid.pmin, grid.pmax - outputs) * self.movable
        room = np.minimum(room, 10 * grid.power_size) * (room > 1e-3 * grid.power_size)
        total = np.bincount(self.island, room)[self.island]
        left = 1 - np.bincount(self.island, self.least)[self.island]
        return np.where(total > 0, self.least + left * room / np.where(total, total, 1), now)

    def admit(self, costs: Array) -> None:
        """The idle units whose `costs` are least, and finite. Each island gets one."""
        idle = np.flatnonzero(self.movable & ~self.active & np.isfinite(costs))
        order = idle[np.argsort(costs[idle], kind="stable")]
        self.active[order[: tuning.NEW_SHARES]] = True
        self.active[order[np.unique(self.island[order], return_index=True)[1]]] = True

    def release(self, now: Array, *, frozen: bool) -> None:
        for factor, active, least, value in zip(
            self.factors, self.active, self.least, now, strict=True
        ):
            factor.set_value(float(value if active else least), skip_validation=True)
            factor.fixed = bool(frozen or not active)
            factor.setlb(None if factor.fixed else float(least))

    def cleaned(self, factors: Array) -> Array:
        """Without the traces that an interior point leaves."""
        extra = np.where(factors - self.least > _NO_SHARE, factors - self.least, 0)
        left, total = (np.bincount(self.island, x)[self.island] for x in (self.least, extra))
        return self.least + extra * (1 - left) / np.where(total, total, 1)

    def room(self, spread: Spread, margins: Array, imbalances: Array, tail: float) -> Array:
        """(2, generators): what each would need, down and up, with the whole share."""
        limits, factors = spread.limits, spread.factors
        change = imbalances @ spread.samples.states.inputs.T
        levels = np.full(len(change), tail)
        whole = np.maximum([quantile(-sign * change, levels) for sign in INWARD[:, 0]], 0)
        name = BALANCING.name if self._grid.stops else "pg_mw"
        entries = limits.entries[name]
        measured, known = (margins * limits.per_unit)[:, entries], limits.need_margins[:, entries]
        if self._grid.stops:
            return np.where(known, measured, whole)[:, self.island]
        known = known & self.followers & (factors > _NO_SHARE)
        own = measured * known / np.maximum(factors, _NO_SHARE)
        most = np.zeros_like(whole)
        np.maximum.at(most.T, self.island, own.T)
        return np.where(known, own, np.where(most > 0, most, whole)[:, self.island])
