"""An outage's tally on a large grid, from the intact grid's samples and a few true power flows."""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.errors import SolveError
from spice_pyomo.network import Loss
from spice_pyomo.results import (
    INWARD,
    LEAST,
    MEAN,
    MOST,
    Samples,
    Tally,
    passing_limits,
    tally_rows,
)
from spice_pyomo.scenarios.differences import DOUBT, Differences, rise
from spice_pyomo.scenarios.limited import Gauge, Limited, magnitudes
from spice_pyomo.scenarios.outage_flows import OutageFlows
from spice_pyomo.support import Array, tolerances

# An estimate serves if its error is under this share of the deviation at each limit that some
# samples pass and others keep. For the extremes, the second share or a harmless size will do.
_AT_A_LIMIT, _AT_AN_EXTREME = 0.05, 0.1
_HARMLESS_VOLTAGE, _HARMLESS = 1e-4, 5e-3


@dataclass(frozen=True, eq=False)
class Estimated:
    """`drivers` has, by quantity and position, the input that each near limit follows most."""

    samples: Samples
    drivers: dict[tuple[str, int], int]


class Estimator:
    """`intact` are the samples of the intact grid in `flows`."""

    def __init__(self, flows: OutageFlows, intact: Samples) -> None:
        self._gauge, self._samples = Gauge(flows), intact
        self._differences = Differences(self._gauge, intact.states)
        tables = intact.limit_tally.tables
        self._outer = -INWARD * self._gauge.limits.flat(tables)[[LEAST, MOST]]

    def __call__(self, loss: Loss) -> Estimated | None:
        """None if the outage needs an expansion of its own. Raises if it has no power flow."""
        limits, differences = self._gauge.limits, self._differences
        (after,) = self._gauge([(loss, differences.inputs)])
        if isinstance(after, SolveError):
            raise after
        if np.isnan(after.values[0]).any() or self._samples.unsolved:
            return None
        true = magnitudes(limits, after.values)
        outer = self._outer + rise(true - differences.magnitudes)
        near = outer > self._of_interest(loss, after, true) + tolerances.LIMIT
        entries = np.flatnonzero(near.any(axis=0))
        found = differences.estimate(loss, entries, after.values[entries, 1:])

        doubt, values = DOUBT * np.abs(found.errors).max(axis=1), found.values
        least, most = values.min(axis=1) - doubt, values.max(axis=1) + doubt
        bounds = -INWARD * after.bounds[:, entries]
        at_limit, deviation = ((least < bounds) & (bounds < most)).any(axis=0), values.std(axis=1)
        harmless = np.where(limits.is_voltage[entries], _HARMLESS_VOLTAGE, _HARMLESS)
        allowed = np.where(
            at_limit, _AT_A_LIMIT * deviation, np.maximum(_AT_AN_EXTREME * deviation, harmless)
        )
        if (found.error > np.maximum(allowed, tolerances.LIMIT)).any():
            return None
        return self._tallied(loss, true[:, 0], entries, values)

    def _of_interest(self, loss: Loss, after: Limited, true: Array) -> Array:
        """The bounds, or the extremes of voltage and of loading so far, where those come sooner."""
        limits, bounds = self._gauge.limits, after.bounds.copy()
        live = np.delete(limits.entries["vm_pu"], loss.buses)
        extremes = [[-true[live].min()], [true[live].max()]]
        bounds[:, live] = np.minimum(bounds[:, live], extremes)
        rated = limits.is_flow & np.isfinite(bounds[1])
        bounds[1, rated] *= min(1, (true[rated].max(axis=1) / bounds[1, rated]).max(initial=0))
        return bounds

    def _tallied(self, loss: Loss, nominal: Array, entries: Array, values: Array) -> Estimated:
        limits, layout, inputs = self._gauge.limits, self._gauge.layout(loss), self._samples.inputs
        slopes = np.abs((values - values.mean(axis=1, keepdims=True)) @ inputs)
        places = zip(limits.quantity[entries], limits.position[entries].tolist(), strict=True)
        drivers = dict(zip(places, slopes.argmax(axis=1).tolist(), strict=True))
        tables, failing = (
            {n: 0 * t for n, t in self._samples.limit_tally.tables.items()},
            np.zeros(len(inputs), bool),
        )
        for name, own in limits.entries.items():
            tables[name][:, [MEAN, LEAST, MOST]] = (nominal * limits.scale)[own, None]
            if (rows := np.isin(entries, own)).any():
                at, scaled = (
                    limits.position[entries[rows]],
                    values[rows] * limits.scale[entries[rows], None],
                )
                tables[name][at] = tally_rows(scaled, passing_limits(layout, name)[at], failing)
        tally = Tally(len(inputs), int(failing.sum()), tables)
        return Estimated(Samples(layout, inputs, self._samples.converged, tally), drivers)
