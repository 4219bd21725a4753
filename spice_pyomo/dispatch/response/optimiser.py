"""The OPF whose margins follow its own choice of the units' factors and the plants' shares."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.opf.prices import limit_prices, typical_price
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.records import Dispatch, Verdict
from spice_pyomo.dispatch.response.cones import Cones
from spice_pyomo.dispatch.response.rows import ResponseRows
from spice_pyomo.dispatch.response.shares import Shares
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.formulations import ResponseBlock
from spice_pyomo.quantities import BALANCING, SIDES
from spice_pyomo.results import INWARD, Shortfall
from spice_pyomo.support import Array, tolerances


class ResponsiveRows(Rows):
    """Each round lays the rows of the near limits anew, through the margins that it has measured.
    With `free`, the units' factors are decisions, and with `backup` none of those falls to zero.
    `tail` is the least risk of any limit."""

    def __init__(self, problem: DispatchProblem, tail: float, *, free: bool, backup: bool) -> None:
        super().__init__(problem)
        self.moves_shares, self._tail, self._backup = free, tail, backup
        self._shares = Shares(problem, free=free, backup=backup)
        self._keeps_reserves = free and problem.grid.stops is not None  # in the units' own rows
        plants = problem.model.plants_.share.values() if problem.choices.curtails else ()
        self._plants = [share for share in plants if not share.fixed]
        self._near = np.zeros_like(self._binding)  # the limits that have had a cone
        self._new: Verdict | None = None
        self._laid: ResponseRows
        units = len(problem.grid.gen)
        self._room, self._savings = np.zeros((2, units)), np.zeros(units)
        self._rounds, self._penalty = 0, 0.0
        self._overdue = True  # whether the shares are yet to be chosen for the present problem

    @property
    def _frozen(self) -> bool:
        return self._rounds > tuning.FREE_ROUNDS and not self.shortfalls

    def accepts(self, verdicts: Sequence[Verdict]) -> bool:
        """There is no verdict in the rounds that secure the outages without uncertainty."""
        chosen = self._frozen or not (self._overdue or self._savings.any())
        return (chosen or not verdicts) and super().accepts(verdicts)

    def reconsider(self) -> None:
        """Shares that were fixed for its sake are chosen again."""
        super().reconsider()
        self._overdue |= self._frozen
        self._rounds = min(self._rounds, tuning.FREE_ROUNDS // 2)

    def prepare(self, verdicts: Sequence[Verdict]) -> bool:
        self._new = verdicts[0] if verdicts else None
        return super().prepare(verdicts)

    def _impose(self, margins: Array) -> None:
        if self._new is not None:
            self._rounds += 1
            self._penalty = self._penalty or tuning.PENALTY * typical_price(self.problem)
            self._admit(self._new)
            self._lay(self._new, margins, self._mark(self._new))
            self.problem.far |= self._rounds == 1
            self._new, self._overdue = None, False
        super()._impose(margins)

    def _admit(self, last: Verdict) -> None:
        """At first the units whose room is cheapest, and then those that would save most."""
        shares, units = self._shares, last.spread.limits.entries["pg_mw"]
        if self._rounds == 1:
            shares.admit(limit_prices(self.problem)[:, units].sum(axis=0))
            if not self._backup:
                shares.active |= shares.movable & (last.spread.factors > 0)
        elif not self._frozen:
            shares.admit(np.where(self._savings > 0, -self._savings, np.inf))

    def _mark(self, last: Verdict) -> Array:
        """Mark the limits that get a cone. Returns the units' limits that get a row of room."""
        problem, limits = self.problem, last.spread.limits
        units, own = limits.entries["pg_mw"], np.zeros_like(self._near)
        if self.moves_shares or problem.grid.stops is None:
            own[:, units] = self._shares.followers & np.isfinite(limits.true[:, units])
        if self._keeps_reserves:
            own[:, limits.entries[BALANCING.name]] = True
        self._near |= limits.excess(last.aim) > -tuning.CONE_REACH * last.spread.deviation
        self._near &= ~own
        self._responsive = own | self._near
        rated = np.zeros_like(problem.watched)
        rated[0, limits.position[self._near[1] & limits.is_flow]] = True
        problem.watch(rated)
        return own[:, units]

    def _lay(self, last: Verdict, margins: Array, roomed: Array) -> None:
        problem, shares, spread = self.problem, self._shares, last.spread
        entries, aims = np.flatnonzero(self._near.any(axis=0)), -INWARD * last.aim
        marked = self._near & bool(self._plants)
        signed = spread.limits.each(spread.samples.states, marked, lambda values, *_: values)
        samples = dict(zip(map(tuple, np.argwhere(marked).tolist()), signed, strict=True))
        with problem.editing():
            cones = Cones(
                spread, entries, problem.choices, np.array([s.value for s in self._plants])
            )
            self._room = shares.room(spread, margins, cones.slopes, self._tail)
            self._laid = laid = ResponseRows(
                problem, self._block(last), cones, self._tail, self._penalty
            )
            for unit in np.flatnonzero(shares.delivering).tolist():
                laid.add_unit(unit, self._room[:, unit], np.flatnonzero(roomed[:, unit]).tolist())
            for place, i in enumerate(entries.tolist()):
                sides = np.flatnonzero(self._near[:, i]).tolist()
                measured = {
                    s: (float(margins[s, i]), samples.get((s, i), signed), aims[s, i])
                    for s in sides
                }
                laid.add_cone(place, i, shares.movable, measured)

    def _block(self, last: Verdict) -> ResponseBlock:
        self._shares.release(last.spread.factors, frozen=self._frozen)
        for share in self._plants:  # one that may still fall cannot take turns, and can make room
            share.setub(min(max(share.value, 0.0), 1.0) if self._frozen else 1.0)
        moving = self._shares.active & (not self._frozen)
        return ResponseBlock(
            self.problem.model, self.problem.compiled.objective, self._plants, moving
        )

    def _dispatch(self, shortfalls: list[Shortfall], *, solved: bool) -> Dispatch:
        """Rows that give way have prices too, which call for new units."""
        problem, shares = self.problem, self._shares
        assert problem.last is not None
        problem.compiled.load(problem.last.values)
        giving = [
            problem.limits.shortfall(row.entry, f"{SIDES[row.side]} limit", row.give.value)
            for row in (self._laid.rows if self._rounds and solved else ())
            if row.give.value > tolerances.LIMIT
        ]
        dispatch = super()._dispatch(shortfalls or giving, solved=solved and not giving)
        factors = dispatch.set_points["participation"]
        if self._rounds and self.moves_shares:
            factors = shares.cleaned(factors)
        elif self.moves_shares and not self._backup:
            factors = shares.by_room(factors, dispatch.state[problem.layout.state_rows("pg_mw")])
        dispatch = replace(dispatch, set_points=dispatch.set_points | {"participation": factors})
        if not (self._rounds and solved):
            return dispatch
        priced = self._with_rows(dispatch, limit_prices(problem))
        return replace(priced, prices=None) if self.shortfalls else priced

    def _with_rows(self, dispatch: Dispatch, prices: Array) -> Dispatch:
        """With what binds among the rows, and their prices. Their margins are kept as foreseen."""
        binding, duals = dispatch.binding, self.problem.duals()
        spare = dispatch.spare * ~self._responsive
        for row in self._laid.rows:
            key = row.side, row.entry
            self._margins[key] = max(pyo.value(row.margin), 0.0)
            prices[key] += abs(duals[id(row.constraint)])
            if row.constraint.slack() < tolerances.BINDING:
                binding[key], spare[key] = True, self._margins[key] * (not dispatch.damped)
        self._savings = self._idle_savings(duals, prices)
        if self._keeps_reserves:
            self._bind_reserves(dispatch, spare, prices)
        return replace(dispatch, spare=spare, prices=lambda: prices, rooms=self.moves_shares)

    def _bind_reserves(self, dispatch: Dispatch, spare: Array, prices: Array) -> None:
        """An island's reserve binds if that of every unit with a share does."""
        limits, island, binding = self.problem.limits, self._shares.island, dispatch.binding
        factors = dispatch.set_points["participation"] * self._shares.active
        units, reserves = limits.entries["pg_mw"], limits.entries[BALANCING.name]
        for side in range(2):
            loose = np.bincount(island, factors * ~binding[side, units])
            binding[side, reserves] = (loose < tolerances.BINDING) & (not self._backup)
            prices[side, reserves] = np.bincount(island, factors * prices[side, units])
        spare[:, reserves] = (self._margins * binding)[:, reserves] * (not dispatch.damped)
        spare[:, units] = 0

    def _idle_savings(self, duals: dict[int, float], prices: Array) -> Array:
        """What each idle unit would save with the whole share, if that is worth a further round."""
        shares, limits, laid = self._shares, self.problem.limits, self._laid
        costs = sum((duals[id(row)] * h for row, h in laid.responses), np.zeros(len(shares.island)))
        costs -= np.array([duals.get(id(row), 0.0) for row in laid.sums])[shares.island]
        rooms = (prices / limits.per_unit)[:, limits.entries["pg_mw"]] * self._room
        savings = -int(self.problem.compiled.objective.sense) * costs - rooms.sum(axis=0)
        at_stake = max((prices * self._margins).sum(), tolerances.LIMIT * self._penalty)
        idle = shares.movable & ~shares.active
        return np.where(idle & (savings > tuning.WORTHWHILE * at_stake), savings, 0)
