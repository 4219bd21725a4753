"""A dispatch's outages from start to table."""

import warnings
from collections.abc import Iterator, Sequence, Set
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.error_prices import PricedSamples
from spice_pyomo.dispatch.loop import Run
from spice_pyomo.dispatch.records import Verdict
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.dispatch.security.findings import Findings
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.optimiser import SecureRows
from spice_pyomo.dispatch.security.states import OutageStates
from spice_pyomo.dispatch.security.table import outage_table
from spice_pyomo.dispatch.states import State
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.formulations import with_edited_loads
from spice_pyomo.network import Network
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.results import Round
from spice_pyomo.scenarios.outages import require_outages
from spice_pyomo.support import Array, DataFrame, count


@contextmanager
def team_for(
    network: Network, outages: Any, workers: int | None, scheduler: Any
) -> Iterator[Workers]:
    """Check the three options."""
    if outages is not None:
        require_outages(outages, network)
    elif workers is not None or scheduler is not None:
        raise InputError(
            "workers and scheduler share out the outages. Give some, or leave both out."
        )
    with Workers.of(workers, scheduler) as team:
        yield team


class Securing:
    """One period's outages. `cost` is that of securing them without uncertainty. The outages
    `aside` are not provided for."""

    def __init__(
        self, job: OutageJob, intact: Rows, team: Workers, aside: Set[int] = frozenset()
    ) -> None:
        self._job, self._team, self._problem = job, team, intact.problem
        self.rows, self.states = SecureRows(intact, job), OutageStates(job, team)
        self.rows.triage.aside |= aside
        self.moves_shares = intact.moves_shares
        self.findings: Findings
        self.cost: float

    def afresh(self) -> "Securing":
        """With no rows yet, at the last dispatch's shares and without what it set aside."""
        plan = replace(self._job.plan, factors=self.rows.last.set_points["participation"])
        rows = Rows(plan.problem(self._problem.grid))
        return Securing(self._job, rows, self._team, self.findings.aside)

    @property
    def prices(self) -> Array:
        """(2, entries): each limit's, summed over the outages after which it binds."""
        total = np.zeros_like(self._problem.limits.true)
        for own in self.rows.rows.prices.values():
            total.flat[list(own)] += list(own.values())
        return total

    def priced_samples(self) -> Iterator[PricedSamples]:
        """Of the limits that bind after outages."""
        prices = self.rows.rows.prices
        for i, keys, values in self.states.samples(sorted(prices)):
            finding = self.findings.of[i]
            aims = dict(zip(finding.keys.tolist(), finding.aim.tolist(), strict=True))
            for key, own in zip(keys.tolist(), values, strict=True):
                if key in prices[i] and key in aims:
                    scale = self.findings.limits.scale
                    entry = key % len(scale)
                    yield PricedSamples(prices[i][key], own, aims[key], entry, scale[entry])

    def table(self, dispatched: Network) -> DataFrame:
        grid, losses = dispatched.grid, self._job.losses
        if (model := self._job.plan.physics.model) is not None:
            cut_off = {bus for loss in losses for bus in loss.buses.tolist()}
            grid = with_edited_loads(model, grid, cut_off)
        losses = [replace(loss, grid=grid) for loss in losses]
        return outage_table(self.findings, self.rows.last, losses)


def secure_without_uncertainty(periods: Sequence[Securing], run: Run) -> list[Round]:
    """The rows then stay, for the rounds that add the margins."""
    states = [each.states for each in periods]
    rounds, (findings,) = run([each.rows for each in periods], [states], tuning.ROUNDS)
    for each, own in zip(periods, findings, strict=True):
        each.findings, each.cost = own, each.rows.rows.cost
    return rounds


def secure_under_uncertainty(
    periods: Sequence[Securing], intact: Sequence[State], run: Run, max_rounds: int
) -> tuple[list[Round], list[Verdict]]:
    """If that moves the shares or sets more outages aside, `cost` is found again to match."""
    for each, state in zip(periods, intact, strict=True):
        each.states.intact = state
        each.rows.resume_rounds(max_rounds)
    states: Any = [intact, [each.states for each in periods]]
    rounds, (last, findings) = run([each.rows for each in periods], states, max_rounds)
    outdated = []
    for each, own in zip(periods, findings, strict=True):
        outdated.append(each.moves_shares or own.aside != each.findings.aside)
        each.findings = own
    if any(outdated):
        _find_costs_again(periods, outdated, run)
    return rounds, last


def _find_costs_again(periods: Sequence[Securing], outdated: list[bool], run: Run) -> None:
    """The search is local, and may miss an outage that the dispatch secures."""
    afresh = [each.afresh() for each in periods]
    secure_without_uncertainty(afresh, run)
    for each, new, must in zip(periods, afresh, outdated, strict=True):
        missed = new.findings.aside - each.findings.aside
        if must or not missed:
            each.cost = new.cost
        if must and missed:
            warnings.warn(
                f"The cost of security leaves out {count(len(missed), 'outage')} that only the "
                "search under uncertainty secured, so it is too low. The dispatch is not affected.",
                SpiceWarning,
                stacklevel=6,
            )
