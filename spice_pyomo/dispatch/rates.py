"""Counting a dispatch's violations in fresh true power flows."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.rules.levels import levels_by_element
from spice_pyomo.dispatch.rules.rule import checked_measure
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.propagation import run_whole_samples, warn_if_unsolved
from spice_pyomo.quantities import Layout, Where
from spice_pyomo.results import (
    JACKKNIFE_GROUPS,
    ChanceResult,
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
from spice_pyomo.uncertainty import Inputs, Uncertainty, checked_inputs, warn_if_few

_CONFIDENCE = 0.95


def _by_row(table: DataFrame, layout: Layout, values: dict[str, Array]) -> Array:
    """Numbers by quantity and element, for each row of a table of limits."""
    known = labelled(layout, {name: {"value": part} for name, part in values.items()})["value"]
    return np.asarray(known.reindex(zip(table["quantity"], table["element"], strict=True)))


def _judged(samples: Samples, deltas: dict[str, Array], joint: float | None) -> Validation:
    """Judge tallied `samples` against δ by quantity and element."""
    count, solved = len(samples), int(samples.converged.sum())
    table = risk_table(samples.layout, samples.limit_tally, reserves=True)
    tail = (1 - _CONFIDENCE) / 2
    failures = np.rint(table.pop("probability").to_numpy() * solved) + (count - solved)
    delta = _by_row(table, samples.layout, deltas)
    low, high = interval(failures, count, tail)
    near = max(1, int((failures > 0.5 * delta * count).sum()))
    holds = bool((interval(failures, count, 2 * tail / near)[0] <= delta).all())
    table = with_columns(table, delta=delta, rate=failures / count, rate_low=low, rate_high=high)
    table = table.iloc[np.argsort(-failures / delta, kind="stable")].reset_index(drop=True)
    failing = samples.limit_tally.failing + count - solved
    least, most = map(float, interval(np.array(failing), count, tail))
    if joint:
        holds = bool(interval(np.array(failing), count, 2 * tail)[0] <= joint)
    saturation = saturation_of(samples)
    rates = failing / count, (least, most)
    return Validation(table, count, count - solved, *rates, holds, saturation, bool(joint))


def _whole_inputs(uncertainty: Uncertainty, samples: Any, seed: int) -> Array:
    """A dispatch is judged on the sources' own errors, and not on their reduction."""
    if drawn := np.isscalar(samples):
        inputs = uncertainty.whole_sample(samples, seed)
    else:
        remainder = getattr(samples, "remainder", None)
        inputs = Inputs.of(checked_inputs(samples, uncertainty.names), remainder)
    if uncertainty.kept_variance < 1 and not (
        uncertainty.dropped if drawn else isinstance(inputs, Inputs)
    ):
        warnings.warn(
            f"These inputs hold only the {uncertainty.kept_variance:.1%} of the variance that the "
            "principal components keep, so the risks may be far higher. Validate with a count, "
            "`held_out` or the array from inputs_from, of a study as read_uncertainty gives it.",
            SpiceWarning,
            stacklevel=4,
        )
    return inputs


def validate(result: ChanceResult, samples: int | Any, seed: int) -> Validation:
    if samples is None:
        raise InputError("There are no inputs to validate with. For `held_out`, set hold_out.")
    uncertainty, least = result.uncertainty, min(result.delta.values())
    inputs = _whole_inputs(uncertainty, samples, seed)
    if not np.isscalar(samples):
        warn_if_few(len(inputs), least, "inputs")
    physics = Physics(result.model, saturate=result.saturate, limits=result.limited_grid)
    study, by_rate = (result.network, uncertainty), result.measure == "quantile"
    found, sampler = run_whole_samples(
        result.model.clone(), study, physics, inputs, keep=not by_rate
    )
    deltas, joint = levels_by_element(result.delta, sampler.layout), result.risk_shares is not None
    checked = _judged(warn_if_unsolved(found, sampler), deltas, least if joint else None)
    return checked if by_rate else _measured(checked, found, deltas, result.measure)


def _measured(
    checked: Validation, samples: Samples, deltas: dict[str, Array], given: Any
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
    near = max(1, int((errors > -4).sum()))
    holds = not (errors > stdtrit(JACKKNIFE_GROUPS - 1, 1 - (1 - _CONFIDENCE) / near)).any()
    # CVaR is no less than the quantile. And under any measure, a grid with no solution has failed.
    unsolved = interval(np.array(samples.unsolved), len(samples), 1 - _CONFIDENCE)[0]
    holds &= checked.holds if given == "cvar" else not (unsolved > table["delta"]).any()
    half = stdtrit(JACKKNIFE_GROUPS - 1, (1 + _CONFIDENCE) / 2) * error
    table = table.assign(measure=value, measure_low=value - half, measure_high=value + half)
    table = table.iloc[np.argsort(-errors, kind="stable")].reset_index(drop=True)
    name = given if isinstance(given, str) else getattr(given, "__name__", "measure")
    return replace(checked, limits=table, holds=holds, measure=name)
