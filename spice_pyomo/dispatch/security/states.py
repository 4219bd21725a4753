"""The outages as states of the loop.

A round solves the outages that its predecessors show to matter. Only a dispatch that may be final
has them all solved. Under uncertainty, a few probes first rule out those that stay far from their
limits, and the others are sampled.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.dispatch.security.assessment import Assessment
from spice_pyomo.dispatch.security.findings import Finding, Findings
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.sampling import Sampling
from spice_pyomo.dispatch.security.tasks import Probed
from spice_pyomo.dispatch.states import State
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.support import Array


class OutageStates:
    """Without an `intact` state, whose samples and rule they take, the outages are certain."""

    def __init__(self, job: OutageJob, team: Workers) -> None:
        self._job, self._team = job, team
        self.intact: State | None = None
        self._rises: dict[int, Probed] = {}
        self._sources: Counter[int] = Counter()

    def judge(self, dispatch: Dispatch, number: int) -> Findings:
        self._at = Assessment(self._job, self._team, dispatch, self.intact)
        if dispatch.prices is None:  # the intact grid has no room yet
            return self._found({})
        return self._found(self._assess(self._likely() if self._rises else self._others({})))

    def confirm(self, verdict: Findings, dispatch: Dispatch, number: int) -> Findings:
        return self._found({**verdict.of, **self._assess(self._others(verdict.of), first=True)})

    def samples(self, outages: list[int]) -> Iterator[tuple[int, Array, Array]]:
        """Each one's near limits at the last dispatch, and an estimate of their signed samples."""
        at = self._at
        for i, probed in at.probed(outages, None):
            if not isinstance(probed, str) and not probed.unsolved:
                (entries, sign, _), true = at.signed(probed), probed.values[:, 1:]
                fitted = at.differences.estimate(self._job.losses[i], entries, true)
                yield i, probed.keys[probed.near], sign * fitted.values

    def _others(self, known: Iterable[int]) -> list[int]:
        return sorted(set(range(len(self._job.outages))).difference(known))

    def _found(self, found: dict[int, Finding]) -> Findings:
        return Findings(self._job.outages, self._at.limits, found, self._at.dispatch.aside)

    def _likely(self) -> list[int]:
        """Those that have rows, and each limit's worst few by what they last did to it."""
        dispatch, outer = self._at.dispatch, self._at.outer.ravel()
        rows = []
        for i, probed in self._rises.items():
            if i not in dispatch.aside:
                excess = outer[probed.keys] + probed.rise - probed.bounds
                near = np.flatnonzero(excess > 0)
                rows.append((np.full(len(near), i), probed.keys[near], excess[near]))
        if not rows:
            return sorted(dispatch.outage_rows)
        outage, key, excess = map(np.concatenate, zip(*rows, strict=True))
        chosen = outage[worst_few(key, excess, 2 * tuning.WORST_OUTAGES)]
        return sorted({*chosen.tolist(), *dispatch.outage_rows})

    def _assess(self, outages: list[int], *, first: bool = False) -> dict[int, Finding]:
        """With `first`, few are expected to matter."""
        found: dict[int, Finding] = {}
        if self.intact is None or first:
            for i, probed in self._probed(outages, tuning.FEW_PROBES, found):
                if (finding := self._at.bounded(i, probed)) is not None:
                    found[i] = finding
        if rest := dict(self._probed([i for i in outages if i not in found], None, found)):
            found |= Sampling(self._at, rest, self._sources).findings()
        return found

    def _probed(
        self, outages: list[int], count: int | None, found: dict[int, Finding]
    ) -> Iterator[tuple[int, Probed]]:
        """Those with no power flow go straight to `found`."""
        for i, probed in self._at.probed(outages, count):
            if isinstance(probed, str):
                found[i] = Finding(cause=probed, solved=False)
            else:
                self._rises[i] = probed
                yield i, probed


def worst_few(groups: Array, values: Array, count: int) -> Array:
    """Marks the `count` largest values of each group."""
    order = np.lexsort((-values, groups))
    rank = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return np.isin(np.arange(len(order)), order[rank < count])
