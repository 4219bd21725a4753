"""Checking an expansion against true power flows at the same inputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.engines.engine import NewtonEngine
from spice_pyomo.engines.models import Physics, power_flow_model, whole_system
from spice_pyomo.engines.nominal import solve_system
from spice_pyomo.engines.sampler import Sampler
from spice_pyomo.errors import InputError
from spice_pyomo.results import Accuracy, Expansion, Samples, compare
from spice_pyomo.studies.monte_carlo import chosen_inputs, run_samples
from spice_pyomo.studies.opf.limits import without_limits
from spice_pyomo.support import Array, defaults, instance_of
from spice_pyomo.uncertainty import Uncertainty

POOL, _EXTREMES = 10_000, 16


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
        return found
    return replace(found, reduction=_reduction_doubts(expansion, physics, whole))


def _reduction_doubts(expansion: Expansion, physics: Physics, inputs: Array) -> tuple[str, ...]:
    """The doubts from true power flows at the sources' own errors, with nothing left out."""
    study = expansion.network, expansion.uncertainty
    built = physics.model
    if built is None:
        built = power_flow_model(*study, distributed_slack=physics.distributed_slack)
    system, whole = whole_system(built.clone(), *study, physics, inputs)
    flows = run_samples(Sampler(solve_system(system, physics, NewtonEngine().power_flow)), whole)
    states = replace(flows.states, inputs=np.asarray(inputs)[flows.converged])
    return compare(
        expansion, Samples(flows.layout, inputs, flows.converged, states), None, 0
    ).doubts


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
