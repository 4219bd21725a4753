"""An expansion against true power flows at the same inputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.engines.model.building import standard_model
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.propagation.samples import chosen_inputs, run_samples, run_whole_samples
from spice_pyomo.results import Accuracy, Expansion, compare
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Uncertainty

POOL, _EXTREMES = 10_000, 16


def reduction_doubts(expansion: Expansion, physics: Physics, inputs: Array) -> tuple[str, ...]:
    """The doubts from true power flows at the sources' own errors, with nothing left out."""
    study, own = (expansion.network, expansion.uncertainty), physics.model
    model = standard_model(*study, physics.distributed_slack) if own is None else own.clone()
    flows, _ = run_whole_samples(model, study, physics, inputs, keep=True)
    states = replace(flows.states, inputs=np.asarray(inputs)[flows.converged])
    return compare(expansion, replace(flows, _solved=states), None, 0).doubts


def accuracy_against(
    sampler: Sampler, expansion: Expansion, samples: int | Any, seed: int
) -> Accuracy:
    uncertainty = expansion.uncertainty
    inputs = chosen_inputs(uncertainty, samples, seed)
    extremes = (
        run_samples(sampler, extreme_inputs(uncertainty, seed)) if np.isscalar(samples) else None
    )
    return compare(expansion, run_samples(sampler, inputs), extremes, 1 / POOL)


def extreme_inputs(uncertainty: Uncertainty, seed: int) -> Array:
    """The few inputs that lie furthest out, of the `POOL` that a risk table draws."""
    pool = uncertainty.sample(POOL, seed=seed)
    return pool[np.argsort(-np.vecdot(pool, pool), kind="stable")[:_EXTREMES]]
