"""The rows that stand in the OPF for limits after outages.

Old rows stay, since they hold the kinks where a unit saturates.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.opf.prices import typical_price
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.security.findings import Finding, Findings
from spice_pyomo.dispatch.security.slopes import Slopes
from spice_pyomo.formulations import (
    add_row,
    declare_security,
    power_variable,
    remove_row,
    set_penalty,
)
from spice_pyomo.quantities import BranchEnds, quantity
from spice_pyomo.results import Limits
from spice_pyomo.support import tolerances

_NEGLIGIBLE = 1e-4  # sizes per typical power: such a slope would only make the row denser


@dataclass(eq=False)
class Row:
    """It aims `cushion` inside the limit `key` of its outage. `price` is the last solution's.

    Of its rooms, `first` is the tightest that was met, and `safe` the last with a power flow. A row
    that keeps its outage from collapsing has an `edge`: the least at which it did, or infinity.
    """

    number: int
    outage: int
    key: int
    forms: list[Any]
    room: Any
    cushion: float
    first: float
    safe: float
    edge: float | None = None
    price: float = 0.0

    @property
    def excess(self) -> float:
        values = [form.value for form in self.forms]
        return float((math.hypot(*values) if len(values) > 1 else values[0]) - self.room.value)


class OutageRows:
    """`add` and `remove` belong inside the problem's `editing`, and `read` after each solve."""

    def __init__(self, problem: DispatchProblem) -> None:
        self._problem, self._numbers, self._penalty = problem, count(), 0.0
        self._rows: list[Row] = []

    def read(self) -> None:
        problem = self._problem
        assert problem.last is not None
        problem.compiled.load(problem.last.values)
        duals = problem.duals()
        for row in self._rows:
            row.price = abs(duals[id(problem.model.security_.row[row.number])])

    @property
    def cost(self) -> float:
        """The last solution's objective, without the penalty."""
        problem = self._problem
        assert problem.last is not None
        penalty = problem.model.security_.penalty() if self._penalty else 0.0
        return float(problem.last.objective - int(problem.compiled.objective.sense) * penalty)

    @property
    def binding(self) -> dict[int, dict[int, bool]]:
        """By outage and by limit that has a row, whether one binds."""
        found: dict[int, dict[int, bool]] = {}
        for row in self._rows:
            own = found.setdefault(row.outage, {})
            own[row.key] = own.get(row.key, False) or row.excess > -tolerances.BINDING
        return found

    @property
    def shortfalls(self) -> dict[int, float]:
        """By outage whose rows the last solution could not meet."""
        short: dict[int, float] = {}
        for row in self._rows:
            if row.excess - row.cushion > short.get(row.outage, tolerances.LIMIT):
                short[row.outage] = row.excess - row.cushion
        return short

    @property
    def prices(self) -> dict[int, dict[int, float]]:
        """By outage and by limit, of the rows that bind."""
        found: dict[int, dict[int, float]] = {}
        for row in self._rows:
            if row.excess > -tolerances.BINDING:
                own = found.setdefault(row.outage, {})
                own[row.key] = own.get(row.key, 0.0) + row.price
        return found

    def price(self, outage: int) -> float:
        return sum(row.price for row in self._rows if row.outage == outage)

    def needless(self, findings: Findings) -> list[tuple[Row, float]]:
        """The rows that are tighter than the truth calls for, and by how much, if that is dear."""
        gaps = []
        for row in self._rows:
            finding = findings.of.get(row.outage, Finding())
            for excess in (finding.aim - finding.bounds)[finding.keys == row.key]:
                gap = row.excess - excess - cushion(findings.limits, row.key)
                if row.edge is not None:  # bisect
                    gap = min(gap, (row.edge - row.room.value) / 2)
                gaps += [(row, gap)] if gap > tolerances.BINDING else []
        dear = sum(row.price * gap for row, gap in gaps) > tuning.NEEDLESS_COST * abs(self.cost)
        return gaps if dear else []

    def ease(self, findings: Findings) -> bool:
        """Returns whether any row was needless."""
        for row, gap in (gaps := self.needless(findings)):
            row.room.value += gap
            row.cushion = cushion(findings.limits, row.key)
        return bool(gaps)

    def retreat(self, collapsed: Collection[int]) -> bool:
        """Take back the last easing of these outages' rows, if they have had one."""
        eased = False
        for row in self._rows:
            room, used = row.room.value, row.room.value + row.excess
            if row.outage in collapsed and room > row.safe:
                row.edge, row.room.value, eased = min(room, used), row.safe, True
            elif used > room + tolerances.BINDING:  # the OPF cannot give it less
                row.first = row.safe = used
            else:
                row.safe = room
        return eased

    def reset_safe_rooms(self) -> None:
        """A room that was safe without uncertainty may not be with it."""
        for row in self._rows:
            row.safe = row.first

    @property
    def near_collapse(self) -> frozenset[int]:
        """The outages with a row that binds to keep them from collapsing."""
        guards = (row for row in self._rows if row.edge is not None)
        return frozenset(row.outage for row in guards if row.excess > -tolerances.BINDING)

    def remove(self, outages: Collection[int]) -> None:
        for row in self._rows:
            if row.outage in outages:
                remove_row(self._problem.model, row.number)
        self._rows = [row for row in self._rows if row.outage not in outages]
        set_penalty(self._problem.model, sorted(self.binding), self._penalty)

    def add(
        self,
        limits: Limits,
        outage: int,
        finding: Finding,
        place: int,
        slopes: Slopes,
        inside: float,
    ) -> None:
        """For the limit at that `place` in the outage's finding, to aim so far `inside` it."""
        problem = self._problem
        if not self._penalty:
            self._penalty = tuning.PENALTY * typical_price(problem)
            declare_security(problem.model, problem.compiled.objective)
        key, nominal = int(finding.keys[place]), complex(finding.nominal[place])
        side, entry = divmod(key, len(limits.scale))
        terms, sign, is_flow = (
            self._terms(limits, entry, slopes),
            2 * side - 1,
            limits.is_flow[entry],
        )
        constant = nominal - sum(slope * variable.value for variable, slope in terms)
        forms = [
            sum(float(sign * part(slope)) * variable for variable, slope in terms if part(slope))
            + float(sign * part(constant))
            for part in (np.real, np.imag)[: 1 + is_flow]
        ]
        margin = finding.aim[place] - (abs(nominal) if is_flow else sign * nominal.real)
        room = finding.bounds[place] - margin - inside
        if is_flow and room < (least := tuning.LEAST_RATING * finding.bounds[place]):
            room, inside = least, min(inside, max(0.0, inside + room - least))
        weight = tuning.STIFF if limits.is_voltage[entry] else 1.0
        number, block = next(self._numbers), problem.model.security_
        variables = add_row(problem.model, number, outage, forms, room := float(room), weight)
        row = Row(number, outage, key, variables, block.room[number], inside, room, room)
        row.edge = None if finding.solved else math.inf
        self._rows.append(row)
        block.give[outage].value = max(block.give[outage].value, weight * row.excess)
        problem.sizes[id(block.give[outage])] = 1 / tuning.PENALTY

    def _terms(self, limits: Limits, entry: int, slopes: Slopes) -> list[tuple[Any, complex]]:
        """The OPF's variables that a limited quantity follows after the outage, with its slopes."""
        m, grid, size = self._problem.model, self._problem.grid, limits.per_unit[entry]
        terms = [
            (power_variable(m, grid, *power), slope)
            for power, slope in zip(slopes.powers, slopes.slopes.tolist(), strict=True)
            if abs(slope) * grid.power_size > _NEGLIGIBLE
        ]
        if limits.is_flow[entry]:
            end, line = (quantity(limits.quantity[entry]).end, int(limits.position[entry]))
            p, q = (power_variable(m, grid, f"{part}_{end}", line) for part in "pq")
            if quantity(limits.quantity[entry]).is_power:
                return [*terms, (p, 1 / size), (q, 1j / size)]
            square = m.vm_squared[int(grid.bus[BranchEnds.of(grid, end or "", line).near])]
            slope = 1 / (size * math.sqrt(square.value))  # of the current (P + jQ) / |V|
            fall = complex(p.value, q.value) * slope / (2 * square.value)
            return [*terms, (p, slope), (q, 1j * slope), (square, -fall)]
        variable = self._problem.variables[entry]
        root = 2 * math.sqrt(variable.value) if limits.squared[entry] else 1
        return [*terms, (variable, 1 / (size * root))]


def cushion(limits: Limits, key: int, excess: float = 0.0, failures: int = 0) -> float:
    """How far inside a limit its row aims, if the limit is now passed by `excess`."""
    stiff, (least, most) = (
        (tuning.STIFF if limits.is_voltage[key % len(limits.scale)] else 1),
        tuning.OUTAGE_CUSHION,
    )
    wanted = max(tuning.OVERSHOOT * excess * stiff, least) * tuning.GROWTH**failures
    return float(min(wanted, most) / stiff)
