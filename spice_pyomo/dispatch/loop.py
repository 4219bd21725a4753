"""The paper's Algorithm 2, for any optimiser and any margin rule."""

import time
from typing import Protocol

from spice_pyomo.dispatch.records import Dispatch, Verdict
from spice_pyomo.dispatch.rules.rule import Rule
from spice_pyomo.dispatch.states import State
from spice_pyomo.errors import SolveError
from spice_pyomo.results import Round
from spice_pyomo.support import count, report


class Optimiser(Protocol):
    def solve(self, last: Verdict | None) -> Dispatch:
        """The cheapest dispatch that leaves the room which the `last` round asks for."""

    def accepts(self, verdict: Verdict) -> bool:
        """Whether that dispatch solves its whole problem, and is not only a step towards it."""


def find_dispatch(
    optimiser: Optimiser, state: State, rule: Rule, max_rounds: int
) -> tuple[list[Round], Verdict]:
    """Rounds, until the rule's promise holds and no margin is needlessly wide."""

    def is_final(verdict: Verdict) -> bool:
        return verdict.settled and optimiser.accepts(verdict)

    rounds: list[Round] = []
    verdict = None
    for number in range(1, max_rounds + 1):
        began = time.perf_counter()
        dispatch = optimiser.solve(verdict)
        spread = state.assess(dispatch, rule)
        verdict = rule.judge(spread, dispatch, number)
        if is_final(verdict):  # by the expansion, which must not be its own judge
            verdict = rule.judge(state.corrected(spread, verdict.reach), dispatch, number)
        rounds.append(verdict.as_round(number, dispatch, time.perf_counter() - began))
        report("Rounds", number)
        if is_final(verdict):
            return rounds, verdict
    raise SolveError(
        f"The dispatch has not settled after {count(max_rounds, 'round')}: the worst limit "
        f"({rounds[-1].worst}) is passed by {rounds[-1].excess_pu:.2g} p.u. Raise max_rounds "
        "(--max-rounds)."
    )
