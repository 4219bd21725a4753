"""Checking an expansion against true power flows at the same inputs."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.opf.limits import without_limits
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.propagation import accuracy_against, reduction_doubts
from spice_pyomo.results import Accuracy, Expansion
from spice_pyomo.support import defaults, instance_of


def check_expansion(
    expansion: Expansion,
    samples: int | Any = defaults.CHECK_SAMPLES,
    *,
    seed: int = defaults.SEED,
    model: Any = None,
) -> Accuracy:
    """The expansion's error against true power flows, at a count or an (M, n) array of inputs.

    With a count, the verdict also weighs the most extreme of 10,000 inputs, which a small sample
    would miss. Pass the `model` that an expansion of an edited model was built from.
    """
    instance_of("expansion", expansion, Expansion, "spice or load_expansion")
    options, uncertainty = expansion.options, expansion.uncertainty
    if options.get("edited_model") and model is None:
        raise InputError("This expansion is of an edited model. Pass that model as `model=`.")
    flags = {name: options.get(name, False) for name in Physics().flags}
    flags["distributed_slack"] &= model is None  # a model has it built in
    active, reactive = (options.get(f"ignore_{kind}_limits", ()) for kind in "pq")
    limits = without_limits(expansion.network.grid, (), active, reactive, ())
    physics = Physics(model, limits=limits, **flags)
    found = accuracy_against(
        Sampler.of(expansion.network, uncertainty, physics), expansion, samples, seed
    )
    whole: Any = uncertainty.whole_sample(samples, seed) if np.isscalar(samples) else samples
    if getattr(whole, "remainder", None) is None:
        if uncertainty.kept_variance < 1 - 1e-9 and np.isscalar(samples):
            warnings.warn(
                "A saved expansion lacks what its principal components leave out, so that is not "
                "checked. To check it, make the expansion anew from the study.",
                SpiceWarning,
                stacklevel=2,
            )
        return found
    return replace(found, reduction=reduction_doubts(expansion, physics, whole))
