"""The flows of branches, and the limits on them and on their angles."""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from spice_pyomo.formulations.description import description
from spice_pyomo.network import Grid, series_angle_limits
from spice_pyomo.quantities import ENDS, OWN_FLOWS, SIDES, BranchEnds
from spice_pyomo.support import Array

# At each end: the variables, and the equations that define them.
_VARIABLES = ("p_{}", "q_{}", "s2_{}", "i2_{}_")
_DEFINITIONS = ("active_flow_{}", "reactive_flow_{}", "squared_flow_{}", "squared_current_{}_")
FLOW_VARIABLES = tuple(name.format(end) for name in _VARIABLES for end in ENDS)
_INSIDE = 0.8  # of its squared rating, where an overloaded flow starts
FLOW_COMPONENTS = (
    "rated_branches",
    "angle_limit",
    *(name.format(end) for name in (*_VARIABLES, *_DEFINITIONS) for end in ENDS),
)


def _across(m: Any, near: int, far: int) -> tuple[Any, Any]:
    """The real and imaginary parts of V_near conj(V_far)."""
    return (
        m.vr[near] * m.vr[far] + m.vi[near] * m.vi[far],
        m.vi[near] * m.vr[far] - m.vr[near] * m.vi[far],
    )


def declare_branch_limits(m: Any) -> None:
    m.rated_branches = pyo.Set(dimen=1)
    for end in ENDS:
        for names, kind in ((_VARIABLES, pyo.Var), (_DEFINITIONS, pyo.Constraint)):
            for name in names:
                m.add_component(name.format(end), kind(m.rated_branches))
    m.angle_limit = pyo.Constraint(pyo.Any)


def add_branch_limits(m: Any, grid: Grid, branches: Array, *, start: bool) -> None:
    """Add the limits of the branches that the (2, branches) mask marks: ratings, and angles.

    With `start`, their flows take the values that the model's voltages give.
    """
    with PauseGC():
        _add_flow_limits(m, grid, np.flatnonzero(branches[0] & np.isfinite(grid.rate)), start)
        _add_angle_limits(m, grid, branches[1])


def end_power(m: Any, grid: Grid, position: int, end: str) -> tuple[Any, Any]:
    """P and Q, from S = conj(y_own) |V_near|² + conj(y_across) V_near conj(V_far)."""
    if (line := int(grid.branch[position])) in description(m).adjustable_branches:
        return m.component(OWN_FLOWS[f"p_{end}"])[line], m.component(OWN_FLOWS[f"q_{end}"])[line]
    at = BranchEnds.of(grid, end, position)
    near, own, across = int(grid.bus[at.near]), complex(at.own), complex(at.across)
    v2 = m.vr[near] * m.vr[near] + m.vi[near] * m.vi[near]
    wr, wi = _across(m, near, int(grid.bus[at.far]))
    return (
        own.real * v2 + across.real * wr + across.imag * wi,
        -own.imag * v2 - across.imag * wr + across.real * wi,
    )


def _add_flow_limits(m: Any, grid: Grid, rated: Array, start: bool) -> None:
    m.rated_branches.update(grid.branch[rated].tolist())
    for end, factors in zip(ENDS, grid.current_factor, strict=True):
        p, q, s2, i2, active, reactive, apparent, current = (
            m.component(name.format(end)) for name in (*_VARIABLES, *_DEFINITIONS)
        )
        buses = grid.bus[BranchEnds.of(grid, end).near].tolist()
        for i in rated.tolist():
            line, powers = int(grid.branch[i]), end_power(m, grid, i, end)
            active[line], reactive[line] = p[line] == powers[0], q[line] == powers[1]
            apparent[line] = s2[line] == p[line] * p[line] + q[line] * q[line]
            for equation in (active, reactive, apparent) if start else ():
                variable, definition = equation[line].expr.args
                variable.value = pyo.value(definition)
            if start and (excess := s2[line].value / float(grid.rate[i]) ** 2) > _INSIDE:
                for variable, power in ((p[line], 0.5), (q[line], 0.5), (s2[line], 1)):
                    variable.value *= (_INSIDE / excess) ** power
            if math.isfinite(factors[i]):
                current[line] = i2[line] * m.vm_squared[buses[i]] - s2[line] == 0
                i2[line].value = s2[line].value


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
