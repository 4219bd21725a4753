"""Counting a dispatch's violations in fresh true power flows."""

import warnings
from typing import Any

import numpy as np

from spice_pyomo.engines.engine import NewtonEngine
from spice_pyomo.engines.models import Physics, whole_system
from spice_pyomo.engines.nominal import solve_system
from spice_pyomo.engines.sampler import Sampler
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.results import ChanceResult, Samples, Validation, risk_table, with_columns
from spice_pyomo.studies.chance.levels import levels_by_element
from spice_pyomo.studies.monte_carlo import run_samples, warn_if_unsolved
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Inputs, Uncertainty, checked_inputs, warn_if_few

_CONFIDENCE = 0.95


def _interval(failures: Array, count: int, tail: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact interval, with probability `tail` on each side."""
    from scipy.special import betaincinv

    low = np.where(failures > 0, betaincinv(np.maximum(failures, 1), count - failures + 1, tail), 0)
    high = betaincinv(failures + 1, np.maximum(count - failures, 1), 1 - tail)
    return low, np.where(failures < count, high, 1)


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
    low, high = _interval(failures, count, tail)
    near = max(1, int((failures > 0.5 * delta * count).sum()))
    holds = bool((_interval(failures, count, 2 * tail / near)[0] <= delta).all())
    table = with_columns(table, delta=delta, rate=failures / count, rate_low=low, rate_high=high)
    table = table.iloc[np.argsort(-failures / delta, kind="stable")].reset_index(drop=True)
    failing = samples.limit_tally.failing + count - solved
    least, most = map(float, _interval(np.array(failing), count, tail))
    if joint:
        holds = bool(_interval(np.array(failing), count, 2 * tail)[0] <= joint)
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
    names = sampler.layout.limited
    found = run_samples(sampler, inputs, tallied=names)
    deltas, joint = levels_by_element(result.delta, sampler.layout), result.risk_shares is not None
    return _judged(warn_if_unsolved(found, sampler), deltas, least if joint else None)
