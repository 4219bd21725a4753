"""The OPF within the intact grid's margins and the outages' rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.dispatch.security.collapse import towards_a_solution
from spice_pyomo.dispatch.security.findings import Finding, Findings
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.rows import OutageRows, cushion
from spice_pyomo.dispatch.security.slopes import Answer, Slopes, slopes_after
from spice_pyomo.dispatch.security.states import worst_few
from spice_pyomo.dispatch.security.triage import Triage
from spice_pyomo.dispatch.stepwise import Stepwise
from spice_pyomo.errors import SolveError, SpiceWarning
from spice_pyomo.results import Shortfall
from spice_pyomo.scenarios.limited import Gauge


class SecureRows(Stepwise):
    """The verdict on the outages is the last, and `intact` takes the others."""

    def __init__(self, intact: Rows, job: OutageJob) -> None:
        self._intact, self._job, self.problem = intact, job, intact.problem
        self.rows, self.triage = OutageRows(self.problem), Triage()
        self._aside: frozenset[int] | None = None  # at the last dispatch
        self._excess: dict[int, float] = {}  # of each outage that failed in the last round
        self._easings, self._rounds_left = 0, math.inf
        self._unguided: set[int] = set()
        self.first_cost: float | None = None  # before any row

    def resume_rounds(self, max_rounds: int) -> None:
        """Further rounds start from the last dispatch. Rows are eased only in the first half."""
        self._easings, self._rounds_left = 0, max_rounds / 2
        self.triage.failures.clear()
        self.rows.reset_safe_rooms()

    @property
    def _may_ease(self) -> bool:
        return self._easings < tuning.EASINGS and self._rounds_left > 0

    def prepare(self, verdicts: Sequence[Any]) -> bool:
        if not verdicts and self._aside is not None:
            return False
        if verdicts:
            self._revise(verdicts[-1])
            self._rounds_left -= 1
        self._intact.prepare(verdicts[:-1])
        self.problem.close = self._intact.certain
        self.certain = self._intact.certain
        return True

    def read(self, shortfalls: list[Shortfall], *, solved: bool) -> bool:
        self._intact.read(shortfalls, solved=solved)
        if self._intact.last.prices is not None:
            self.rows.read()
            self.first_cost = self.rows.cost if self.first_cost is None else self.first_cost
            if given_up := self.triage.give_up(self.rows.shortfalls, self._excess):
                self._drop(given_up)
                return False
        if self._aside not in (None, aside := frozenset(self.triage.aside)):
            self._intact.reconsider()
        self._aside = aside
        rows = self.rows
        self.last = replace(
            self._intact.last,
            outage_rows=rows.binding,
            aside=aside,
            near_collapse=rows.near_collapse,
        )
        return True

    def _drop(self, outages: set[int]) -> None:
        self.triage.aside |= outages
        with self.problem.editing():
            self.rows.remove(outages)
        self.problem.far = True

    @property
    def strain(self) -> tuple[float, ...]:
        """That of the outage which the rows have to move furthest, and its position."""
        strains = ((self._excess.get(i, 0), self.rows.price(i), i) for i in self.rows.binding)
        return max(strains, default=())

    def drop_worst_outage(self) -> None:
        worst = int(self.strain[-1])
        warnings.warn(
            f"IPOPT did not converge with the limits after {self._job.outages.listed[worst].name}, "
            "so the dispatch goes on without them. Other ipopt_options may secure that outage.",
            SpiceWarning,
            stacklevel=2,
        )
        self._drop({worst})

    def accepts(self, verdicts: Sequence[Any]) -> bool:
        """Whether the dispatch pays for nothing that it does not get."""
        needless = self._may_ease and self.rows.needless(verdicts[-1])
        wasted = needless or self.rows.shortfalls or self._lacking_direction(verdicts[-1])
        wasted = wasted or self._collapsed(verdicts[-1])
        return self._intact.accepts(verdicts[:-1]) and not wasted

    def _lacking_direction(self, findings: Findings) -> set[int]:
        """Those with rows that lack a power flow, and have no failing limit to lead them to one."""
        lacking = {i for i, finding in findings.of.items() if finding.cause}
        return (
            lacking.difference(findings.failing, self._collapsed(findings))
            & self.rows.binding.keys()
        )

    def _collapsed(self, findings: Findings) -> set[int]:
        """Those with no power flow that may yet be led to one."""
        unsolved = {i for i, finding in findings.of.items() if not finding.solved}
        return unsolved - self.triage.aside - self._unguided

    def _revise(self, findings: Findings) -> None:
        if not findings.of:
            return
        if self.rows.retreat(self._collapsed(findings) | self._lacking_direction(findings)):
            self._easings = max(self._easings - 1, 0)
            return
        gauge = self._job.gauge((self.last.set_points, self.last.state))
        had_rows = set(self.rows.binding)
        led = {
            i: towards_a_solution(gauge, self._job.losses[i], shares=self._intact.moves_shares)
            for i in sorted(self._collapsed(findings))
        }
        self._unguided |= {i for i, way in led.items() if way is None}
        self.triage.aside |= self._lacking_direction(findings)
        short = self.rows.shortfalls.keys()
        missed = (had_rows & {*findings.failing, *led}) | short
        self.triage.count_failures({i: self.rows.price(i) for i in sorted(missed)})
        # Rows that are eased while others are still being found would let the dispatch zigzag.
        if short or (findings.settled and not led and self._may_ease):
            self._easings += self.rows.ease(findings) and not short
        failing = {i: f for i, f in findings.failing.items() if i not in self.triage.aside}
        ways = {i: way for i, way in led.items() if way and i not in self.triage.aside}
        found = failing | {i: finding for i, (finding, _) in ways.items()}
        self._excess = {i: float((f.aim - f.bounds).max()) for i, f in found.items()}
        wanted = _wanted(failing) | {i: [0] for i in ways}
        if (dropped := self.triage.aside & had_rows) or wanted:
            slopes = self._slopes(gauge, failing, wanted) | {i: way[1] for i, way in ways.items()}
            with self.problem.editing():
                for i, own in slopes.items():
                    self._add(gauge, i, found[i], wanted[i], own)
                self.rows.remove(dropped)
            self._easings *= had_rows.issuperset(wanted)
            self.problem.far = bool(dropped or ways) or max(self._excess.values()) > tuning.FAR

    def _slopes(
        self, gauge: Gauge, failing: dict[int, Finding], wanted: dict[int, list[int]]
    ) -> dict[int, Slopes]:
        losses, found = {i: self._job.losses[i] for i in wanted if i in failing}, {}
        for i, flow in zip(losses, gauge.flows.nominals(list(losses.values())), strict=True):
            if isinstance(flow, SolveError):
                self.triage.count_failures({i: 0.0})
            else:
                entries = failing[i].keys[wanted[i]] % len(gauge.every)
                nominal = np.zeros(gauge.flows.inputs)
                edges = np.array([failing[i].edges.get(place, nominal) for place in wanted[i]])
                answer = Answer(self._intact.moves_shares, self.problem.choices, edges)
                found[i] = slopes_after(gauge, losses[i], flow, entries, answer)
        return found

    def _add(self, gauge: Gauge, i: int, finding: Finding, places: list[int], own: Slopes) -> None:
        for place, slopes in zip(places, own.slopes, strict=True):
            excess, failures = finding.aim[place] - finding.bounds[place], self.triage.failures[i]
            inside = cushion(gauge.limits, finding.keys[place], excess, failures)
            self.rows.add(gauge.limits, i, finding, place, Slopes(own.powers, slopes), inside)


def _wanted(failing: dict[int, Finding]) -> dict[int, list[int]]:
    """By outage, the places in its finding that get a row."""
    rows = [
        (i, place, finding.keys[place], finding.aim[place] - finding.bounds[place])
        for i, finding in failing.items()
        for place in np.flatnonzero(finding.failing)
    ]
    outage, place, key, excess = np.array(rows).reshape(-1, 4).T
    chosen = worst_few(key, excess, tuning.WORST_OUTAGES)
    chosen[chosen] = worst_few(outage[chosen], excess[chosen], tuning.WORST_LIMITS)
    wanted: dict[int, list[int]] = {}
    for i, own in zip(outage[chosen].tolist(), place[chosen].tolist(), strict=True):
        wanted.setdefault(int(i), []).append(int(own))
    return wanted
