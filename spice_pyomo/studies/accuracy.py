"""Checking an expansion against true power flows at the same inputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from spice_pyomo._checks import instance_of
from spice_pyomo.errors import InputError
from spice_pyomo.results.accuracy import Accuracy, compare
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.studies.monte_carlo import Sampler, chosen_inputs


def check_expansion(
    expansion: Expansion, samples: int | Any = 48, *, seed: int = 0, model: Any = None
) -> Accuracy:
    """The expansion's error against true power flows, at a count or an (M, n) array of inputs.

    Pass the `model` that an expansion of an edited model was built from.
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
    truth = sampler.run(inputs)
    failed = len(inputs) - int(np.count_nonzero(truth.converged))
    return compare(expansion, truth._states, failed)
