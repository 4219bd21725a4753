"""The evidence for a chance-constrained dispatch: its rounds, and its validation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.results.display import notebook_html
from spice_pyomo.results.samples import Samples

if TYPE_CHECKING:
    from pandas import DataFrame

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Round:
    """`excess_pu` is how far the worst δ-quantile lies past its limit, which `worst` names."""

    round: int
    cost: float
    expected_cost: float
    excess_pu: float
    worst: str
    damped: bool
    seconds: float


@dataclass(frozen=True, eq=False)
class Validation:
    """Violation rates in fresh true power flows. A sample with no solution fails every limit.

    `limits` has a row per limit and side, the highest `rate` against its `delta` first, with the
    95% interval from `rate_low` to `rate_high`. `any_rate` is the share of samples in which some
    limit fails. `holds` is False if a rate exceeds its δ by more than chance explains, at 95%
    confidence over all the limits near δ together.
    """

    limits: DataFrame
    samples: int
    unsolved: int
    any_rate: float
    any_interval: tuple[float, float]
    holds: bool

    def _repr_html_(self) -> str:
        return notebook_html(self)


def _interval(failures: Array, count: int, tail: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact interval, with probability `tail` on each side."""
    from scipy.special import betaincinv

    low = np.where(failures > 0, betaincinv(np.maximum(failures, 1), count - failures + 1, tail), 0)
    high = betaincinv(failures + 1, np.maximum(count - failures, 1), 1 - tail)
    return low, np.where(failures < count, high, 1)


def validation(samples: Samples, deltas: dict[str, float]) -> Validation:
    """Judge tallied `samples` against δ by quantity."""
    count, solved = len(samples), int(samples.converged.sum())
    table, tail = samples.risk(), (1 - _CONFIDENCE) / 2
    failures = np.rint(table.pop("probability").to_numpy() * solved) + (count - solved)
    delta = table["quantity"].map(deltas).to_numpy(dtype=float)
    low, high = _interval(failures, count, tail)
    near = max(1, int((failures > 0.5 * delta * count).sum()))
    holds = bool((_interval(failures, count, 2 * tail / near)[0] <= delta).all())
    table = table.assign(delta=delta, rate=failures / count, rate_low=low, rate_high=high)
    table = table.iloc[np.argsort(-failures / delta, kind="stable")].reset_index(drop=True)
    failing = samples._limit_tally.failing + count - solved
    interval = _interval(np.array(failing), count, tail)
    return Validation(
        table,
        count,
        count - solved,
        failing / count,
        (float(interval[0]), float(interval[1])),
        holds,
    )
