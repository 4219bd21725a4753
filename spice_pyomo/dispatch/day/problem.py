"""The OPFs of all periods and their links, solved as one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spice_pyomo.algebra import Scaled, Stack
from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.day.directions import Directions
from spice_pyomo.dispatch.day.links import Links
from spice_pyomo.dispatch.opf.lazy import LazyProblem
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.results import Shortfall
from spice_pyomo.solvers import IpoptResult
from spice_pyomo.support import Array, report

_TRACE = 1e-3  # of the largest shortfall: what an interior point leaves of the others


class DayProblem(LazyProblem):
    """The periods stay problems of their own, which their optimisers edit. Each holds its part of
    the last solution, with its cost and its prices per hour."""

    def __init__(self, periods: Sequence[DispatchProblem], hours: Array, ramps: Array) -> None:
        self.name, self._periods = periods[0].network.name, periods
        self._weights = [*(hours / hours.mean()).tolist(), 1.0]
        if periods[0].last is None:
            self._start_apart()
        for period in periods:
            if period.last is not None:
                period.compiled.load(period.last.values)
        self._links = Links(periods, hours, ramps)
        self._directions = Directions(periods, hours)
        self._parts: list[Any] = [*periods, self._links]
        self._stack = Stack([part.compiled for part in self._parts], self._weights)

    def _start_apart(self) -> None:
        """With idle stores. Each period starts with the branches that its predecessor needed."""
        watched = self._periods[0].watched
        for t, period in enumerate(self._periods):
            stores = period.model.stores_ if period.choices.stores else None
            powers = [*stores.charge.values(), *stores.discharge.values()] if stores else []
            limits = [power.ub for power in powers]
            for power in powers:
                power.setub(0.0)
            period.watch(watched)
            found = period.solve(persist=False)
            period.last = period.last or replace(found, values=period.cold_start())
            period.far, watched = not found.converged, period.watched
            for power, limit in zip(powers, limits, strict=True):
                power.setub(limit)
            report("Periods", t + 1, len(self._periods))

    @property
    def _current(self) -> Stack:
        parts = [part.compiled for part in self._parts]
        if any(new is not old for new, old in zip(parts, self._stack.parts, strict=True)):
            self._stack = Stack(parts, self._weights)
        return self._stack

    @property
    def compiled(self) -> Scaled:  # type: ignore[override]
        return self._current.whole

    @property
    def last(self) -> IpoptResult | None:
        stack, links = self._current, self._links.compiled
        lasts = [period.last for period in self._periods if period.last]
        unpriced: Any = dict.fromkeys(("lower_duals", "upper_duals"), np.zeros(len(links.symbols)))
        lasts.append(
            self._links.last
            or replace(
                lasts[0], values=links.values(), duals=np.zeros(len(links.constraints)), **unpriced
            )
        )
        weighted = list(zip(self._weights, lasts, strict=True))
        return replace(
            lasts[0],
            values=stack.per_symbol([own.values for own in lasts]),
            duals=np.concatenate([weight * own.duals for weight, own in weighted]),
            lower_duals=stack.per_symbol([weight * own.lower_duals for weight, own in weighted]),
            upper_duals=stack.per_symbol([weight * own.upper_duals for weight, own in weighted]),
        )

    @last.setter
    def last(self, found: IpoptResult | None) -> None:
        assert found is not None
        stack = self._current
        for part, weight, symbols, rows in zip(
            self._parts, self._weights, stack.symbols, stack.rows, strict=True
        ):
            values = found.values[symbols]
            part.last = replace(
                found,
                values=values,
                objective=float(part.compiled.bind().evaluate(values, len(rows) + 1)[-1]),
                duals=found.duals[rows] / weight,
                lower_duals=found.lower_duals[symbols] / weight,
                upper_duals=found.upper_duals[symbols] / weight,
            )

    def solve(self, *, persist: bool = True) -> IpoptResult:
        values = [period.last.values for period in self._periods if period.last]
        ramps = self._links.past(values, tuning.CLEARLY).any()
        self.far = bool(ramps) or any(period.far for period in self._periods)
        for period in self._periods:
            period.far = False
        solve = partial(self._solve_and_load, persist)
        found = self._directions.solve(solve, self._links.store_prices)
        for period in self._periods if found.converged else ():
            assert period.last is not None
            period.joined_cost = (
                period.last.objective if period.joined_cost is None else period.joined_cost
            )
        return found

    def _solve_and_load(self, persist: bool) -> IpoptResult:
        if (found := super().solve(persist=persist)).converged and self._links.last:
            self._links.compiled.load(self._links.last.values)
        return found

    def _split(self, values: Array) -> list[Array]:
        return [values[symbols] for symbols in self._current.symbols[:-1]]

    @property
    def watches_all(self) -> bool:
        return bool(self._links.watched.all()) and all(
            period.watches_all for period in self._periods
        )

    def watch_all(self) -> None:
        for period in self._periods:
            period.watch_all()
        self._links.watch(~self._links.watched)

    def watch_near(self) -> None:
        """A branch or a unit that comes near its limit in one period soon will in the next."""
        for period in self._periods:
            period.watch_near()
        values = [period.last.values for period in self._periods if period.last]
        near = self._links.past(values, tuning.NEAR_RATING)
        self._links.watch(np.broadcast_to(near.any(axis=0), near.shape))

    def passes(self, values: Array, share: float = 1.0) -> bool:
        split = self._split(values)
        by_period = (p.passes(own, share) for p, own in zip(self._periods, split, strict=True))
        return bool(self._links.past(split, share).any()) or any(by_period)

    def cold_start(self) -> Array:
        starts = [period.cold_start() for period in self._periods]
        return self._current.per_symbol([*starts, self._links.compiled.values()])

    def settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {k: v for period in self._periods for k, v in period.settings(options).items()}

    @contextmanager
    def made_elastic(self) -> Iterator[Scaled]:
        with ExitStack() as stack:
            parts = [stack.enter_context(part.made_elastic()) for part in self._parts]
            yield Stack(parts, [1.0] * len(parts)).whole

    def shortfalls(self) -> list[Shortfall]:
        own = [replace(s, period=t) for t, p in enumerate(self._periods) for s in p.shortfalls()]
        found = [*own, *self._links.shortfalls()]
        least = _TRACE * max((s.relative for s in found), default=0)
        return [s for s in found if s.relative >= least]
