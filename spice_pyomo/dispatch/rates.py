"""Judging true power flows against δ."""

from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.rules.levels import levels_by_element
from spice_pyomo.dispatch.rules.rule import checked_measure
from spice_pyomo.quantities import Layout, Where
from spice_pyomo.results import (
    JACKKNIFE_GROUPS,
    Samples,
    Validation,
    interval,
    labelled,
    risk_table,
    saturation_of,
    standard_error,
    with_columns,
    with_unsolved,
)
from spice_pyomo.support import Array, DataFrame, tolerances

CONFIDENCE = 0.95


def judged(
    samples: Samples, levels: dict[str, float], measure: Any, *, joint: bool, tests: int = 1
) -> Validation:
    """The confidence is over so many such `tests` together. The quantile needs only a tally."""
    deltas = levels_by_element(levels, samples.layout)
    checked = _by_rate(samples, deltas, min(levels.values()) if joint else None, tests)
    return checked if measure == "quantile" else _measured(checked, samples, deltas, measure, tests)


def _by_row(table: DataFrame, layout: Layout, values: dict[str, Array]) -> Array:
    """Numbers by quantity and element, for each row of a table of limits."""
    known = labelled(layout, {name: {"value": part} for name, part in values.items()})["value"]
    return np.asarray(known.reindex(zip(table["quantity"], table["element"], strict=True)))


def _by_rate(
    samples: Samples, deltas: dict[str, Array], joint: float | None, tests: int
) -> Validation:
    count, solved = len(samples), int(samples.converged.sum())
    table = risk_table(samples.layout, samples.limit_tally, reserves=True)
    del table["probability_low"], table["probability_high"]  # a rate counts the unsolved too
    tail = (1 - CONFIDENCE) / 2
    failures = np.rint(table.pop("probability").to_numpy() * solved) + (count - solved)
    delta = _by_row(table, samples.layout, deltas)
    low, high = interval(failures, count, tail)
    near = tests * max(1, int((failures > 0.5 * delta * count).sum()))
    holds = bool((interval(failures, count, 2 * tail / near)[0] <= delta).all())
    table = with_columns(table, delta=delta, rate=failures / count, rate_low=low, rate_high=high)
    table = table.iloc[np.argsort(-failures / delta, kind="stable")].reset_index(drop=True)
    failing = samples.limit_tally.failing + count - solved
    least, most = map(float, interval(np.array(failing), count, tail))
    if joint:
        holds = bool(interval(np.array(failing), count, 2 * tail / tests)[0] <= joint)
    saturation = saturation_of(samples)
    rates = failing / count, (least, most)
    return Validation(table, count, count - solved, *rates, holds, saturation, bool(joint))


def _measured(
    checked: Validation, samples: Samples, deltas: dict[str, Array], given: Any, tests: int
) -> Validation:
    """Judge each limit by the dispatch's own measure, in place of its rate."""
    from scipy.special import stdtrit

    layout, measure = samples.layout, checked_measure(given)

    def reduce(name: str, where: Where, values: Array) -> Array:
        """Per element: the measure on each side, and then its standard errors."""
        found = np.full((4, len(values)), np.nan)
        held = (np.isfinite(layout.limits(name)) & ~layout.stops_at(name))[:, where]
        for side in np.flatnonzero(held.any(axis=1)):
            sign, rows = 2 * side - 1, held[side]
            signed = with_unsolved(sign * values[rows], samples.unsolved), deltas[name][where][rows]
            found[side::2, rows] = sign * measure(*signed), standard_error(measure, *signed)
        return found.T

    found, table = samples.states.by_element(layout.limited, reduce, "Measure"), checked.limits
    upper = (table["side"] == "upper").to_numpy()
    sides = [_by_row(table, layout, {n: part[:, i] for n, part in found.items()}) for i in range(4)]
    value, error = np.where(upper, sides[1::2], sides[::2])
    sizes = _by_row(table, layout, {name: layout.sizes(name) for name in found})
    excess = (2 * upper - 1) * (value - table["limit"].to_numpy()) - tolerances.LIMIT * sizes
    errors = excess / np.maximum(error, 1e-100)
    near = tests * max(1, int((errors > -4).sum()))
    holds = not (errors > stdtrit(JACKKNIFE_GROUPS - 1, 1 - (1 - CONFIDENCE) / near)).any()
    # CVaR is no less than the quantile. And under any measure, a grid with no solution has failed.
    unsolved = interval(np.array(samples.unsolved), len(samples), 1 - CONFIDENCE)[0]
    holds &= checked.holds if given == "cvar" else not (unsolved > table["delta"]).any()
    half = stdtrit(JACKKNIFE_GROUPS - 1, (1 + CONFIDENCE) / 2) * error
    table = table.assign(measure=value, measure_low=value - half, measure_high=value + half)
    table = table.iloc[np.argsort(-errors, kind="stable")].reset_index(drop=True)
    name = given if isinstance(given, str) else getattr(given, "__name__", "measure")
    return replace(checked, limits=table, holds=holds, measure=name)
