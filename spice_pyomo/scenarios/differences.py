"""An outage's samples as those of the intact grid, plus the difference that the outage makes.

To first order, that difference is linear in what the lost elements carried. So it is fitted to true
power flows at a few of the samples, the probes. Leaving each probe out in turn gives the error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spice_pyomo.network import Loss
from spice_pyomo.quantities import FLOWS
from spice_pyomo.results import Reader, States
from spice_pyomo.scenarios.limited import Gauge, magnitudes, read_entries, sampled
from spice_pyomo.support import Array

PROBES = 31  # with the nominal point, they fill whole tables of a batch
_MOST_FEATURES, _DISTINCT = 14, 1e-2
_KEPT_NUMBERS = 10_000_000
# Among all the samples, a difference may pass its range at the probes by this multiple of that
# range, and an error its largest there by this factor.
_BEYOND, DOUBT = 1.5, 3


def rise(change: Array) -> Array:
    """From the (entries, probes) change, a generous bound on how far out each side moves."""
    least, most = change.min(axis=1), change.max(axis=1)
    return np.array([-least, most]) + _BEYOND * (most - least)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Some entries' (entries, samples) magnitudes, and by how much the true ones exceed them at the
    probes."""

    values: Array
    errors: Array

    @property
    def error(self) -> Array:
        return np.sqrt(np.mean(self.errors**2, axis=1))


class Differences:
    """For the samples `states` of the intact grid."""

    def __init__(self, gauge: Gauge, states: States) -> None:
        self._gauge, self._limits, self.states, inputs = gauge, gauge.limits, states, states.inputs
        slopes = gauge.flows.intact.system.numbers("imbalance_slope")
        self._imbalance = slopes.reshape(-1, inputs.shape[1]) @ inputs.T
        # Kinks lie in the tails, so the probes are the samples that lie furthest out.
        total = self._imbalance.sum(axis=0)
        furthest = np.argsort(-np.vecdot(inputs, inputs), kind="stable")[: 20 * PROBES]
        ordered = np.r_[total.argmax(), total.argmin(), furthest]
        distinct = np.sort(np.unique(inputs[ordered], axis=0, return_index=True)[1])
        self.probes = ordered[distinct[:PROBES]]
        self._known: dict[int, Array] = {}

    @cached_property
    def inputs(self) -> Array:
        """The nominal point, and then the probes."""
        return np.pad(self.states.inputs[self.probes], ((1, 0), (0, 0)))

    @cached_property
    def _at_probes(self) -> Array:
        return sampled(
            self._limits, self.states.of(self.probes), np.arange(len(self._limits.scale))
        )

    @cached_property
    def magnitudes(self) -> Array:
        """The intact grid's, at the `inputs`."""
        return magnitudes(self._limits, np.hstack([self._gauge.nominal, self._at_probes]))

    @cached_property
    def _read(self) -> Reader:
        return self.states.reader(slice(None), few=True)

    def intact(self, entries: Array) -> Array:
        """Their (entries, samples) values."""
        count, wanted = len(self.states.inputs), entries.tolist()
        if len(self._known) * count > _KEPT_NUMBERS:
            self._known.clear()
        if new := sorted({*wanted} - self._known.keys()):
            found = read_entries(self._limits, self.states.layout, self._read, np.array(new), count)
            self._known.update(zip(new, found, strict=True))
        return np.array([self._known[entry] for entry in wanted]).reshape(-1, count)

    def estimate(self, loss: Loss, entries: Array, true: Array) -> Estimate:
        """From the entries' `true` values at the probes, after the outage."""
        features = self._features(loss)
        inverse = np.linalg.pinv(features[:, self.probes])
        change = true - self._at_probes[entries]
        coefficients, leverage = change @ inverse, np.vecdot(inverse, features[:, self.probes].T)
        missed = (change - coefficients @ features[:, self.probes]) / np.maximum(1 - leverage, 1e-3)
        values = self.intact(entries)
        values.real += coefficients.real @ features
        values.imag += coefficients.imag @ features
        found, actual, foreseen = (
            magnitudes(self._limits, each, entries) for each in (values, true, true - missed)
        )
        return Estimate(found, actual - foreseen)

    def _features(self, loss: Loss) -> Array:
        """A row of ones, and the main components of all that the difference may depend on."""
        entries, inputs = self._limits.entries, self.states.inputs
        lost = [entries[FLOWS[end]][i] for end, i in loss.ends.T]
        units = loss.units[~np.isin(loss.grid.gen_bus[loss.units], loss.buses)]
        carried = self.intact(
            np.r_[lost, entries["pg_mw"][units], entries["qg_mvar"][units]].astype(int)
        )
        few = inputs.T if inputs.shape[1] < _MOST_FEATURES else inputs.T[:0]
        rows = np.vstack([carried.real, carried.imag, self._imbalance, few])
        rows -= rows[:, self.probes].mean(axis=1, keepdims=True)
        spread = rows.std(axis=1)
        rows = rows[spread > 1e-7] / spread[spread > 1e-7, None]
        directions, sizes, _ = np.linalg.svd(rows[:, self.probes], full_matrices=False)
        count = min((sizes > _DISTINCT * sizes.max(initial=0)).sum(), _MOST_FEATURES)
        return np.vstack([np.ones(len(inputs)), directions[:, :count].T @ rows])
