"""All periods as one optimiser, and as one state of each kind."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.day.problem import DayProblem
from spice_pyomo.dispatch.loop import Judged, find_dispatch
from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.dispatch.stepwise import Stepwise, solve_together
from spice_pyomo.errors import SolveError
from spice_pyomo.results import Round
from spice_pyomo.support import Array, report


@dataclass(frozen=True, eq=False)
class Day:
    """The periods' `names` and lengths, and each running unit's ramp in per unit an hour."""

    names: Sequence[str]
    hours: Array
    ramps: Array

    def run(
        self, optimisers: Sequence[Stepwise], states: Sequence[Sequence[Judged]], max_rounds: int
    ) -> tuple[list[Round], list[list[Any]]]:
        kinds: Any = [_States(self, kind) for kind in states]
        rounds, verdicts = find_dispatch(_Optimisers(self, optimisers), kinds, max_rounds)
        return rounds, [verdict.each for verdict in verdicts]


@dataclass(frozen=True)
class _Dispatches:
    each: list[Dispatch]
    settled: list[bool]  # the periods that were so in the last round

    @property
    def damped(self) -> bool:
        return any(dispatch.damped for dispatch in self.each)


@dataclass(frozen=True)
class _Verdicts:
    day: Day
    each: list[Any]

    @property
    def settled(self) -> bool:
        return all(verdict.settled for verdict in self.each)

    def noted(self, record: Round) -> Round:
        """With the costs of the whole day, and the worst of its periods."""
        own = [verdict.noted(record) for verdict in self.each]
        t = int(np.argmax([each.excess_pu for each in own]))
        worst = own[t].worst + f", at {self.day.names[t]}" * (own[t].worst != record.worst)
        found = replace(own[t], worst=worst, any_rate=float(np.max([r.any_rate for r in own])))
        if not np.isnan(record.cost):
            return found
        cost, expected = self.day.hours @ [(each.cost, each.expected_cost) for each in own]
        return replace(found, cost=float(cost), expected_cost=float(expected))


class _Optimisers:
    def __init__(self, day: Day, each: Sequence[Stepwise]) -> None:
        self._each = each
        self._problem = DayProblem([own.problem for own in each], day.hours, day.ramps)

    def _by_period(self, verdicts: Sequence[_Verdicts]) -> list[list[Any]]:
        return [[kind.each[t] for kind in verdicts] for t in range(len(self._each))]

    def solve(self, last: Sequence[_Verdicts]) -> _Dispatches:
        """A period that is settled keeps its rows, and so may well keep its dispatch."""
        verdicts = [
            [] if own and all(v.settled for v in own) and optimiser.accepts(own) else own
            for optimiser, own in zip(self._each, self._by_period(last), strict=True)
        ]
        settled = [bool(last) and not own for own in verdicts]
        self._problem.close = 2 * sum(settled) > len(settled)
        return _Dispatches(solve_together(self._problem, self._each, verdicts), settled)

    def accepts(self, verdicts: Sequence[_Verdicts]) -> bool:
        pairs = zip(self._each, self._by_period(verdicts), strict=True)
        return all(optimiser.accepts(own) for optimiser, own in pairs)


class _States:
    """A settled period keeps its verdict until the whole day is confirmed, and then too if its
    dispatch has not moved. Verdicts are replaced in place, since their samples are most of the
    memory."""

    def __init__(self, day: Day, each: Sequence[Judged]) -> None:
        self._day, self._each = day, each
        self._verdicts = _Verdicts(day, [None] * len(each))
        self._judged: dict[int, Dispatch] = {}  # the dispatch that each verdict is of
        self._confirmed: set[int] = set()

    def judge(self, dispatches: _Dispatches, number: int) -> _Verdicts:
        for t, dispatch in enumerate(dispatches.each):
            if not (dispatches.settled[t] and dispatch.prices):
                self._update(t, dispatch, number)
        return self._verdicts

    def confirm(self, _: _Verdicts, dispatches: _Dispatches, number: int) -> _Verdicts:
        verdicts = self._verdicts.each
        for t, dispatch in enumerate(dispatches.each):
            self._update(t, dispatch, number)
            if verdicts[t].settled and t not in self._confirmed:
                with self._at(t):
                    verdicts[t] = self._each[t].confirm(verdicts[t], self._judged[t], number)
                self._confirmed.add(t)
        return self._verdicts

    def _update(self, t: int, dispatch: Dispatch, number: int) -> None:
        verdicts = self._verdicts.each
        if not (verdicts[t] and verdicts[t].settled and dispatch.equals(self._judged[t])):
            with self._at(t):
                verdicts[t], self._judged[t] = self._each[t].judge(dispatch, number), dispatch
            self._confirmed.discard(t)

    @contextmanager
    def _at(self, t: int) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            raise SolveError(f"At {self._day.names[t]}: {error}") from None
        report("Periods", t + 1, len(self._each))
