"""An optimiser's round in steps, so that the periods of a schedule can share one solve."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from spice_pyomo.dispatch.opf.elastic import require_optimum, solve_or_diagnose
from spice_pyomo.dispatch.opf.lazy import LazyProblem
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.errors import NoOptimum
from spice_pyomo.results import Shortfall


class Stepwise(ABC):
    """It is `certain` while its problem has no margins. `last` is its last dispatch."""

    problem: DispatchProblem
    last: Dispatch
    certain = True

    @abstractmethod
    def prepare(self, verdicts: Sequence[Any]) -> bool:
        """Lay the rows that the verdicts ask for. Returns False if `last` will do."""

    @abstractmethod
    def read(self, shortfalls: list[Shortfall], *, solved: bool) -> bool:
        """Make `last` of the problem's solution. Unless `solved`, that passes the limits least.
        Returns False if it has changed the problem instead."""

    @abstractmethod
    def accepts(self, verdicts: Sequence[Any]) -> bool: ...

    @property
    def strain(self) -> tuple[float, ...]:
        """Of the rows that it could give up if they defeat IPOPT. Empty if there are none."""
        return ()

    def drop_worst_outage(self) -> None:
        raise NotImplementedError

    def solve(self, verdicts: Sequence[Any]) -> Dispatch:
        return solve_together(self.problem, [self], [verdicts])[0]


def solve_together(
    problem: LazyProblem, optimisers: Sequence[Stepwise], verdicts: Sequence[Sequence[Any]]
) -> list[Dispatch]:
    """`problem` is made of the optimisers' own."""
    changed = [each.prepare(own) for each, own in zip(optimisers, verdicts, strict=True)]
    certain = all(each.certain for each in optimisers)
    while any(changed):
        try:  # other starts are dear for several periods, and those begin from their own optima
            short = solve_or_diagnose(problem, persist=certain and len(optimisers) == 1)[1]
        except NoOptimum:
            if not (worst := max(optimisers, key=lambda each: each.strain)).strain:
                raise
            worst.drop_worst_outage()
            continue
        own = [(each, [s for s in short if s.period == t]) for t, each in enumerate(optimisers)]
        if certain:
            require_optimum([(each.problem, lacking) for each, lacking in own])
        changed = [not each.read(lacking, solved=not short) for each, lacking in own]
    return [each.last for each in optimisers]
