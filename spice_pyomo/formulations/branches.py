"""Branches whose tap, phase shift and impedance are variables of the model."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo.errors import InputError
from spice_pyomo.formulations.description import describe
from spice_pyomo.formulations.switches import add_to_right
from spice_pyomo.network import Network
from spice_pyomo.quantities import BRANCH_PARAMETERS, ENDS, OWN_FLOWS, BranchEnds

Pair = tuple[Any, Any]  # the real and the imaginary part


def add_adjustable_branches(m: Any, network: Network, rows: Iterable[int] | str) -> None:
    """Their currents become Expressions in fixed variables, and their flows become variables."""
    grid = network.grid
    chosen: Any = grid.branch.tolist() if isinstance(rows, str) and rows == "all" else rows
    chosen = list(dict.fromkeys([chosen] if isinstance(chosen, Integral | str) else chosen))
    if unknown := [
        row for row in chosen if not isinstance(row, Integral) or row not in grid.branch
    ]:
        raise InputError(f"branches names {unknown[0]!r}, which is no branch row in service.")
    if not chosen:
        return
    m.adjustable_branches = lines = pyo.Set(initialize=sorted(map(int, chosen)))
    describe(m, adjustable_branches=frozenset(lines))
    for name, (column, unit) in BRANCH_PARAMETERS.items():
        given = {line: float(network.branch[line - 1, column]) / unit for line in lines}
        m.add_component(
            name,
            pyo.Var(lines, initialize={k: v or float(name == "tap") for k, v in given.items()}),
        )
        m.component(name).fix()
    for end in ENDS:
        for name in (f"ir_{end}", f"ii_{end}"):
            m.add_component(name, pyo.Expression(lines))
        for part in "pq":
            m.add_component(OWN_FLOWS[f"{part}_{end}"], pyo.Var(lines))
    m.own_flow_ = pyo.Constraint(pyo.Any)
    for end in ENDS:
        at = BranchEnds.of(grid, end, np.searchsorted(grid.branch, list(lines)))
        data = grid.bus[at.near], grid.bus[at.far], at.own, at.across
        for line, *facts in zip(lines, *(column.tolist() for column in data), strict=True):
            _add_end(m, line, end, *facts)


def _admittances(m: Any, line: int, end: str) -> tuple[Pair, Pair]:
    """Of the near bus and the far one, with y = 1 / (r + jx) and the ratio τ = tap × exp(j shift):

    I_from = (y + jb/2) / |τ|² V_from − y / conj(τ) V_to,   I_to = (y + jb/2) V_to − y / τ V_from
    """
    r, x, tap = m.resistance[line], m.reactance[line], m.tap[line]
    square = r**2 + x**2
    g, b = r / square, -x / square
    shift = m.phase_shift[line] * (1 if end == "from" else -1)
    ratio = tap**2 if end == "from" else 1
    own = g / ratio, (b + m.charging[line] / 2) / ratio
    return own, _times((-g / tap, -b / tap), (pyo.cos(shift), pyo.sin(shift)))


def _times(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def _add_end(
    m: Any, line: int, end: str, near: int, far: int, own: complex, across: complex
) -> None:
    voltages = [(m.vr[b], m.vi[b]) for b in (near, far)]

    def current(admittances: Iterable[Pair]) -> list[Any]:
        return [sum(parts) for parts in zip(*map(_times, admittances, voltages), strict=True)]

    in_y = [(y.real, y.imag) for y in (own, across)]
    # The case may give the branch more than these parameters, such as iron losses. That part stays.
    whole = [
        tuple(part + (given - pyo.value(part)) for part, given in zip(y, known, strict=True))
        for y, known in zip(_admittances(m, line, end), in_y, strict=True)
    ]
    ir, ii = (m.component(f"{name}_{end}")[line] for name in ("ir", "ii"))
    ir.expr, ii.expr = current(whole)
    for law, new, old in zip(
        (m.real_current, m.imaginary_current), (ir, ii), current(in_y), strict=True
    ):
        add_to_right(law[near], new - old)
    for part, power in zip("pq", _times(voltages[0], (ir, -ii)), strict=True):
        flow = m.component(OWN_FLOWS[f"{part}_{end}"])[line]
        flow.value = pyo.value(power)
        m.own_flow_[line, end, part] = flow == power
