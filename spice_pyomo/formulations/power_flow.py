"""The deterministic AC power flow, in rectangular coordinates and per unit.

Everything else is derived from this model. Its component names are public.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from spice_pyomo.formulations.operating_point import DC_POWER, OperatingPoint, write_values
from spice_pyomo.formulations.regulation import sharing_laws
from spice_pyomo.formulations.sharing import slack_buses
from spice_pyomo.formulations.zip_loads import add_zip_loads, extra_demand
from spice_pyomo.network import Grid
from spice_pyomo.network.columns import PQ, REF
from spice_pyomo.quantities import ENDS
from spice_pyomo.support import Array


def build_power_flow(point: OperatingPoint, voltages: Array, *, distributed_slack: bool) -> Any:
    """A model whose one state is at its root."""
    m = pyo.ConcreteModel(name="power flow")
    add_power_flow(m, point, voltages, distributed_slack=distributed_slack)
    return m


def add_power_flow(
    m: Any, point: OperatingPoint, voltages: Array, *, distributed_slack: bool, shared: Any = None
) -> None:
    """Fill the block `m` with the grid's state at an operating point, starting from `voltages`.

    It has set-points of its own, or else those of the block `shared`, as after an outage.
    """
    grid = point.grid
    with PauseGC():
        _declare_elements(m, point)
        _declare_operating_point(m, point)
        _declare_set_points(m, point, shared)
        _declare_state(m, grid, voltages)
        _add_demand(m)
        add_zip_loads(m, point)
        _add_currents(m, grid)
        _add_power_balance(m, grid)
        _add_recourse(m, grid, distributed_slack)
        _add_voltage_control(m, grid)
        _add_reactive_sharing(m, point)


def _declare_elements(m: Any, point: OperatingPoint) -> None:
    grid = point.grid
    m.buses = pyo.Set(initialize=grid.bus.tolist())
    m.held_buses = pyo.Set(initialize=grid.bus[grid.kind != PQ].tolist())
    m.slack_buses = pyo.Set(initialize=grid.bus[grid.kind == REF].tolist())
    m.generators = pyo.Set(initialize=grid.gen.tolist())
    m.pq_generators = pyo.Set(initialize=grid.gen[grid.kind[grid.gen_bus] == PQ].tolist(), dimen=1)
    m.islands = pyo.Set(initialize=range(grid.island.max() + 1))
    m.inputs = pyo.Set(initialize=range(len(point.marginals)))
    m.load_inputs = pyo.Set(initialize=point.load_inputs, dimen=2)


def _declare_operating_point(m: Any, point: OperatingPoint) -> None:
    m.xi = pyo.Var(m.inputs, initialize=0.0)
    m.xi.fix()
    m.uncertain = pyo.Suffix(datatype=None)
    for j, distribution in enumerate(point.marginals):
        m.uncertain[m.xi[j]] = distribution

    m.p_load, m.q_load = (pyo.Param(m.buses, mutable=True, initialize=0.0) for _ in "pq")
    m.p_slope, m.q_slope = (pyo.Param(m.load_inputs, mutable=True, initialize=0.0) for _ in "pq")
    m.imbalance_offset = pyo.Param(m.islands, mutable=True, initialize=0.0)
    m.imbalance_slope = pyo.Param(m.islands, m.inputs, mutable=True, initialize=0.0)
    m.followers = pyo.Set(initialize=list(point.reactive_shares))
    m.reactive_offset = pyo.Param(m.followers, mutable=True, initialize=0.0)
    m.reactive_ratio = pyo.Param(m.followers, mutable=True, initialize=0.0)
    if len(lines := point.grid.dc.rows + 1):  # already in p_load, and what an outage takes from it
        m.add_component(
            DC_POWER, pyo.Param(ENDS, lines.tolist(), ["p", "q"], mutable=True, initialize=0.0)
        )
    write_values(m, {name: v for name, v in point.values.items() if m.component(name) is not None})


def _declare_set_points(m: Any, point: OperatingPoint, shared: Any) -> None:
    """They are fixed variables, and the optimal power flow frees those that are marked."""
    indices = {"p_set": m.generators, "participation": m.generators}
    m.set_points = pyo.Suffix(datatype=None)
    for name, index in (indices | {"q_set": m.pq_generators, "v_set": m.held_buses}).items():
        if shared is not None and name != "participation":  # which goes by the units that run
            m.add_component(name, pyo.Reference(shared.component(name)))
            continue
        m.add_component(name, set_point := pyo.Var(index))
        write_values(m, {name: point.values[name]})
        set_point.fix()
        if name != "participation":
            m.set_points.set_value(set_point, True, expand=False)


def _declare_state(m: Any, grid: Grid, voltages: Array) -> None:
    def variable(index: Any, values: Array) -> Any:
        return pyo.Var(index, initialize=dict(zip(index, values.tolist(), strict=True)))

    currents = grid.ybus @ voltages
    m.vr, m.vi = variable(m.buses, voltages.real), variable(m.buses, voltages.imag)
    m.ir, m.ii = variable(m.buses, currents.real), variable(m.buses, currents.imag)
    m.pg, m.qg = variable(m.generators, grid.pg), variable(m.generators, grid.qg)
    m.imbalance = pyo.Var(m.islands, initialize=0.0)
    m.slack = pyo.Var(m.slack_buses, initialize=0.0)


def _for_each(index: Any, rule: Callable[[Any], Any]) -> dict[Any, Any]:
    """A rule's results. A model that kept the rule itself would not pickle."""
    return {i: rule(i) for i in index}


def _equations(index: Any, rule: Callable[[Any], Any]) -> Any:
    return pyo.Constraint(index, rule=_for_each(index, rule) or None)


def _add_demand(m: Any) -> None:
    inputs: dict[int, list[int]] = {b: [] for b in m.buses}
    for b, j in m.load_inputs:
        inputs[b].append(j)

    def demand(load: Any, slope: Any) -> Any:
        return _for_each(
            m.buses, lambda b: sum((slope[b, j] * m.xi[j] for j in inputs[b]), load[b])
        )

    m.pd = pyo.Expression(m.buses, initialize=demand(m.p_load, m.p_slope))
    m.qd = pyo.Expression(m.buses, initialize=demand(m.q_load, m.q_slope))


def _add_currents(m: Any, grid: Grid) -> None:
    """I = Y V, with Y = G + jB."""
    y = grid.ybus
    vr, vi = (np.fromiter(v.values(), object)[y.indices].tolist() for v in (m.vr, m.vi))
    entries = list(zip(y.data.real.tolist(), y.data.imag.tolist(), vr, vi, strict=True))
    ends = y.indptr.tolist()
    row = {b: entries[ends[i] : ends[i + 1]] for i, b in enumerate(m.buses)}

    def real(b: int) -> Any:
        return m.ir[b] == sum(t for G, B, vr, vi in row[b] for t in (G * vr, -B * vi))

    def imaginary(b: int) -> Any:
        return m.ii[b] == sum(t for G, B, vr, vi in row[b] for t in (B * vr, G * vi))

    m.real_current = _equations(m.buses, real)
    m.imaginary_current = _equations(m.buses, imaginary)


def _add_power_balance(m: Any, grid: Grid) -> None:
    """Generation − demand = V conj(I)."""
    units: dict[int, list[int]] = {b: [] for b in m.buses}
    for g, b in zip(m.generators, grid.bus[grid.gen_bus].tolist(), strict=True):
        units[b].append(g)

    def active(b: int) -> Any:
        demand = m.pd[b] + extra_demand(m, b, "p")
        return sum(m.pg[g] for g in units[b]) - demand == m.vr[b] * m.ir[b] + m.vi[b] * m.ii[b]

    def reactive(b: int) -> Any:
        demand = m.qd[b] + extra_demand(m, b, "q")
        return sum(m.qg[g] for g in units[b]) - demand == m.vi[b] * m.ir[b] - m.vr[b] * m.ii[b]

    m.active_balance = _equations(m.buses, active)
    m.reactive_balance = _equations(m.buses, reactive)


def total_imbalance(m: Any, i: int, inputs: int | None = None) -> Any:
    change = sum(m.imbalance_slope[i, j] * m.xi[j] for j in list(m.inputs)[:inputs])
    return m.imbalance[i] == m.imbalance_offset[i] + change


def _add_recourse(m: Any, grid: Grid, distributed_slack: bool) -> None:
    """Generators share their island's change in demand, and the slack takes what is left."""
    island = dict(zip(m.generators, grid.island[grid.gen_bus].tolist(), strict=True))
    alone, shared = slack_buses(grid, distributed_slack)

    def recourse(g: int) -> Any:
        change = m.imbalance[island[g]] + (m.slack[shared[island[g]]] if shared else 0)
        rest = m.slack[alone[g]] if g in alone else 0
        return m.pg[g] == m.p_set[g] + m.participation[g] * change + rest

    m.total_imbalance = _equations(m.islands, lambda i: total_imbalance(m, i))
    m.recourse = _equations(m.generators, recourse)


def _add_voltage_control(m: Any, grid: Grid) -> None:
    phasor = dict(zip(m.slack_buses, np.exp(1j * grid.va[grid.kind == REF]).tolist(), strict=True))
    regulated = dict(zip(m.buses, grid.bus[grid.regulation.regulated].tolist(), strict=True))
    sharing = sharing_laws(m, grid)

    def magnitude(b: int) -> Any:
        if b in phasor or b in sharing:
            return sharing.get(b, pyo.Constraint.Skip)
        vr, vi = m.vr[regulated[b]], m.vi[regulated[b]]
        return vr * vr + vi * vi == m.v_set[b] * m.v_set[b]

    m.voltage_control = _equations(m.held_buses, magnitude)
    m.real_reference = _equations(m.slack_buses, lambda b: m.vr[b] == phasor[b].real * m.v_set[b])
    m.imaginary_reference = _equations(
        m.slack_buses, lambda b: m.vi[b] == phasor[b].imag * m.v_set[b]
    )


def _add_reactive_sharing(m: Any, point: OperatingPoint) -> None:
    """Units that regulate one bus follow a leader. The others keep their Q, or their Q / P."""
    q_per_p = dict(zip(m.generators, point.grid.capability.load_q_per_p.tolist(), strict=True))

    def sharing(g: int) -> Any:
        leader = point.reactive_shares[g].leader
        return m.qg[g] == m.reactive_offset[g] + m.reactive_ratio[g] * m.qg[leader]

    def set_point(g: int) -> Any:
        change = q_per_p[g] * (m.pg[g] - m.p_set[g]) if q_per_p[g] else 0
        return m.qg[g] == m.q_set[g] + change

    m.reactive_sharing = _equations(m.followers, sharing)
    m.reactive_set_point = _equations(m.pq_generators, set_point)
