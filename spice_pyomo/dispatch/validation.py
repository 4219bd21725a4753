"""Counting a dispatch's violations in fresh true power flows."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.dispatch.rates import judged
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.securing import team_for
from spice_pyomo.dispatch.security.validation import Promise, validate_outages
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.propagation import run_whole_samples, warn_if_unsolved, with_remainder
from spice_pyomo.results import ChanceResult, Validation
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Inputs, Uncertainty, checked_inputs, warn_if_few


def validate(
    result: ChanceResult,
    samples: int | Any,
    seed: int,
    workers: int | None,
    scheduler: Any,
    tests: int = 1,
) -> Validation:
    """The confidence is over so many such `tests` together."""
    if samples is None:
        raise InputError("There are no inputs to validate with. For `held_out`, set hold_out.")
    inputs = _whole_inputs(result.uncertainty, samples, seed)
    if not np.isscalar(samples):
        warn_if_few(len(inputs), min(result.delta.values()), "inputs")
    physics = Physics(result.model, saturate=result.saturate, limits=result.limited_grid)
    study, joint = (result.network, result.uncertainty), result.risk_shares is not None
    with team_for(result.network, result.outage_list, workers, scheduler) as team:
        keep = result.measure != "quantile"
        found, sampler = run_whole_samples(result.model.clone(), study, physics, inputs, keep=keep)
        checked = judged(
            warn_if_unsolved(found, sampler), result.delta, result.measure, joint=joint, tests=tests
        )
        if result.outages is None:
            return checked
        model = result.model.clone()
        with warnings.catch_warnings(action="ignore", category=SpiceWarning):  # as just given
            inputs = with_remainder(model, study, inputs)
        plan = Plan(*study, replace(physics, model=model), result.limited_grid)
        job, promise = (
            OutageJob(plan, result.outage_list),
            Promise(result.delta, result.measure, joint, tests),
        )
        point: Any = {}, result.solution.state
        table = validate_outages(job, team, point, np.asarray(inputs), promise, result.outages)
    holds = checked.holds and table.loc[table["status"] == "secure", "holds"].all()
    return replace(checked, outages=table, holds=bool(holds), intact_holds=checked.holds)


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
