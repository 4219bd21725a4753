"""Checking an expansion against true power flows at the same inputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._checks import instance_of
from spice_pyomo.errors import InputError
from spice_pyomo.results.accuracy import Accuracy, compare
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.studies.monte_carlo import Sampler, chosen_inputs
from spice_pyomo.uncertainty import Uncertainty

POOL, _EXTREMES = 10_000, 16


def check_expansion(
    expansion: Expansion, samples: int | Any = 48, *, seed: int = 0, model: Any = None
) -> Accuracy:
    """The expansion's error against true power flows, at a count or an (M, n) array of inputs.

    With a count, the verdict also weighs the most extreme of 10,000 inputs, which a small sample
    would miss. Pass the `model` that an expansion of an edited model was built from.
    """
    instance_of("expansion", expansion, Expansion, "spice or load_expansion")
    options, uncertainty = expansion.options, expansion.uncertainty
    if options.get("edited_model") and model is None:
        raise InputError("This expansion is of an edited model. Pass that model as `model=`.")
    inputs = chosen_inputs(uncertainty, samples, seed)
    sampler = Sampler.of(
        expansion.network,
        uncertainty,
        model,
        options.get("distributed_slack", False) and model is None,
        options.get("enforce_q_limits", False),
    )
    extremes = sampler.run(extreme_inputs(uncertainty, seed)) if np.isscalar(samples) else None
    return compare(expansion, sampler.run(inputs), extremes, 1 / POOL)


def extreme_inputs(uncertainty: Uncertainty, seed: int) -> Array:
    """The few inputs that lie furthest out, of the `POOL` that a risk table draws."""
    pool = uncertainty.sample(POOL, seed=seed)
    return pool[np.argsort(-np.vecdot(pool, pool), kind="stable")[:_EXTREMES]]
