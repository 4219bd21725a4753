"""Solving an OPF whose limits join it only once a solution comes near them.

Few branch limits or ramps ever bind, and IPOPT's time grows with their number. A solution counts
only when it keeps them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.algebra import Scaled
from spice_pyomo.dispatch import tuning
from spice_pyomo.results import Shortfall
from spice_pyomo.solvers import STOPPED, IpoptResult, first_solution
from spice_pyomo.support import Array

# For attempts that have a fallback: few iterations, and no check of each linear solve.
BRIEF: dict[str, Any] = {"max_iter": 150, "fast_step_computation": "yes"}
MONOTONE: dict[str, Any] = {"mu_strategy": "monotone"}


class LazyProblem(ABC):
    """Values are per symbol of `compiled`. `last` is the last solution, and `far` and `close` say
    whether the next will be far from it, or very close."""

    name: str
    compiled: Scaled
    last: IpoptResult | None = None
    far = close = False

    @property
    @abstractmethod
    def watches_all(self) -> bool: ...

    @abstractmethod
    def watch_all(self) -> None: ...

    @abstractmethod
    def watch_near(self) -> None:
        """Add the limits that the last solution comes near."""

    @abstractmethod
    def passes(self, values: Array, share: float = 1.0) -> bool:
        """Whether they pass that share of a limit that the model lacks."""

    @abstractmethod
    def cold_start(self) -> Array: ...

    @abstractmethod
    def settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """IPOPT's options for an attempt. The user's come before all others."""

    @abstractmethod
    def made_elastic(self) -> AbstractContextManager[Scaled]:
        """The model in which the limits give way, as little as they can in sum."""

    @abstractmethod
    def shortfalls(self) -> list[Shortfall]:
        """The limits that the last solution passes."""

    def warm_settings(self) -> dict[str, Any]:
        return self.settings(BRIEF | MONOTONE | (tuning.WARMER if self.close else tuning.WARM))

    def solve(self, *, persist: bool = True) -> IpoptResult:
        """Solve from the last solution if there is one. With `persist`, try other starts too."""
        iterations, warm, self.far = 0, self.last is not None and not self.far, False
        blind = self.last is None
        while True:  # each pass adds a limit
            if self.last is not None:
                self.watch_near()
                if blind and self.last.status == STOPPED:  # too far past its limits for a start
                    self.last = None
                blind = False
            found = self._solve_watched(warm, persist or not warm)
            iterations += found.iterations
            if found.status == STOPPED:
                warm = False
                continue
            if not found.converged and persist and not self.watches_all:
                self.watch_all()  # the limits left out may be what guides IPOPT
                found = self._solve_watched(False, True)
            if not found.converged or not self.passes(found.values):
                break
        return replace(found, iterations=iterations)

    def _solve_watched(self, warm: bool, cold: bool) -> IpoptResult:
        last, everything = self.last, self.watches_all

        def attempts() -> Iterator[dict[str, Any]]:
            if last is not None and warm:
                yield {"start": last.values, "options": self.warm_settings(), "warm": last}
            elif last is not None and last.status == STOPPED:
                yield {"start": last.values, "options": self.settings(BRIEF), "warm": last}
            elif last is not None:  # with rows newly added, the multipliers are far off
                yield {"start": last.values, "options": self.settings(BRIEF)}
            if cold:
                options = self.settings({} if everything else BRIEF)
                yield {"start": self.cold_start(), "options": options}
            if cold and everything:
                yield {"options": self.settings(MONOTONE)}

        def pointless(values: Array, violation: float, barrier: float) -> bool:
            near_end = max(violation, barrier) < tuning.NEAR_END
            return near_end and self.passes(values, tuning.CLEARLY)

        early = None if everything or (last is not None and warm) else pointless
        found = first_solution(self.compiled, attempts(), task="OPF", pointless=early)
        self.last = found if found.converged or found.status == STOPPED else last
        return found


def carried(last: IpoptResult, before: Scaled, after: Scaled) -> IpoptResult:
    """A solution laid out for an edited model that holds its values. What is new has no duals."""

    def moved(values: Array, old: list[Any], new: list[Any]) -> Array:
        known = dict(zip(map(id, old), values.tolist(), strict=True))
        return np.array([known.get(id(item), 0.0) for item in new])

    return replace(
        last,
        values=after.values(),
        duals=moved(last.duals, before.constraints, after.constraints),
        lower_duals=moved(last.lower_duals, before.symbols, after.symbols),
        upper_duals=moved(last.upper_duals, before.symbols, after.symbols),
    )
