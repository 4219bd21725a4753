"""Outages at one dispatch, from true power flows at the nominal point and at the probes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.dispatch.security.findings import Finding
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.tasks import Probed, Probing, probe
from spice_pyomo.dispatch.states import State
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.quantities import slices
from spice_pyomo.results import INWARD, mean_at, with_unsolved
from spice_pyomo.scenarios.differences import Differences
from spice_pyomo.scenarios.limited import magnitudes
from spice_pyomo.support import Array, report

_FLOWS = 256  # in a worker's task


class Assessment:
    """Without an `intact` state, whose samples and rule they take, the outages are certain.
    `outer` has the intact grid's signed values that no rule looks beyond."""

    def __init__(
        self, job: OutageJob, team: Workers, dispatch: Dispatch, intact: State | None
    ) -> None:
        self.job, self._team, self.dispatch, self.intact = job, team, dispatch, intact
        self._point = dispatch.set_points, dispatch.state
        gauge = job.gauge(self._point)
        self.limits, self._inputs = gauge.limits, np.zeros((1, gauge.flows.inputs))
        self._before = magnitudes(self.limits, gauge.nominal)
        self.outer = -INWARD * self._before[:, 0]
        if intact is not None:
            spread = intact.spread
            self.differences = Differences(gauge, spread.samples.states)
            self._inputs, self._before = self.differences.inputs, self.differences.magnitudes
            outer = -INWARD * spread.aim * spread.limits.scale / self.limits.scale
            self.outer = np.maximum(self.outer, outer)

    def run(self, task: Any, arguments: Sequence[Any]) -> Iterator[Any]:
        return (found for _, found in self.job.run(self._team, task, self._point, arguments))

    def probed(self, outages: list[int], count: int | None) -> Iterator[tuple[int, Probed | str]]:
        """At the first `count` of the nominal point and the probes, or at all."""
        probing = Probing(self._inputs[:count], self._before[:, :count], self.outer)
        parts = [outages[s] for s in slices(len(outages), max(1, _FLOWS // len(probing.inputs)))]
        rows, done = self.dispatch.outage_rows, 0
        keyed = [[(i, np.array([*rows.get(i, ())], dtype=int)) for i in part] for part in parts]
        for part, found in zip(parts, self.run(probe, [(probing, k) for k in keyed]), strict=True):
            report("Outages", done := done + len(found), len(outages))
            yield from zip(part, found, strict=True)

    def signed(self, probed: Probed) -> tuple[Array, Array, Array]:
        """The near limits' entries, their (near, 1) signs, and their signed true values."""
        side, entries = np.divmod(probed.keys[probed.near], len(self.limits.scale))
        sign = -INWARD[side]
        return entries, sign, sign * magnitudes(self.limits, probed.values, entries)

    def finding(self, probed: Probed, reach: Array, aim: Array) -> Finding:
        """The nominal values must be within their limits too."""
        nominal, near = self.signed(probed)[2][:, 0], probed.near
        reach, aim = np.maximum(reach, nominal), np.maximum(aim, nominal)
        return Finding(probed.keys[near], probed.bounds[near], probed.values[:, 0], reach, aim)

    def ruled(self, i: int, probed: Probed, values: Array, unsolved: float = 0.0) -> Finding:
        """From the near limits' signed samples, and a share of further ones with no power flow."""
        assert self.intact is not None
        rows, keys = self.dispatch.outage_rows.get(i, {}), probed.keys[probed.near]
        lost = self.intact.spread.samples.unsolved + round(unsolved * values.shape[1])
        binding = np.array([rows.get(key, False) for key in keys.tolist()], dtype=bool)
        judged = with_unsolved(values, lost), self.signed(probed)[0], probed.bounds[probed.near]
        found = self.finding(probed, *self.intact.rule.after_outage(*judged, binding))
        inputs = self.differences.states.inputs
        places = np.flatnonzero(found.failing).tolist() if values.shape[1] == len(inputs) else []
        edges = {k: mean_at(values[k], found.aim[k], inputs) for k in places}
        return replace(found, edges=edges)

    def bounded(self, i: int, probed: Probed) -> Finding | None:
        """What the probes alone show, if they leave no doubt."""
        (entries, sign, values), near = self.signed(probed), probed.near
        if self.intact is None:
            return self.finding(probed, values[:, 0], values[:, 0])
        if probed.unsolved:
            return None
        outer = self.outer.flat[probed.keys[near]] + probed.rise[near]
        if (found := self.finding(probed, outer, outer)).failing.any():
            intact = magnitudes(self.limits, self.differences.intact(entries), entries)
            found = self.ruled(i, probed, sign * intact + probed.rise[near, None])
        return None if found.failing.any() else found
