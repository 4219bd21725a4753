"""AC optimal power flow in PGLib's formulation, laid over a power flow model.

The set-points are freed, and the control laws stay, so an edited power flow gives the matching
OPF. Every limit that can be a chance constraint is a bound on a variable.
"""

from __future__ import annotations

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


def add_optimal_power_flow(m: Any, network: Network, grid: Grid, watched: Array) -> None:
    """Turn a power flow model into the OPF, with the network's costs and the grid's limits.

    Only the branches that `watched` marks get flow and angle limits.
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
        _add_flow_limits(m, grid, np.flatnonzero(watched & np.isfinite(grid.rate)))
        _add_angle_limits(m, grid, watched)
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


def _add_flow_limits(m: Any, grid: Grid, rated: Array) -> None:
    """S = conj(y_own) |V_near|² + conj(y_across) V_near conj(V_far) at each end, |S| ≤ rating."""
    m.rated_branches = branches = pyo.Set(initialize=grid.branch[rated].tolist())
    squared = dict(zip(branches, (grid.rate[rated] ** 2).tolist(), strict=True))
    f, t = grid.bus[grid.from_bus], grid.bus[grid.to_bus]
    for end, data in (("from", (f, t, grid.yff, grid.yft)), ("to", (t, f, grid.ytt, grid.ytf))):
        p, q = pyo.Var(branches), pyo.Var(branches)
        s2 = pyo.Var(branches, bounds={line: (None, limit) for line, limit in squared.items()})
        active, reactive, apparent = (pyo.Constraint(branches) for _ in range(3))
        for name, part in zip(_FLOW_NAMES, (p, q, s2, active, reactive, apparent), strict=True):
            m.add_component(f"{name}_{end}", part)
        columns = (column[rated].tolist() for column in data)
        for line, near, far, own, across in zip(branches, *columns, strict=True):
            v2 = m.vr[near] * m.vr[near] + m.vi[near] * m.vi[near]
            wr, wi = _across(m, near, far)
            active[line] = p[line] == own.real * v2 + across.real * wr + across.imag * wi
            reactive[line] = q[line] == -own.imag * v2 - across.imag * wr + across.real * wi
            apparent[line] = s2[line] == p[line] * p[line] + q[line] * q[line]


def _add_angle_limits(m: Any, grid: Grid, watched: Array) -> None:
    """sin(θ − limit) has the sign of θ − limit. Limits of 90° or more are left out."""
    sides = [
        ((int(grid.branch[i]), side), sign, float(limit[i]), i)
        for side, sign, limit in (("lower", -1, grid.angmin), ("upper", 1, grid.angmax))
        for i in np.flatnonzero(watched & (np.abs(limit) < np.pi / 2))
    ]
    m.angle_limit = pyo.Constraint(pyo.Set(initialize=[index for index, *_ in sides], dimen=2))
    for index, sign, limit, i in sides:
        wr, wi = _across(m, int(grid.bus[grid.from_bus[i]]), int(grid.bus[grid.to_bus[i]]))
        m.angle_limit[index] = (
            float(sign * np.cos(limit)) * wi - float(sign * np.sin(limit)) * wr <= 0
        )
