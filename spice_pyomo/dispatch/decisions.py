"""What a dispatch decides besides its set-points, and what the rounds can know of that."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from spice_pyomo.engines.model.building import own_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.power_flow.engine import NewtonEngine
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import SolveError, SpiceWarning
from spice_pyomo.formulations import own_decisions
from spice_pyomo.propagation import run_samples
from spice_pyomo.results import ChanceResult
from spice_pyomo.support import Array, listing

# A decision is tried this share of its range away. It changes the spread if some quantity's
# spread moves by over the second share of the largest nominal change. A tap's is far below that.
_TRIAL, _NOTICEABLE = 0.1, 0.02


def warn_if_decisions_change_the_spread(result: ChanceResult) -> None:
    """Judged without saturation, under which any decision moves units onto their limits."""
    system = own_system(result.model.clone(), result.network, Physics(result.model))
    inputs = result.uncertainty.sobol_points(16, 0)
    chosen = own_decisions(system.model.pyomo)
    try:
        nominal, spread = _nominal_and_spread(system, inputs)
    except SolveError:
        return
    changing = []
    for component in {id(v.parent_component()): v.parent_component() for v in chosen}.values():
        with suppress(SolveError):
            for values in _trials(system, component, set(map(id, chosen))):
                moved = _nominal_and_spread(system.moved(values, system.start), inputs)
                change = np.sqrt(np.mean((moved[1] - spread) ** 2, axis=1)).max()
                if change > max(_NOTICEABLE * np.abs(moved[0] - nominal).max(), 1e-6):
                    changing.append(component.name)
                    break
    if changing:
        warnings.warn(
            f"The spread of the grid's state depends on {listing(changing)}, but the rounds choose "
            "a decision by its nominal effect alone. This dispatch is safe, and may be dearer than "
            'it need be. Compare it with other, fixed values, or use method="direct".',
            SpiceWarning,
            stacklevel=3,
        )


def _trials(system: FlowSystem, component: Any, chosen: set[int]) -> Iterator[dict[str, Array]]:
    now = system.numbers(component.name)
    bounds = np.array([v.bounds for v in component.values()], dtype=float).T
    span = np.nan_to_num(bounds[1] - bounds[0], nan=np.abs(now).max() or system.model.size)
    step = _TRIAL * span * [id(v) in chosen for v in component.values()]
    for trial in (np.fmax(now - step, bounds[0]), np.fmin(now + step, bounds[1])):
        yield {component.name: trial}


def _nominal_and_spread(system: FlowSystem, inputs: Array) -> tuple[Array, Array]:
    """Of the outputs and the flows, in typical powers."""
    flow = NewtonEngine().power_flow(system)
    samples = run_samples(Sampler(flow), np.vstack([0 * inputs[0], inputs]))
    if samples.unsolved:
        raise SolveError("some samples have no power flow")
    powers = np.hstack([samples[name] for name in ("pg_mw", "qg_mvar", "p_to_mw", "q_to_mvar")]).T
    powers /= system.model.size * flow.grid.base_mva
    return powers[:, 0], powers[:, 1:] - powers[:, :1]
