"""By how much limits are passed at given inputs, by an expansion or by true power flows.

A limit is a key: a position in the flattened (2, entries) array of `Limits`.
"""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import SolveError
from spice_pyomo.propagation.samples import run_samples
from spice_pyomo.quantities import Where, slices
from spice_pyomo.results import INWARD, Expansion, Limits, States
from spice_pyomo.support import Array, tolerances

ANY = -1  # the key of the worst of all limits
_AT_A_TIME = 2048


@dataclass(frozen=True, eq=False)
class Excesses:
    limits: Limits
    source: Expansion | Sampler

    def of(self, keys: Array, inputs: Array) -> Array:
        """(keys, samples), in sizes: positive where the limit fails, and NaN with no solution."""
        found = np.full((len(keys), len(inputs)), np.nan)
        distinct, place = np.unique(keys, return_inverse=True)
        for part in slices(len(inputs), _AT_A_TIME):
            solved, states = self._states(inputs[part])
            if states is not None:
                found[:, part][:, solved] = self._read(states, distinct)[place]
        return found

    def each_at_its_own(self, keys: Array, inputs: Array) -> Array:
        """(keys, samples), from (keys, samples, n) inputs."""
        rows = []
        for part in slices(len(keys), max(1, _AT_A_TIME // inputs.shape[1])):
            own = inputs[part]
            every = self.of(keys[part], own.reshape(-1, own.shape[2]))
            rows += [row.reshape(len(own), -1)[i] for i, row in enumerate(every)]
        return np.array(rows).reshape(inputs.shape[:2])

    def _states(self, inputs: Array) -> tuple[Array, States | None]:
        if isinstance(self.source, Expansion):
            solved, states = self.source.states(inputs)
            return solved, states.of(solved) if solved.any() else None
        try:
            samples = run_samples(self.source, inputs)
        except SolveError:
            return np.zeros(len(inputs), dtype=bool), None
        return samples.converged, samples.states if samples.converged.any() else None

    def _read(self, states: States, keys: Array) -> Array:
        limits, marked = self.limits, np.zeros_like(self.limits.need_margins)
        marked.flat[keys[keys >= 0]] = True
        bounds = -INWARD * limits.true + tolerances.LIMIT
        rows = [self._worst(states, bounds)] * bool(keys[0] < 0)
        if marked.any():
            rows += [*limits.each(states, marked, lambda v, side, own: v - bounds[side, own, None])]
        return np.array(rows)

    def _worst(self, states: States, bounds: Array) -> Array:
        limits, worst = self.limits, []
        bounds = np.where(limits.need_margins, bounds, np.inf)

        def reduce(name: str, where: Where, values: Array) -> Array:
            own = limits.entries[name][where]
            values /= limits.scale[own, None]
            for side in np.flatnonzero(np.isfinite(bounds[:, own]).any(axis=1)):
                worst.append((-INWARD[side] * values - bounds[side, own, None]).max(axis=0))
            return np.empty((len(values), 0))

        states.by_element(limits.names, reduce, "Rare risks")
        return np.asarray(np.max(worst, axis=0, initial=-np.inf))
