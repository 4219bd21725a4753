"""What a margin rule is, and the rule that holds each limit on its own."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.records import Dispatch, Spread, Verdict
from spice_pyomo.errors import InputError
from spice_pyomo.results import MEASURES, Measure, quantile
from spice_pyomo.support import Array, one_of, tolerances


class Rule(Protocol):
    starts_roughly: ClassVar[bool]  # whether a part of the samples will do for the first round

    @property
    def tail(self) -> float:
        """The least probability that the samples must resolve."""

    def measure(self, values: Array, entries: Array) -> tuple[Array, Array]:
        """The reach and the aim of some limits, from their samples, signed so that larger is
        worse."""

    def judge(self, spread: Spread, dispatch: Dispatch, number: int) -> Verdict:
        """Of the round `number`. It may be asked twice."""

    def after_outage(
        self, values: Array, entries: Array, bounds: Array, binding: Array
    ) -> tuple[Array, Array]:
        """As `measure`, for all the limits that may fail after an outage. The promise holds if each
        reach is within its signed bound."""


@dataclass(frozen=True)
class EachLimit:
    """A `function` of each limit's samples, at its own δ, must stay within it. With the quantile,
    this is the paper's rule."""

    function: Measure
    delta: Array  # per entry of the limits
    starts_roughly: ClassVar[bool] = True

    @property
    def tail(self) -> float:
        return float(self.delta.min())

    def measure(self, values: Array, entries: Array) -> tuple[Array, Array]:
        delta = self.delta[entries]
        if self.function is quantile:  # it aims a standard error of δ further out
            error = np.sqrt(delta * (1 - delta) / point_count(self))
            return quantile(values, delta), quantile(values, delta - error)
        cushion = tuning.CUSHION * values.std(axis=1)
        return (reach := self.function(values, delta)), reach + cushion

    def after_outage(
        self, values: Array, entries: Array, bounds: Array, binding: Array
    ) -> tuple[Array, Array]:
        return self.measure(values, entries)

    def judge(self, spread: Spread, dispatch: Dispatch, number: int) -> Verdict:
        holds = spread.limits.excess(spread.reach) <= tolerances.LIMIT
        needless = dispatch.unused(spread.limits, spread.aim) > tuning.NEEDLESS * spread.deviation
        return Verdict(spread, spread.reach, spread.aim, bool((holds & ~needless).all()))


def point_count(rule: Rule) -> int:
    return max(tuning.POINTS, 2 ** math.ceil(math.log2(tuning.TAIL_POINTS / rule.tail)))


def checked_measure(given: Any) -> Measure:
    """A built-in measure by its name, or the user's function with a check of its answers."""
    if not callable(given):
        return MEASURES[one_of("measure", given, MEASURES)]

    def measure(values: Array, delta: Array) -> Array:
        found = np.asarray(given(values.copy(), delta.copy()), dtype=float)
        if found.shape != delta.shape or not np.isfinite(found).all():
            raise InputError(
                f"measure gave {found!r:.60} for samples of shape {values.shape}. It must return "
                "one finite number for each row, as values.max(axis=1) does."
            )
        return found

    return measure
