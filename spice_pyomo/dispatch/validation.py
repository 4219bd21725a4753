"""Counting a dispatch's violations in fresh true power flows."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.rules.levels import levels_by_element
from spice_pyomo.dispatch.rules.rule import checked_measure
from spice_pyomo.engines import NewtonEngine, Physics, Sampler, solve_system, whole_system
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.propagation import require_room, run_samples, warn_if_unsolved
from spice_pyomo.quantities import SIDES, Where
from spice_pyomo.results import (
    JACKKNIFE_GROUPS,
    ChanceResult,
    Samples,
    Validation,
    interval,
    risk_table,
    standard_error,
    with_columns,
    with_unsolved,
)
from spice_pyomo.support import Array, tolerances
from spice_pyomo.uncertainty import Inputs, Uncertainty, checked_inputs, warn_if_few

_CONFIDENCE = 0.95


def _judged(samples: Samples, deltas: dict[str, Array], joint: float | None) -> Validation:
    """Judge tallied `samples` against δ by quantity and element."""
    count, solved = len(samples), int(samples.converged.sum())
    table = risk_table(samples.layout, samples.limit_tally, reserves=True)
    tail = (1 - _CONFIDENCE) / 2
    failures = np.rint(table.pop("probability").to_numpy() * solved) + (count - solved)
    known = {
        (n, e): d
        for n in deltas
        for e, d in zip(samples.layout.elements(n), deltas[n], strict=True)
    }
    delta = np.array([known[key] for key in zip(table["quantity"], table["element"], strict=True)])
    low, high = interval(failures, count, tail)
    near = max(1, int((failures > 0.5 * delta * count).sum()))
    holds = bool((interval(failures, count, 2 * tail / near)[0] <= delta).all())
    table = with_columns(table, delta=delta, rate=failures / count, rate_low=low, rate_high=high)
    table = table.iloc[np.argsort(-failures / delta, kind="stable")].reset_index(drop=True)
    failing = samples.limit_tally.failing + count - solved
    least, most = map(float, interval(np.array(failing), count, tail))
    if joint:
        holds = bool(interval(np.array(failing), count, 2 * tail)[0] <= joint)
    saturation = samples.saturation() if samples.layout.grid.stops else None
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
    with warnings.catch_warnings(action="ignore", category=SpiceWarning):  # as the rounds gave
        system, inputs = whole_system(
            result.model.clone(), result.network, uncertainty, physics, inputs
        )
    sampler = Sampler(solve_system(system, physics, NewtonEngine().power_flow), result.limited_grid)
    by_rate = result.measure == "quantile"
    if not by_rate:
        require_room(result.network, len(inputs))
    found = run_samples(sampler, inputs, tallied=sampler.layout.limited if by_rate else None)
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
        """Per element and side: the measure, and its standard error."""
        found = np.full((len(values), 2, 2), np.nan)
        held = (np.isfinite(layout.limits(name)) & ~layout.stops_at(name))[:, where]
        for side, (sign, rows) in enumerate(zip((-1, 1), held, strict=True)):
            if rows.any():
                signed = (
                    with_unsolved(sign * values[rows], samples.unsolved),
                    deltas[name][where][rows],
                )
                found[rows, side] = np.transpose(
                    [sign * measure(*signed), standard_error(measure, *signed)]
                )
        return found

    found, table = samples.states.by_element(layout.limited, reduce, "Measure"), checked.limits
    places = {(n, e): i for n in found for i, e in enumerate(layout.elements(n))}
    rows = [
        (n, places[n, e], SIDES.index(s))
        for n, e, s in table[["quantity", "element", "side"]].to_numpy()
    ]
    value, error = np.reshape([found[name][i, side] for name, i, side in rows], (-1, 2)).T
    sizes = {name: layout.sizes(name) for name in found}
    excess = np.where(table["side"] == "upper", 1, -1) * (value - table["limit"].to_numpy())
    excess -= [tolerances.LIMIT * sizes[name][i] for name, i, _ in rows]
    errors = excess / np.maximum(error, 1e-100)
    near = max(1, int((errors > -4).sum()))
    holds = not (errors > stdtrit(JACKKNIFE_GROUPS - 1, 1 - (1 - _CONFIDENCE) / near)).any()
    half = stdtrit(JACKKNIFE_GROUPS - 1, (1 + _CONFIDENCE) / 2) * error
    table = table.assign(measure=value, measure_low=value - half, measure_high=value + half)
    table = table.iloc[np.argsort(-errors, kind="stable")].reset_index(drop=True)
    name = given if isinstance(given, str) else getattr(given, "__name__", "measure")
    return replace(checked, limits=table, holds=holds, measure=name)
