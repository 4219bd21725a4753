"""The samples of outages that come near a limit, from the cheapest source that serves.

That is the intact grid's samples plus fitted differences, or else an expansion of the outage's own,
or else true power flows. An estimate is checked, and corrected, by true power flows at the samples
on which its verdict turns.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.security.assessment import Assessment
from spice_pyomo.dispatch.security.findings import Finding
from spice_pyomo.dispatch.security.tasks import Probed, expanded, solved
from spice_pyomo.quantities import slices
from spice_pyomo.scenarios.differences import DOUBT, Estimate
from spice_pyomo.support import Array, percent, tolerances

_EXPANSION = 1  # among the sources, of which 0 is the differences and 2 true power flows
_WILD = 3  # times the error that is allowed: at the probes, no check can excuse more
_TOGETHER = 8  # outages whose checks make one task


class Sampling:
    """`sources` has each outage's. It only moves on, or the rounds would jump between sources."""

    def __init__(self, at: Assessment, outages: dict[int, Probed], sources: Counter[int]) -> None:
        assert at.intact is not None
        self._at, self._outages, self._sources = at, outages, sources
        self._method, self._tail = at.intact.method, at.intact.rule.tail
        self._inputs, self._probes = at.differences.states.inputs, at.differences.probes
        self._lost = {i: self._unsolved(i, probed) for i, probed in outages.items()}

    def findings(self) -> dict[int, Finding]:
        found, left = {}, []
        for i, probed in self._outages.items():
            if self._lost[i] > self._tail / 2 or not probed.near.any():
                worst = np.nanmax(self._at.signed(probed)[2], axis=1)
                found[i] = self._at.finding(probed, worst, worst)
            else:
                left.append(i)
                self._sources[i] = max(self._sources[i], _EXPANSION * bool(probed.unsolved))
        for source, estimates in enumerate((self._by_differences, self._by_expansion)):
            own = [i for i in left if self._sources[i] == source]
            found |= self._checked(dict(estimates(own)))
            self._sources.update(i for i in own if i not in found)
        found |= self._by_flows([i for i in left if i not in found])
        return {i: self._noting_collapse(i, finding) for i, finding in found.items()}

    def _unsolved(self, i: int, probed: Probed) -> float:
        """The share of samples with no power flow. The probes lie far out, and so overstate it."""
        if not probed.unsolved:
            return 0.0
        for count in (tuning.FEW_COLLAPSES, round(tuning.COLLAPSES / self._tail)):
            task = [(i, np.zeros(1, dtype=int), self._inputs[:count])]
            ((values,),) = self._at.run(solved, [(task,)])
            if (share := float(np.isnan(values).mean())) >= max(tuning.COLLAPSED, self._tail):
                break
        return share

    def _noting_collapse(self, i: int, finding: Finding) -> Finding:
        cause = f"About {percent(self._lost[i])} of the samples have no power flow."
        if finding.failing.any():
            cause += " The shortfall is at the worst sample that was solved."
        return replace(finding, cause=cause) if self._lost[i] > self._tail / 2 else finding

    def _by_differences(self, outages: list[int]) -> Iterator[tuple[int, Estimate]]:
        for i in outages:
            (entries, sign, _), true = self._at.signed(self._outages[i]), self._outages[i].values
            fitted = self._at.differences.estimate(self._at.job.losses[i], entries, true[:, 1:])
            yield i, Estimate(sign * fitted.values, sign * fitted.errors)

    def _by_expansion(self, outages: list[int]) -> Iterator[tuple[int, Estimate]]:
        if self._method is None:
            return
        near = [self._at.signed(self._outages[i]) for i in outages]
        tasks = [(i, n[0], self._inputs, self._method) for i, n in zip(outages, near, strict=True)]
        for i, (_, sign, true), values in zip(
            outages, near, self._at.run(expanded, tasks), strict=True
        ):
            if values is not None:
                errors = np.nan_to_num(true[:, 1:] - sign * values[:, self._probes])
                yield i, Estimate(sign * values, errors)

    def _by_flows(self, outages: list[int]) -> dict[int, Finding]:
        found, near = {}, [self._at.signed(self._outages[i]) for i in outages]
        tasks = [([(i, n[0], self._inputs)],) for i, n in zip(outages, near, strict=True)]
        for i, (_, sign, true), (values,) in zip(
            outages, near, self._at.run(solved, tasks), strict=True
        ):
            known = np.isfinite(values[0])
            self._lost[i] = float(1 - known.mean())
            samples = (
                sign * values[:, known] if known.mean() > 0.5 else np.tile(true[:, :1], len(known))
            )
            found[i] = self._at.ruled(i, self._outages[i], samples, self._lost[i])
        return found

    def _checked(self, estimates: dict[int, Estimate]) -> dict[int, Finding]:
        """Without those that prove too rough."""
        found, edges = {}, {}
        for i, estimate in estimates.items():
            finding = self._at.ruled(i, self._outages[i], estimate.values, self._lost[i])
            deviation, entries = estimate.values.std(axis=1), self._at.signed(self._outages[i])[0]
            doubt = DOUBT * np.abs(estimate.errors).max(axis=1) + tuning.CHECKED_REACH * deviation
            near = np.flatnonzero((finding.excess > -doubt) & (doubt > tolerances.LIMIT))
            harmless = tuning.HARMLESS / np.where(
                self._at.limits.is_voltage[entries], tuning.STIFF, 1
            )
            allowed = np.maximum(tuning.ROUGH * deviation, harmless)[near]
            if not len(near) or (finding.excess > doubt + tolerances.LIMIT).any():
                found[i] = finding
            elif (estimate.error[near] < _WILD * allowed).all():
                samples = _nearest(estimate.values[near], finding.reach[near])
                edges[i] = _Edge(near, entries[near], samples, allowed)
        jobs = [
            (i, edge.entries, self._inputs[np.unique(edge.samples)]) for i, edge in edges.items()
        ]
        tasks = [(jobs[part],) for part in slices(len(jobs), _TOGETHER)]
        truths = (true for part in self._at.run(solved, tasks) for true in part)
        for (i, edge), true in zip(edges.items(), truths, strict=True):
            signs, values = self._at.signed(self._outages[i])[1], estimates[i].values
            if (shift := edge.shift(values[edge.near], signs[edge.near] * true)) is not None:
                values[edge.near] += shift[:, None]
                found[i] = self._at.ruled(i, self._outages[i], values, self._lost[i])
        return found


@dataclass(frozen=True, eq=False)
class _Edge:
    """The limits on which a verdict turns, the samples at each one's reach, and the error that is
    `allowed` there."""

    near: Array
    entries: Array
    samples: Array
    allowed: Array

    def shift(self, values: Array, true: Array) -> Array | None:
        """From their estimated samples, and the true values at the distinct `samples`."""
        true = np.take_along_axis(true, np.unique(self.samples).searchsorted(self.samples), 1)
        errors = true - np.take_along_axis(values, self.samples, 1)
        noise = errors.std(axis=1)
        if not (noise < self.allowed).all():
            return None
        # Noise like the deviation reorders the samples, and then only the worst error is safe.
        steady = noise < tuning.ROUGH * values.std(axis=1)
        mean = errors.mean(axis=1) + noise / np.sqrt(errors.shape[1])
        return np.where(steady, mean, errors.max(axis=1) + noise)


def _nearest(values: Array, reach: Array) -> Array:
    count = tuning.EDGE_SAMPLES
    return np.argpartition(np.abs(values - reach[:, None]), count)[:, :count]
