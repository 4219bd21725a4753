"""A dispatch's outages from start to table."""

from collections.abc import Iterator, Set
from contextlib import contextmanager
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.error_prices import PricedSamples
from spice_pyomo.dispatch.loop import find_dispatch
from spice_pyomo.dispatch.records import Verdict
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.dispatch.security.findings import Findings
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.optimiser import SecureRows
from spice_pyomo.dispatch.security.states import OutageStates
from spice_pyomo.dispatch.security.table import outage_table
from spice_pyomo.dispatch.states import State
from spice_pyomo.errors import InputError
from spice_pyomo.network import Network
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.results import Round
from spice_pyomo.scenarios.outages import require_outages
from spice_pyomo.support import Array, DataFrame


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
    """Making one finds the secure dispatch without uncertainty, which costs `cost`. Its rows then
    stay, for the rounds that add the margins. The outages `aside` are not provided for."""

    def __init__(
        self, job: OutageJob, intact: Rows, team: Workers, aside: Set[int] = frozenset()
    ) -> None:
        self._job, self._team, self._problem = job, team, intact.problem
        self._rows, self._states = SecureRows(intact, job), OutageStates(job, team)
        self._rows.triage.aside |= aside
        self._findings: Findings
        self.rounds, (self._findings,) = find_dispatch(self._rows, [self._states], tuning.ROUNDS)
        self.cost = self._rows.rows.cost

    def under_uncertainty(self, intact: State, max_rounds: int) -> tuple[list[Round], Verdict]:
        """If that sets more outages aside, `cost` becomes that of securing the others."""
        before, self._states.intact = self._findings.aside, intact
        self._rows.go_on(max_rounds)
        rounds, (last, self._findings) = find_dispatch(
            self._rows, [intact, self._states], max_rounds
        )
        if (aside := self._findings.aside) != before:
            afresh = Rows(self._job.plan.problem(self._problem.grid))
            self.cost = Securing(self._job, afresh, self._team, aside).cost
        return rounds, last

    @property
    def prices(self) -> Array:
        """(2, entries): each limit's, summed over the outages after which it binds."""
        total = np.zeros_like(self._problem.limits.true)
        for own in self._rows.rows.prices.values():
            total.flat[list(own)] += list(own.values())
        return total

    def priced_samples(self) -> Iterator[PricedSamples]:
        """Of the limits that bind after outages."""
        prices = self._rows.rows.prices
        for i, keys, values in self._states.samples(sorted(prices)):
            finding = self._findings.of[i]
            aims = dict(zip(finding.keys.tolist(), finding.aim.tolist(), strict=True))
            for key, own in zip(keys.tolist(), values, strict=True):
                if key in prices[i] and key in aims:
                    yield PricedSamples(prices[i][key], own, aims[key])

    def table(self) -> DataFrame:
        assert self._rows.last is not None
        return outage_table(self._findings, self._rows.last, self._job.losses)
