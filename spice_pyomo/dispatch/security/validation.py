"""Counting violations in fresh true power flows after each outage.

Most outages are far from any limit, so each gets only as many samples as its verdict needs: first
so many that no failure among them shows a rate below δ, then a part of them, and then all.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spice_pyomo.dispatch.rates import CONFIDENCE, judged
from spice_pyomo.dispatch.rules.levels import levels_by_element
from spice_pyomo.dispatch.rules.rule import checked_measure
from spice_pyomo.dispatch.security.job import OutageJob, Point
from spice_pyomo.dispatch.security.table import LIMIT_COLUMNS
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import SolveError
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.propagation import run_samples
from spice_pyomo.quantities import slices
from spice_pyomo.results import INWARD, interval, table_of
from spice_pyomo.scenarios.limited import Gauge, Limited, magnitudes
from spice_pyomo.support import Array, DataFrame, report, tolerances

_TAIL = (1 - CONFIDENCE) / 2
_PART, _TOGETHER = 8, 8
_COUNTS = {"samples": int, "unsolved": int, "any_rate": float, "holds": bool}
_WORST = {f"worst_{name}": kind for name, kind in LIMIT_COLUMNS.items()}
_RATES = dict.fromkeys(("delta", "rate", "rate_low", "rate_high"), float)
Row = dict[str, Any]


@dataclass(frozen=True)
class Promise:
    """δ as `risk_levels` gives it, and what it bounds. It is judged in so many `periods`."""

    levels: dict[str, float]
    measure: Any
    joint: bool
    periods: int


def validate_outages(
    job: OutageJob, team: Workers, point: Point, inputs: Array, promise: Promise, claims: DataFrame
) -> DataFrame:
    """A row for each of the `claims`, which are the dispatch's table of outages."""
    # Records come in the order of time, so the first few are no fair sample.
    inputs, least = np.random.default_rng(0).permutation(inputs), min(promise.levels.values())
    first = inputs[: math.ceil(math.log(_TAIL) / math.log1p(-least))]
    solved, secure = np.flatnonzero(claims["status"] != "no_solution"), claims["status"] == "secure"
    parts = [solved[part] for part in slices(len(solved), _TOGETHER)]
    rows: dict[int, Row] = {}
    for position, found in job.run(
        team, _screen_outages, point, [(p, first, promise) for p in parts]
    ):
        rows.update(zip(parts[position].tolist(), found, strict=True))
        report("Outages validated", len(rows), len(solved))
    for count in (len(inputs) // _PART, len(inputs)):
        if count < len(inputs) and (count < 2 * len(first) or promise.measure != "quantile"):
            continue
        left = [i for i, row in rows.items() if secure[i] and not row["clear"]]
        tasks = [(i, inputs[:count], promise, len(left) * promise.periods) for i in left]
        for position, row in job.run(team, _count, point, tasks):
            rows[left[position]] = row
            report("Outages near a limit", position + 1, len(left))
    unsampled = {"samples": 0, "unsolved": 0}
    table = table_of(
        (rows.get(i, unsampled) for i in range(len(claims))), _COUNTS | _WORST | _RATES
    )
    return claims[["outage", "row", "name", "status"]].join(table)


def _screen_outages(
    job: OutageJob, gauge: Gauge, outages: Array, inputs: Array, promise: Promise
) -> list[Row]:
    by_element = levels_by_element(promise.levels, gauge.limits.layout)
    delta = np.concatenate([by_element[name] for name in gauge.limits.names])
    return [
        _unsolved(inputs) if isinstance(after, SolveError) else _rates(gauge, after, delta, promise)
        for after in gauge([(job.losses[i], inputs) for i in outages])
    ]


def _unsolved(inputs: Array) -> Row:
    return {"samples": len(inputs), "unsolved": len(inputs), "any_rate": 1.0, "clear": False}


def _rates(gauge: Gauge, after: Limited, delta: Array, promise: Promise) -> Row:
    """Of a few samples. The outage is `clear` if nothing fails in them."""
    limits, count, solved = gauge.limits, after.values.shape[1], np.isfinite(after.values[0])
    side, entry = np.nonzero(np.isfinite(after.bounds))
    signed = -INWARD[side] * magnitudes(limits, after.values[:, solved])[entry]
    bounds, unsolved = after.bounds[side, entry] + tolerances.LIMIT, int((~solved).sum())
    failed = signed > bounds[:, None]
    failing = int(failed.any(axis=0).sum()) + unsolved
    clear = not failing and (checked_measure(promise.measure)(signed, delta[entry]) <= bounds).all()
    row: Row = {"samples": count, "unsolved": unsolved, "any_rate": failing / count}
    row |= {"holds": bool(clear), "clear": bool(clear)}
    if not (len(entry) and solved.any()):
        return row
    worst = np.lexsort((signed.max(axis=1) - bounds, failed.sum(axis=1) / delta[entry]))[-1]
    failures = failed[worst].sum() + unsolved
    low, high = map(float, interval(np.array(failures), count, _TAIL))
    row |= zip(_WORST, limits.row(side[worst], entry[worst]), strict=True)
    row["worst_limit"] = (
        (2 * side[worst] - 1) * after.bounds[side, entry][worst] * limits.scale[entry[worst]]
    )
    return row | {
        "delta": delta[entry[worst]],
        "rate": failures / count,
        "rate_low": low,
        "rate_high": high,
    }


def _count(
    job: OutageJob, gauge: Gauge, outage: int, inputs: Array, promise: Promise, tests: int
) -> Row:
    """As the intact grid is judged. The outage is `clear` if its rates are surely below δ."""
    (flow,) = gauge.flows.nominals([job.losses[outage]])
    if isinstance(flow, SolveError):
        return _unsolved(inputs)
    sampler, by_rate = Sampler(flow), promise.measure == "quantile"
    samples = run_samples(sampler, inputs, sampler.layout.limited if by_rate else None)
    if samples.unsolved == len(inputs):
        return _unsolved(inputs)
    checked = judged(samples, promise.levels, promise.measure, joint=promise.joint, tests=tests)
    table, row = checked.limits, {name: getattr(checked, name) for name in _COUNTS}
    highest = checked.any_interval[1] if promise.joint else table["rate_high"]
    row["clear"] = bool(np.all(highest < table["delta"]))
    for worst in table.head(1).to_dict("records"):
        row |= {name: worst[name.removeprefix("worst_")] for name in _WORST | _RATES}
    return row
