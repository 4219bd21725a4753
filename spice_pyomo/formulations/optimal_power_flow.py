"""AC optimal power flow in PGLib's formulation, laid over a power flow model.

The set-points are freed, and the control laws stay, so an edited power flow gives the matching
OPF. Every limit that can be a chance constraint is a bound on a variable.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from spice_pyomo._arrays import Array
from spice_pyomo.errors import InputError
from spice_pyomo.formulations.costs import add_cost
from spice_pyomo.network import Grid, Network

_FLOW_NAMES = ("p", "q", "s2", "active_flow", "reactive_flow", "squared_flow")
_NAMES = (
    *("vm_squared", "squared_voltage", "rated_branches", "angle_limit"),
    *(f"{name}_{end}" for name in _FLOW_NAMES for end in ("from", "to")),
    *("cost", "segment_cost", "above_segment", "power_of", "raising"),
)


def add_optimal_power_flow(m: Any, network: Network, grid: Grid) -> None:
    """Turn a power flow model into the OPF, with the network's costs and the grid's limits.

    The branches get their flow and angle limits from `add_branch_limits`.
    """
    if taken := [name for name in _NAMES if m.component(name) is not None]:
        raise InputError(
            f"The optimal power flow needs the names {', '.join(taken)}, which the model "
            "already uses. Rename those components."
        )
    with PauseGC():
        _free_set_points(m)
        _add_generator_limits(m, grid)
        _add_voltage_limits(m, grid)
        _declare_branch_limits(m)
        add_cost(m, network)


def _free_set_points(m: Any) -> None:
    for set_point in (m.p_set, m.q_set, m.v_set):
        set_point.unfix()
    m.v_set.setlb(0.0)
    m.slack.fix(0.0)


def _add_generator_limits(m: Any, grid: Grid) -> None:
    for i, g in enumerate(m.generators):
        m.pg[g].bounds = float(grid.pmin[i]), float(grid.pmax[i])
        m.qg[g].bounds = float(grid.qmin[i]), float(grid.qmax[i])


def _add_voltage_limits(m: Any, grid: Grid) -> None:
    low, high = np.maximum(grid.vmin, 0) ** 2, grid.vmax**2
    limits = dict(zip(m.buses, zip(low.tolist(), high.tolist(), strict=True), strict=True))
    m.vm_squared = pyo.Var(m.buses, bounds=limits)
    m.squared_voltage = pyo.Constraint(
        m.buses, rule=lambda m, b: m.vm_squared[b] == m.vr[b] * m.vr[b] + m.vi[b] * m.vi[b]
    )


def _across(m: Any, near: int, far: int) -> tuple[Any, Any]:
    """The real and imaginary parts of V_near conj(V_far)."""
    return (
        m.vr[near] * m.vr[far] + m.vi[near] * m.vi[far],
        m.vi[near] * m.vr[far] - m.vr[near] * m.vi[far],
    )


def _declare_branch_limits(m: Any) -> None:
    m.rated_branches = pyo.Set(dimen=1)
    for end in ("from", "to"):
        for name, kind in zip(_FLOW_NAMES, [pyo.Var] * 3 + [pyo.Constraint] * 3, strict=True):
            m.add_component(f"{name}_{end}", kind(m.rated_branches))
    m.angle_limit = pyo.Constraint(pyo.Any)


def add_branch_limits(m: Any, grid: Grid, branches: Array, *, start: bool) -> None:
    """Add the limits of the branches that the mask marks.

    With `start`, their flows take the values that the model's voltages give.
    """
    with PauseGC():
        _add_flow_limits(m, grid, np.flatnonzero(branches & np.isfinite(grid.rate)), start)
        _add_angle_limits(m, grid, branches)


def _add_flow_limits(m: Any, grid: Grid, rated: Array, start: bool) -> None:
    """S = conj(y_own) |V_near|² + conj(y_across) V_near conj(V_far) at each end, |S| ≤ rating."""
    m.rated_branches.update(grid.branch[rated].tolist())
    f, t = grid.bus[grid.from_bus], grid.bus[grid.to_bus]
    for end, data in (("from", (f, t, grid.yff, grid.yft)), ("to", (t, f, grid.ytt, grid.ytf))):
        p, q, s2, active, reactive, apparent = (m.component(f"{n}_{end}") for n in _FLOW_NAMES)
        columns = (column[rated].tolist() for column in (grid.branch, grid.rate, *data))
        for line, rating, near, far, own, across in zip(*columns, strict=True):
            v2 = m.vr[near] * m.vr[near] + m.vi[near] * m.vi[near]
            wr, wi = _across(m, near, far)
            active[line] = p[line] == own.real * v2 + across.real * wr + across.imag * wi
            reactive[line] = q[line] == -own.imag * v2 - across.imag * wr + across.real * wi
            apparent[line] = s2[line] == p[line] * p[line] + q[line] * q[line]
            for equation in (active, reactive, apparent) if start else ():
                variable, definition = equation[line].expr.args
                variable.value = pyo.value(definition)
            s2[line].setub(rating**2)


def _add_angle_limits(m: Any, grid: Grid, branches: Array) -> None:
    """sin(θ − limit) has the sign of θ − limit. Limits of 90° or more are left out."""
    for side, sign, limits in (("lower", -1, grid.angmin), ("upper", 1, grid.angmax)):
        for i in np.flatnonzero(branches & (np.abs(limits) < np.pi / 2)):
            wr, wi = _across(m, int(grid.bus[grid.from_bus[i]]), int(grid.bus[grid.to_bus[i]]))
            cos, sin = sign * math.cos(limits[i]), sign * math.sin(limits[i])
            m.angle_limit[int(grid.branch[i]), side] = cos * wi - sin * wr <= 0
