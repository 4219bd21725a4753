"""AC optimal power flow in PGLib's formulation, laid over a power flow model.

The set-points are freed, and the control laws stay, so an edited power flow gives the matching
OPF. Every limit that can be a chance constraint is a bound on a variable.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.visitor import identify_mutable_parameters

from spice_pyomo.errors import InputError
from spice_pyomo.formulations.components import COST_COMPONENTS, OPF_COMPONENTS
from spice_pyomo.formulations.costs import add_cost
from spice_pyomo.formulations.description import describe, description
from spice_pyomo.formulations.edits import decisions, factor_marks
from spice_pyomo.formulations.flows import declare_branch_limits
from spice_pyomo.formulations.sharing import reactive_shares, regulating
from spice_pyomo.network import Grid, Network
from spice_pyomo.quantities import SIDES
from spice_pyomo.support import Array


def add_optimal_power_flow(m: Any, network: Network, grid: Grid) -> None:
    """Turn a power flow model into the OPF, with its objective or else the network's costs, and a
    variable to bound for each limit. The branches get theirs, and their angle limits, from
    `add_branch_limits`.
    """
    goal = description(m).objective
    needed = OPF_COMPONENTS + (() if goal else COST_COMPONENTS)
    if taken := [name for name in needed if m.component(name) is not None]:
        raise InputError(
            f"The optimal power flow needs the names {', '.join(taken)}, which the model "
            "already uses. Rename those components."
        )
    with PauseGC():
        _free_set_points(m)
        _add_capability_curves(m, grid)
        _add_squared_voltages(m)
        _add_balancing(m, grid)
        declare_branch_limits(m)
        if goal:
            m.objective_ = pyo.Objective(
                expr=m.find_component(goal.name)[goal.index], sense=goal.sense
            )
        else:
            add_cost(m, network)


def _free_set_points(m: Any) -> None:
    for set_point in decisions(m):
        set_point.unfix()
    m.v_set.setlb(0.0)
    m.slack.fix(0.0)


def hold_power_factors(m: Any, grid: Grid) -> None:
    """Tie each dispatchable load's Q to its P, in place of whatever else sets it."""
    q_per_p = grid.capability.load_q_per_p
    if not q_per_p.any() or description(m).dispatchable_loads is not None:
        return
    m.load_power_factor = pyo.Constraint(m.generators)
    for i, g in zip(np.flatnonzero(q_per_p), grid.gen[q_per_p != 0].tolist(), strict=True):
        if g in m.pq_generators:
            if not m.reactive_set_point[g].active:  # the model's author has a law for it
                continue
            m.reactive_set_point[g].deactivate()
        m.load_power_factor[g] = m.qg[g] == float(q_per_p[i]) * m.pg[g]
    describe(m, dispatchable_loads=frozenset(m.load_power_factor))

    # A load regulates nothing. The rest of its bus shares anew, or else the voltage goes free.
    beside = regulating(grid) & np.isin(grid.gen_bus, grid.gen_bus[q_per_p != 0])
    rest = beside & (q_per_p == 0)
    m.sharing_beside_loads = pyo.Constraint(m.generators)
    release_sharing(m, grid.gen[beside].tolist())
    for g, share in reactive_shares(grid, grid.qg, rest).items():
        m.sharing_beside_loads[g] = m.qg[g] == share.offset + share.ratio * m.qg[share.leader]
    for b in grid.bus[np.setdiff1d(grid.gen_bus[beside], grid.gen_bus[rest])].tolist():
        if b in m.voltage_control:
            m.voltage_control[b].deactivate()


def release_sharing(m: Any, units: Any) -> None:
    """Let `units` divide their bus's reactive power freely, unless an edit says how they do."""
    sharing = m.reactive_sharing
    by_range = [
        sharing[g]
        for g in units
        if g in sharing
        and any(p is m.reactive_ratio[g] for p in identify_mutable_parameters(sharing[g].expr))
    ]
    held = description(m).dispatchable_loads is not None
    for equation in (*by_range, *(m.sharing_beside_loads.values() if held else ())):
        equation.deactivate()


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


def _add_balancing(m: Any, grid: Grid) -> None:
    """With saturation, the reserves are the room between this sum and that of the units' limits."""
    if grid.stops is None:
        return
    m.balancing_ = pyo.Var(m.islands)
    m.balancing_output_ = pyo.Constraint(m.islands)
    for i in m.islands:
        units = grid.gen[grid.stops.sharing & (grid.island[grid.gen_bus] == i)].tolist()
        m.balancing_output_[i] = m.balancing_[i] == sum(m.pg[g] for g in units)


def movable_shares(m: Any, grid: Grid) -> Array:
    """Marks the generators whose factors `set_points` marks, or else all that can move."""
    marks, factors = factor_marks(m), m.participation.items()
    unmarked = not any(marks.values())
    moves = zip(factors, grid.pmax > grid.pmin, strict=True)
    return np.array([marks.get(g, bool(can or f.value) and unmarked) for (g, f), can in moves])


def free_participation(m: Any, grid: Grid) -> None:
    """Let those generators share each island's imbalance as is cheapest."""
    shares: dict[int, list[Any]] = {i: [] for i in m.islands}
    for factor, island, moves in zip(
        m.participation.values(), grid.island[grid.gen_bus], movable_shares(m, grid), strict=True
    ):
        if moves:
            factor.unfix()
            factor.setlb(max(factor.lb or 0.0, 0.0))
        shares[island].append(factor)
    free = [i for i in m.islands if not all(factor.fixed for factor in shares[i])]
    m.whole_participation = pyo.Constraint(free, rule=lambda m, i: sum(shares[i]) - 1 == 0)


def add_elastic_limits(m: Any, limits: Iterable[tuple[Any, float, float]]) -> None:
    """For each (excess, size, weight): excess ≤ size × give. The objective is Σ weight × give."""
    m.elastic_limits = block = pyo.Block()
    block.give, block.limit = pyo.VarList(bounds=(0, None), initialize=0.01), pyo.ConstraintList()
    total = []
    for excess, size, weight in limits:
        give = block.give.add()
        block.limit.add(excess <= size * give)
        total.append(weight * give)
    block.total = pyo.Objective(expr=sum(total))
