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
from pyomo.core.expr.visitor import identify_mutable_parameters

from spice_pyomo._arrays import Array
from spice_pyomo.errors import InputError
from spice_pyomo.formulations.costs import add_cost
from spice_pyomo.formulations.sharing import reactive_shares, regulating
from spice_pyomo.network import Grid, Network
from spice_pyomo.network.plausibility import series_angle_limits
from spice_pyomo.network.quantities import SIDES

_FLOW_NAMES = ("p", "q", "s2", "active_flow", "reactive_flow", "squared_flow")
_NAMES = (
    *("vm_squared", "squared_voltage", "rated_branches", "angle_limit"),
    *(f"{name}_{end}" for name in _FLOW_NAMES for end in ("from", "to")),
    *("curved_generators", "capability_curve", "q_above_lower_curve", "q_above_upper_curve"),
    *("cost", "segment_cost", "above_segment", "power_of", "raising"),
)


def add_optimal_power_flow(m: Any, network: Network, grid: Grid) -> None:
    """Turn a power flow model into the OPF, with the network's costs and a variable to bound for
    each limit. The branches get theirs, and their angle limits, from `add_branch_limits`.
    """
    if taken := [name for name in _NAMES if m.component(name) is not None]:
        raise InputError(
            f"The optimal power flow needs the names {', '.join(taken)}, which the model "
            "already uses. Rename those components."
        )
    with PauseGC():
        _free_set_points(m)
        _add_capability_curves(m, grid)
        _add_squared_voltages(m)
        _declare_branch_limits(m)
        add_cost(m, network)


def _free_set_points(m: Any) -> None:
    for set_point in (m.p_set, m.q_set, m.v_set):
        set_point.unfix()
    m.v_set.setlb(0.0)
    m.slack.fix(0.0)


def hold_power_factors(m: Any, grid: Grid) -> None:
    """Tie each dispatchable load's Q to its P, in place of whatever else sets it."""
    q_per_p = grid.capability.load_q_per_p
    if not q_per_p.any() or m.component("load_power_factor") is not None:
        return
    m.load_power_factor = pyo.Constraint(m.generators)
    for i, g in zip(np.flatnonzero(q_per_p), grid.gen[q_per_p != 0].tolist(), strict=True):
        if g in m.pq_generators:
            if not m.reactive_set_point[g].active:  # the model's author has a law for it
                continue
            m.reactive_set_point[g].deactivate()
        m.load_power_factor[g] = m.qg[g] == float(q_per_p[i]) * m.pg[g]

    # A load regulates nothing. The rest of its bus shares anew, or else the voltage goes free.
    beside = regulating(grid) & np.isin(grid.gen_bus, grid.gen_bus[q_per_p != 0])
    rest = beside & (q_per_p == 0)
    release_sharing(m, grid.gen[beside].tolist())
    m.sharing_beside_loads = pyo.Constraint(m.generators)
    for g, share in reactive_shares(grid, grid.qg, rest).items():
        m.sharing_beside_loads[g] = m.qg[g] == share.offset + share.ratio * m.qg[share.leader]
    for b in grid.bus[np.setdiff1d(grid.gen_bus[beside], grid.gen_bus[rest])].tolist():
        if b in m.voltage_control:
            m.voltage_control[b].deactivate()


def release_sharing(m: Any, units: Any) -> bool:
    """Let `units` divide their bus's reactive power freely, unless an edit says how they do.

    Returns whether that frees any.
    """
    sharing = m.reactive_sharing
    by_range = [
        sharing[g]
        for g in units
        if g in sharing
        and any(p is m.reactive_ratio[g] for p in identify_mutable_parameters(sharing[g].expr))
    ]
    beside_loads = getattr(m, "sharing_beside_loads", {})
    freed = [e for e in (*by_range, *beside_loads.values()) if e.active]
    for equation in freed:
        equation.deactivate()
    return bool(freed)


def _add_capability_curves(m: Any, grid: Grid) -> None:
    curves = grid.capability
    m.curved_generators = pyo.Set(initialize=grid.gen[curves.curved].tolist())
    m.q_above_lower_curve, m.q_above_upper_curve = (pyo.Var(m.curved_generators) for _ in SIDES)
    m.capability_curve = pyo.Constraint(m.curved_generators, SIDES)
    for s, above in enumerate((m.q_above_lower_curve, m.q_above_upper_curve)):
        for g, offset, slope in zip(
            above, curves.offset[s].tolist(), curves.slope[s].tolist(), strict=True
        ):
            m.capability_curve[g, SIDES[s]] = above[g] == m.qg[g] - offset - slope * m.pg[g]


def _add_squared_voltages(m: Any) -> None:
    m.vm_squared = pyo.Var(m.buses)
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
        columns = (column[rated].tolist() for column in (grid.branch, *data))
        for line, near, far, own, across in zip(*columns, strict=True):
            v2 = m.vr[near] * m.vr[near] + m.vi[near] * m.vi[near]
            wr, wi = _across(m, near, far)
            active[line] = p[line] == own.real * v2 + across.real * wr + across.imag * wi
            reactive[line] = q[line] == -own.imag * v2 - across.imag * wr + across.real * wi
            apparent[line] = s2[line] == p[line] * p[line] + q[line] * q[line]
            for equation in (active, reactive, apparent) if start else ():
                variable, definition = equation[line].expr.args
                variable.value = pyo.value(definition)


def angle_limits(grid: Grid) -> Array:
    """The (2, branches) limits on the angle across each impedance that can bind.

    No operating point has over 90° there, so limits beyond that are left out.
    """
    low, high = series_angle_limits(grid)
    return np.array(
        [np.where(low > -np.pi / 2, low, -np.inf), np.where(high < np.pi / 2, high, np.inf)]
    )


def _add_angle_limits(m: Any, grid: Grid, branches: Array) -> None:
    """sin(θ − limit) has the sign of θ − limit."""
    for side, sign, limits in zip(SIDES, (-1, 1), angle_limits(grid) + grid.shift, strict=True):
        for i in np.flatnonzero(branches & np.isfinite(limits)):
            wr, wi = _across(m, int(grid.bus[grid.from_bus[i]]), int(grid.bus[grid.to_bus[i]]))
            cos, sin = sign * math.cos(limits[i]), sign * math.sin(limits[i])
            m.angle_limit[int(grid.branch[i]), side] = cos * wi - sin * wr <= 0
