"""The outages as states of the loop.

A round solves the outages that its predecessors show to matter. Only a dispatch that may be final
has them all solved. Under uncertainty, an outage is taken as far along this way as it must be:

1. A few probes bound how far it moves each limit's samples.
2. More probes give its samples, as differences from those of the intact grid.
3. It gets an expansion of its own, or true power flows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.dispatch.security.findings import Finding, Findings
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.tasks import Probed, Probing, probe, sample
from spice_pyomo.dispatch.states import State
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.quantities import slices
from spice_pyomo.results import INWARD, with_unsolved
from spice_pyomo.scenarios.differences import DOUBT, Differences, Estimate
from spice_pyomo.scenarios.limited import magnitudes
from spice_pyomo.support import Array, percent, report, tolerances

_FLOWS = 256  # in a worker's task


class OutageStates:
    """Without an `intact` state, whose samples and rule they take, the outages are certain."""

    def __init__(self, job: OutageJob, team: Workers) -> None:
        self._job, self._team = job, team
        self.intact: State | None = None
        self._rises: dict[int, Probed] = {}
        self._own: set[int] = set()  # whose differences have once been too rough

    def judge(self, dispatch: Dispatch, number: int) -> Findings:
        self._at = _Assessment(self._job, self._team, dispatch, self.intact, self._own)
        if dispatch.prices is None:  # the intact grid has no room yet
            return self._found({})
        return self._found(self._assess(self._likely() if self._rises else self._others({})))

    def confirm(self, verdict: Findings, dispatch: Dispatch, number: int) -> Findings:
        return self._found({**verdict.of, **self._assess(self._others(verdict.of), first=True)})

    def _others(self, known: Iterable[int]) -> list[int]:
        return sorted(set(range(len(self._job.outages))).difference(known))

    def _found(self, found: dict[int, Finding]) -> Findings:
        return Findings(self._job.outages, self._at.limits, found, self._at.dispatch.aside)

    def _likely(self) -> list[int]:
        """Those that have rows, and each limit's worst few by what they last did to it."""
        dispatch, outer = self._at.dispatch, self._at.outer.ravel()
        rows = [
            (np.full(len(p.keys), i), p.keys, outer[p.keys] + p.rise - p.bounds)
            for i, p in self._rises.items()
            if i not in dispatch.aside
        ]
        if not rows:
            return []
        outage, key, excess = map(np.concatenate, zip(*rows, strict=True))
        near = excess > 0
        chosen = outage[near][worst_few(key[near], excess[near], 2 * tuning.WORST_OUTAGES)]
        return sorted({*chosen.tolist(), *dispatch.outage_rows})

    def _assess(self, outages: list[int], *, first: bool = False) -> dict[int, Finding]:
        """With `first`, few are expected to matter."""
        at, found = self._at, {}
        if self.intact is None or first:
            for i, probed in self._probed(outages, 1 if self.intact is None else tuning.FEW_PROBES):
                if (finding := at.bounded(i, probed)) is not None:
                    found[i] = finding
        rest = dict(self._probed([i for i in outages if i not in found], None))
        return found | at.sampled(rest)

    def _probed(self, outages: list[int], count: int | None) -> Iterator[tuple[int, Probed | str]]:
        for i, probed in self._at.probed(outages, count):
            if isinstance(probed, Probed):
                self._rises[i] = probed
            yield i, probed


def worst_few(groups: Array, values: Array, count: int) -> Array:
    """Marks the `count` largest values of each group."""
    order = np.lexsort((-values, groups))
    rank = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return np.isin(np.arange(len(order)), order[rank < count])


class _Assessment:
    """At one dispatch. `outer` has the signed values that no rule looks beyond."""

    def __init__(
        self, job: OutageJob, team: Workers, dispatch: Dispatch, intact: State | None, own: set[int]
    ) -> None:
        self._job, self._team, self.dispatch, self._own = job, team, dispatch, own
        self._point = dispatch.set_points, dispatch.state
        gauge = job.gauge(self._point)
        self.limits, self._state = gauge.limits, intact
        self._inputs = np.zeros((1, gauge.flows.inputs))
        self._intact = magnitudes(self.limits, gauge.nominal)
        self.outer = -INWARD * self._intact[:, 0]
        if intact is not None:
            spread = intact.spread
            self._differences = Differences(gauge, spread.samples.states)
            self._inputs, self._intact = self._differences.inputs, self._differences.magnitudes
            outer = -INWARD * spread.aim * spread.limits.scale / self.limits.scale
            self.outer = np.maximum(self.outer, outer)

    def _run(self, task: Any, arguments: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        return self._job.run(self._team, task, self._point, arguments)

    def probed(self, outages: list[int], count: int | None) -> Iterator[tuple[int, Probed | str]]:
        """At the first `count` inputs, or at all."""
        probing = Probing(self._inputs[:count], self._intact[:, :count], self.outer)
        parts = [outages[s] for s in slices(len(outages), max(1, _FLOWS // len(probing.inputs)))]
        rows = self.dispatch.outage_rows
        keyed = [[(i, np.array([*rows.get(i, ())], dtype=int)) for i in part] for part in parts]
        done = 0
        for position, found in self._run(probe, [(probing, part) for part in keyed]):
            report("Outages", done := done + len(found), len(outages))
            yield from zip(parts[position], found, strict=True)

    def _signed(self, probed: Probed) -> tuple[Array, Array, Array]:
        """The near limits' entries, their (near, 1) signs, and their signed true values."""
        side, entries = np.divmod(probed.keys[probed.near], len(self.limits.scale))
        sign = -INWARD[side]
        return entries, sign, sign * magnitudes(self.limits, probed.values, entries)

    def _finding(self, probed: Probed, reach: Array, aim: Array, cause: str = "") -> Finding:
        nominal, near = self._signed(probed)[2][:, 0], probed.near
        reach, aim = np.maximum(reach, nominal), np.maximum(aim, nominal)
        return Finding(
            probed.keys[near], probed.bounds[near], probed.values[:, 0], reach, aim, cause
        )

    def _ruled(self, i: int, probed: Probed, values: Array, unsolved: float = 0.0) -> Finding:
        """From the near limits' signed samples, and a share of further ones with no power flow."""
        assert self._state is not None
        rows, keys = self.dispatch.outage_rows.get(i, {}), probed.keys[probed.near]
        lost = self._state.spread.samples.unsolved + round(unsolved * values.shape[1])
        binding = np.array([rows.get(key, False) for key in keys.tolist()], dtype=bool)
        judged = with_unsolved(values, lost), self._signed(probed)[0], probed.bounds[probed.near]
        return self._finding(probed, *self._state.rule.after_outage(*judged, binding))

    def bounded(self, i: int, probed: Probed | str) -> Finding | None:
        """What the probes alone prove, if anything."""
        if isinstance(probed, str):
            return Finding(cause=probed, solved=False)
        (entries, sign, values), near = self._signed(probed), probed.near
        if self._state is None:
            return self._finding(probed, values[:, 0], values[:, 0])
        if probed.unsolved:
            return None
        outer = self.outer.flat[probed.keys[near]] + probed.rise[near]
        if (found := self._finding(probed, outer, outer)).failing.any():
            intact = magnitudes(self.limits, self._differences.intact(entries), entries)
            found = self._ruled(i, probed, sign * intact + probed.rise[near, None])
        return None if found.failing.any() else found

    def sampled(self, outages: dict[int, Probed | str]) -> dict[int, Finding]:
        found, rough = {}, {}
        for i, probed in outages.items():
            if isinstance(probed, str):
                found[i] = Finding(cause=probed, solved=False)
            elif probed.unsolved or not probed.near.any():
                found[i] = self._collapsing(i, probed)
            else:
                found[i], doubtful = self._by_differences(i, probed)
                if doubtful or (i in self._own and i not in self.dispatch.aside):
                    rough[i] = probed
        self._own.update(rough)
        return found | self._by_own_samples(rough)

    def _by_differences(self, i: int, probed: Probed) -> tuple[Finding, bool]:
        """And whether their error could change the verdict."""
        entries, sign, true = self._signed(probed)
        fitted = self._differences.estimate(self._job.losses[i], entries, probed.values[:, 1:])
        signed = Estimate(sign * fitted.values, sign * fitted.errors)
        found = self._ruled(i, probed, _padded(signed, true[:, 1:]))
        rough = fitted.error > np.maximum(
            tuning.ROUGH * fitted.values.std(axis=1), tolerances.LIMIT
        )
        doubt = DOUBT * np.abs(fitted.errors).max(axis=1)
        return found, bool(
            (rough & (found.excess > -doubt)).any() and (found.excess <= doubt).all()
        )

    def _by_own_samples(
        self, outages: dict[int, Probed], unsolved: float = 0.0
    ) -> dict[int, Finding]:
        if not outages:
            return {}
        assert self._state is not None
        inputs, probes = self._differences.states.inputs, self._differences.probes
        tasks = [(i, self._signed(p)[0], inputs, self._state.method) for i, p in outages.items()]
        found = {}
        for position, result in self._run(sample, tasks):
            i, probed = tasks[position][0], outages[tasks[position][0]]
            _, sign, true = self._signed(probed)
            if isinstance(result, str):
                worst = np.nanmax(true, axis=1)
                found[i] = self._finding(probed, worst, worst, result)
                continue
            solved, values = result[0], sign * result[1]
            known = solved[probes] & np.isfinite(true[0, 1:])
            true = true[:, 1:][:, known]
            errors = true - values[:, (np.cumsum(solved) - 1)[probes[known]]]
            lost = max(unsolved, 1 - solved.mean())
            found[i] = self._unless_lost(
                self._ruled(i, probed, _padded(Estimate(values, errors), true), lost), lost
            )
        return found

    def _collapsing(self, i: int, probed: Probed) -> Finding:
        """Where some probes have no power flow, true ones tell how many samples have none."""
        assert self._state is not None
        entries, _, true = self._signed(probed)
        share = probed.unsolved / len(self._inputs)
        if 0 < share < tuning.COLLAPSED:
            inputs = self._differences.states.inputs[
                : round(tuning.COLLAPSES / self._state.rule.tail)
            ]
            ((_, result),) = self._run(sample, [(i, entries, inputs, None)])
            share = 1.0 if isinstance(result, str) else float(1 - result[0].mean())
        if len(entries) and share <= self._state.rule.tail / 2:
            return self._by_own_samples({i: probed}, share)[i]
        worst = np.nanmax(true, axis=1)
        return self._unless_lost(self._finding(probed, worst, worst), share)

    def _unless_lost(self, finding: Finding, share: float) -> Finding:
        assert self._state is not None
        cause = f"About {percent(share)} of the samples have no power flow."
        return replace(finding, cause=cause) if share > self._state.rule.tail / 2 else finding


def _padded(signed: Estimate, true: Array) -> Array:
    """The samples, raised by the most that they fall short at the outer half of the probes. Where
    samples pile up, as at a farm's capacity, the least error would move them all across a limit."""
    outer = true >= np.median(true, axis=1, keepdims=True)
    return signed.values + np.max(signed.errors * outer, axis=1, initial=0)[:, None]
