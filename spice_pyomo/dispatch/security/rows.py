"""The OPF with a row for each limit that an outage has put at risk.

Old rows stay, since they hold the kinks where a unit saturates. One that proves needlessly tight is
eased. An outage whose rows cannot be met is set aside, and the dispatch does not pay for it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.dispatch.security.findings import Finding, Findings
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.slopes import Slopes, slopes_after
from spice_pyomo.dispatch.security.states import worst_few
from spice_pyomo.errors import SolveError
from spice_pyomo.formulations import (
    add_row,
    declare_security,
    power_variable,
    remove_row,
    set_penalty,
)
from spice_pyomo.quantities import quantity
from spice_pyomo.results import Limits
from spice_pyomo.support import tolerances

_NEGLIGIBLE = 1e-4  # sizes per typical power: such a slope would only make the row denser


@dataclass(eq=False)
class _Row:
    """It aims `cushion` inside the limit `key` of its outage."""

    number: int
    outage: int
    key: int
    forms: list[Any]
    room: Any
    cushion: float
    easings: int = 0
    price: float = 0.0

    @property
    def excess(self) -> float:
        values = [form.value for form in self.forms]
        return float((math.hypot(*values) if len(values) > 1 else values[0]) - self.room.value)

    @property
    def binds(self) -> bool:
        return self.excess > -tolerances.BINDING


class SecureRows:
    """`intact` is the OPF with the intact grid's margins. The outages' verdict comes last."""

    def __init__(self, intact: Rows, job: OutageJob) -> None:
        self._intact, self._job, self._problem = intact, job, intact.problem
        self._rows: list[_Row] = []
        self._numbers = count()
        self._aside: set[int] = set()
        self._failures: Counter[int] = Counter()
        self._excess: dict[int, float] = {}  # how far each outage's rows were from being met
        self._penalty = 0.0
        self.last: Dispatch | None = None

    def solve(self, last: Sequence[Any]) -> Dispatch:
        if not last and self.last is not None:  # go on from where the rounds have been
            return self.last
        if last:
            self._revise(last[-1])
        dispatch = self._intact.solve(last[:-1])
        while dispatch.prices is not None and (stuck := self._stuck()):
            self._aside |= stuck
            with self._problem.editing():
                self._remove(stuck)
            self._problem.far = True
            dispatch = self._intact.solve(())
        rows: dict[int, dict[int, bool]] = {}
        for row in self._rows:
            own = rows.setdefault(row.outage, {})
            own[row.key] = own.get(row.key, False) or row.binds
        self.last = replace(dispatch, outage_rows=rows, aside=frozenset(self._aside))
        return self.last

    def accepts(self, verdicts: Sequence[Any]) -> bool:
        findings = verdicts[-1]
        needless = sum(row.price * gap for row, gap in self._needless(findings))
        paid_in_vain = any(findings.of[row.outage].cause for row in self._rows if findings.of)
        return (
            self._intact.accepts(verdicts[:-1])
            and not (self._shortfalls() or paid_in_vain)
            and needless <= tuning.NEEDLESS_COST * abs(self.cost)
        )

    @property
    def cost(self) -> float:
        """The last solution's objective, without the penalty."""
        assert self._problem.last is not None
        penalty = self._problem.model.security_.penalty() if self._penalty else 0.0
        return float(
            self._problem.last.objective - int(self._problem.compiled.objective.sense) * penalty
        )

    def _shortfalls(self) -> dict[int, float]:
        short: dict[int, float] = {}
        for row in self._rows:
            if row.excess > max(short.get(row.outage, 0), row.cushion + tolerances.LIMIT):
                short[row.outage] = row.excess
        return short

    def _stuck(self) -> set[int]:
        """Read the last solution. Lesser shortfalls may be due to the larger ones, and so wait."""
        problem = self._problem
        assert problem.last is not None
        problem.compiled.load(problem.last.values)
        duals = np.abs(problem.last.duals / problem.compiled.row_size).tolist()
        price = dict(zip(map(id, problem.compiled.constraints), duals, strict=True))
        for row in self._rows:
            row.price = price[id(problem.model.security_.row[row.number])]
        short = self._shortfalls()
        least = max(short.values(), default=0) / tuning.TOGETHER
        return {
            i
            for i, s in short.items()
            if s >= max(least, tuning.STUCK * self._excess.get(i, np.inf))
        }

    def _needless(self, findings: Findings) -> list[tuple[_Row, float]]:
        """The rows that are tighter than the truth calls for, and by how much."""
        gaps = []
        for row in self._rows:
            finding = findings.of.get(row.outage, Finding())
            if row.easings < tuning.EASINGS and row.key in finding.keys:
                at = finding.keys.tolist().index(row.key)
                cushion = min(row.cushion, _cushion(findings.limits, row.key, 0.0))
                gaps.append((row, row.excess - (finding.aim[at] - finding.bounds[at]) - cushion))
        return [(row, gap) for row, gap in gaps if gap > tolerances.BINDING]

    def _revise(self, findings: Findings) -> None:
        for row, gap in self._needless(findings):
            row.easings += row.binds
            row.room.value, row.cushion = (
                row.room.value + gap,
                _cushion(findings.limits, row.key, 0.0),
            )
        self._excess = {i: float((f.aim - f.bounds).max()) for i, f in findings.failing.items()}
        self._failures.update(self._excess.keys() & {row.outage for row in self._rows})
        self._aside |= {i for i, failed in self._failures.items() if failed > tuning.PATIENCE}
        helpless = {i for i, f in findings.of.items() if f.cause and not f.failing.any()}
        dropped = (helpless | self._aside) & {row.outage for row in self._rows}
        self._failures.update(dropped)
        wanted = _wanted({i: f for i, f in findings.failing.items() if i not in self._aside})
        if wanted or dropped:
            with self._problem.editing():
                self._add(findings, wanted)
                self._remove(dropped)
            self._problem.far = bool(dropped) or max(self._excess.values()) > tuning.FAR

    def _remove(self, outages: set[int]) -> None:
        for row in self._rows:
            if row.outage in outages:
                remove_row(self._problem.model, row.number)
        self._rows = [row for row in self._rows if row.outage not in outages]
        set_penalty(self._problem.model, sorted({row.outage for row in self._rows}), self._penalty)

    def _add(self, findings: Findings, wanted: dict[int, list[int]]) -> None:
        assert self.last is not None
        if not self._penalty:
            self._penalty = tuning.PENALTY * self._typical_price()
            declare_security(self._problem.model, self._problem.compiled.objective)
        gauge = self._job.gauge((self.last.set_points, self.last.state))
        losses, limits = [self._job.losses[i] for i in wanted], findings.limits
        for (i, places), loss, flow in zip(
            wanted.items(), losses, gauge.flows.nominals(losses), strict=True
        ):
            if isinstance(flow, SolveError):
                self._failures[i] += 1
                continue
            finding = findings.of[i]
            found = slopes_after(gauge, loss, flow, finding.keys[places] % len(limits.scale))
            for place, slopes in zip(places, found.slopes, strict=True):
                self._add_row(limits, i, finding, place, Slopes(found.powers, slopes))
            give = self._problem.model.security_.give[i]
            give.value = max(row.excess for row in self._rows if row.outage == i)
            self._problem.sizes[id(give)] = 1 / tuning.PENALTY

    def _add_row(self, limits: Limits, i: int, finding: Finding, place: int, found: Slopes) -> None:
        m, grid, key = self._problem.model, self._problem.grid, int(finding.keys[place])
        side, entry = divmod(key, len(limits.scale))
        nominal, sign, size = complex(finding.nominal[place]), 2 * side - 1, limits.per_unit[entry]
        terms = [
            (power_variable(m, grid, *power), slope)
            for power, slope in zip(found.powers, found.slopes.tolist(), strict=True)
            if abs(slope) * grid.power_size > _NEGLIGIBLE
        ]
        if limits.is_flow[entry]:
            end, line = (
                quantity(limits.quantity[entry]).end,
                int(grid.branch[limits.position[entry]]),
            )
            own = [power_variable(m, grid, f"{part}_{end}", line) for part in "pq"]
            terms += [(own[0], 1 / size), (own[1], 1j / size)]
        else:
            variable = self._problem.variables[entry]
            root = 2 * math.sqrt(variable.value) if limits.squared[entry] else 1
            terms.append((variable, 1 / (size * root)))
        constant = nominal - sum(slope * variable.value for variable, slope in terms)
        forms = [
            sum(float(sign * part(slope)) * variable for variable, slope in terms if part(slope))
            + float(sign * part(constant))
            for part in (np.real, np.imag)[: 1 + limits.is_flow[entry]]
        ]
        now = abs(nominal) if limits.is_flow[entry] else sign * nominal.real
        excess = finding.aim[place] - finding.bounds[place]
        room = now - excess - (cushion := _cushion(limits, key, excess))
        if limits.is_flow[entry]:
            room = max(room, tuning.LEAST_RATING * finding.bounds[place])
        number = next(self._numbers)
        variables = add_row(m, number, i, forms, float(room))
        self._problem.sizes |= dict.fromkeys(map(id, variables), 1.0)
        self._rows.append(_Row(number, i, key, variables, m.security_.room[number], cushion))

    def _typical_price(self) -> float:
        """Of one typical power: at the margin, or else on average."""
        problem, grid = self._problem, self._problem.grid
        assert problem.last is not None
        balances = set(map(id, problem.model.active_balance.values()))
        rows = [id(constraint) in balances for constraint in problem.compiled.constraints]
        marginal = np.abs(problem.last.duals / problem.compiled.row_size)[rows].mean()
        average = abs(problem.last.objective) / max(np.abs(grid.pd).sum(), grid.power_size)
        return float(max(marginal, average) * grid.power_size) or 1.0


def _cushion(limits: Limits, key: int, excess: float) -> float:
    stiff = tuning.STIFF if limits.is_voltage[key % len(limits.scale)] else 1
    return float(np.clip(tuning.OVERSHOOT * excess * stiff, *tuning.OUTAGE_CUSHION) / stiff)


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
