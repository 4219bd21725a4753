"""What a worker finds out about outages for the rounds."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.power_flow.engine import NewtonEngine
from spice_pyomo.errors import SolveError
from spice_pyomo.propagation import expand
from spice_pyomo.results import INWARD
from spice_pyomo.scenarios import differences
from spice_pyomo.scenarios.limited import Gauge, Limited, magnitudes, sampled
from spice_pyomo.support import Array

_NOTICEABLE = 1e-3  # sizes: a smaller rise is not worth remembering


@dataclass(frozen=True, eq=False)
class Probing:
    """The `inputs` begin with the nominal point. `intact` has the grid's magnitudes there before
    any outage, and `outer` its (2, entries) signed values that no rule looks beyond."""

    inputs: Array
    intact: Array
    outer: Array


@dataclass(frozen=True, eq=False)
class Probed:
    """An outage's true power flows. A key is a position in a flattened (2, entries) array.

    For the `keys` that the outage moves outward, `rise` is a generous bound on that. The `near`
    ones may pass their `bounds`, and have their `values` at each input.
    """

    keys: Array
    rise: Array
    bounds: Array
    near: Array
    values: Array
    unsolved: int


def probe(
    job: OutageJob, gauge: Gauge, probing: Probing, outages: Sequence[tuple[int, Array]]
) -> list[Probed | str]:
    """Each outage comes with keys that count as near. One with no power flow gives the cause."""
    found = gauge([(job.losses[i], probing.inputs) for i, _ in outages])
    return [
        _cause(after) if isinstance(after, SolveError) else _probed(gauge, probing, after, keys)
        for after, (_, keys) in zip(found, outages, strict=True)
    ]


def solved(job: OutageJob, gauge: Gauge, wanted: Sequence[tuple[int, Array, Array]]) -> list[Array]:
    """For each outage, entries and inputs: their magnitudes, NaN where there is no solution."""
    states, found = gauge.flows.states([(job.losses[i], inputs) for i, _, inputs in wanted]), []
    for (i, entries, inputs), state in zip(wanted, states, strict=True):
        if isinstance(state, SolveError):
            found.append(np.full((len(entries), len(inputs)), np.nan))
        else:
            values = gauge.of(gauge.layout(job.losses[i]), state, entries)
            found.append(magnitudes(gauge.limits, values, entries))
    return found


def expanded(
    job: OutageJob, gauge: Gauge, outage: int, entries: Array, inputs: Array, method: Method
) -> Array | None:
    """The same from an expansion of the outage's own, if that gives a value at every input."""
    (flow,), plan = gauge.flows.nominals([job.losses[outage]]), job.plan
    assert plan.uncertainty is not None
    with suppress(SolveError), warnings.catch_warnings(action="ignore"):
        if not isinstance(flow, SolveError):
            study = plan.uncertainty, replace(method, engine="newton"), plan.physics
            if not (samples := expand(NewtonEngine(), flow, *study).evaluate(inputs)).unsolved:
                return magnitudes(
                    gauge.limits, sampled(gauge.limits, samples.states, entries), entries
                )
    return None


def _cause(error: SolveError) -> str:
    return " ".join(getattr(error, "cause", str(error)).split())


def _probed(gauge: Gauge, probing: Probing, after: Limited, given: Array) -> Probed:
    solved = np.isfinite(after.values[0])
    change = (magnitudes(gauge.limits, after.values) - probing.intact).compress(solved, axis=1)
    rise = differences.rise(change)
    nominal = -INWARD * (probing.intact[:, 0] + change[:, 0])
    excess = np.maximum(probing.outer + rise, nominal) - after.bounds
    near = (excess > 0).ravel()
    near[given] = True
    # The nearest limit is always reported, and a voltage counts as in the diagnosis.
    near[np.argmax(excess * np.where(gauge.limits.is_voltage, tuning.STIFF, 1))] = True
    keys = np.flatnonzero((near | (rise > _NOTICEABLE).ravel()) & np.isfinite(after.bounds).ravel())
    values = after.values[keys[near[keys]] % len(after.values)]
    facts = rise.flat[keys], after.bounds.flat[keys], near[keys], values
    return Probed(keys, *facts, int((~solved).sum()))
