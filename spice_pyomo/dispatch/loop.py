"""The paper's Algorithm 2, for any optimiser and any states of the grid."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.errors import SolveError
from spice_pyomo.results import Round
from spice_pyomo.support import count, report


class Judged(Protocol):
    """One state or more, of which a verdict says whether it is `settled`, and has it `noted` in the
    round's record."""

    def judge(self, dispatch: Dispatch, number: int) -> Any:
        """The verdict of the round `number`."""

    def confirm(self, verdict: Any, dispatch: Dispatch, number: int) -> Any:
        """The same with no short cut, for a dispatch that may be final."""


class Optimiser(Protocol):
    def solve(self, last: Sequence[Any], /) -> Any:
        """The cheapest dispatch that leaves the room which the `last` verdicts ask for, if any."""

    def accepts(self, verdicts: Sequence[Any]) -> bool:
        """Whether that dispatch solves its whole problem, and is not only a step towards it."""


# The loop on each period's optimiser and, by kind, its states. The verdicts come back likewise.
Run = Callable[[Sequence[Any], Sequence[Sequence[Any]], int], tuple[list[Round], list[list[Any]]]]


def one_period(
    optimisers: Sequence[Optimiser], states: Sequence[Sequence[Judged]], max_rounds: int
) -> tuple[list[Round], list[list[Any]]]:
    rounds, verdicts = find_dispatch(optimisers[0], [kind[0] for kind in states], max_rounds)
    return rounds, [[verdict] for verdict in verdicts]


def find_dispatch(
    optimiser: Optimiser, states: Sequence[Judged], max_rounds: int
) -> tuple[list[Round], list[Any]]:
    """Rounds, until the promise holds in every state and no row is needlessly tight."""

    def is_final() -> bool:
        return all(verdict.settled for verdict in verdicts) and optimiser.accepts(verdicts)

    rounds: list[Round] = []
    verdicts: list[Any] = []
    for number in range(1, max_rounds + 1):
        began = time.perf_counter()
        dispatch = optimiser.solve(verdicts)
        verdicts = [state.judge(dispatch, number) for state in states]
        for i, state in enumerate(states):
            if is_final():
                verdicts[i] = state.confirm(verdicts[i], dispatch, number)
        record = Round(number, math.nan, math.nan, 0.0, "", dispatch.damped, 0.0)
        for verdict in verdicts:
            record = verdict.noted(record)
        rounds.append(replace(record, seconds=time.perf_counter() - began))
        report("Rounds", number)
        if is_final():
            return rounds, verdicts
    raise SolveError(
        f"The dispatch has not settled after {count(max_rounds, 'round')}: the worst limit "
        f"({rounds[-1].worst}) is passed by {rounds[-1].excess_pu:.2g} p.u. Raise max_rounds "
        "(--max-rounds)."
    )
