"""Generator limits in the power flow model, as equations that are straight between the switches.

A regulated bus has a `wanted` reactive output t. It makes y = clip(t, Qmin, Qmax), and its voltage
law gives way by (y − t) × `give`: not at all within the limits, and downward at Qmax. A unit's
active output is a broken line in its island's `change` of output. The model holds one piece of
each of these functions, as offset + slope × argument. So an active set is only a choice of
parameter values, and either engine can solve it.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression, identify_variables
from pyomo.repn import generate_standard_repn

from spice_pyomo.algebra import suffix_entries
from spice_pyomo.errors import InputError
from spice_pyomo.formulations.description import describe, description
from spice_pyomo.formulations.regulation import shared_parts
from spice_pyomo.formulations.sharing import slack_buses
from spice_pyomo.network import Grid
from spice_pyomo.network.columns import REF

SWITCHES = "switches_"
DECLARE = "Declare the equation that a limit replaces, in a Suffix: m.regulates[equation] = bus."


def add_switches(m: Any, grid: Grid, *, saturate: bool, edited: bool) -> None:
    """Add the block `switches_`. Without `saturate` it has only the reactive limits of PV buses."""
    m.switches_ = pyo.Block()
    describe(m, switches=True)
    _add_reactive_switches(m, grid, saturate)
    units = [g for g in m.generators if saturate and (not edited or follows_share(m, g))]
    _add_active_switches(m, grid, units, list(m.islands) if saturate else [])


def regulators(m: Any, grid: Grid) -> dict[int, list[int]]:
    """The generators that regulate each PV or slack bus, if any do."""
    units: dict[int, list[int]] = {}
    held, loads = set(m.held_buses), description(m).dispatchable_loads or ()
    for g, b in zip(grid.gen.tolist(), grid.bus[grid.gen_bus].tolist(), strict=True):
        if b in held and g not in loads:
            units.setdefault(b, []).append(g)
    return units


def _add_reactive_switches(m: Any, grid: Grid, slack_too: bool) -> None:
    block, units, declared = m.switches_, regulators(m, grid), _declared_laws(m)
    laws = voltage_laws(m, grid)
    buses = [b for b in units if b in laws and (slack_too or b not in m.slack_buses)]

    block.buses = pyo.Set(initialize=buses)
    block.declared = pyo.Set(initialize=[b for b in buses if b in declared])
    block.wanted = pyo.Var(block.buses, initialize=0.0)
    block.q_offset = pyo.Param(block.buses, mutable=True, initialize=0.0)
    block.q_slope = pyo.Param(block.buses, mutable=True, initialize=1.0)
    # Any positive number would do. This one is about dV²/dQ, which keeps t of the size of y.
    own = np.abs(grid.ybus.diagonal())[grid.positions(buses)]
    give = (2 / np.maximum(own, grid.power_size)).tolist()
    block.give = pyo.Param(
        block.buses, mutable=True, initialize=dict(zip(buses, give, strict=True))
    )
    block.reactive_output = pyo.Constraint(block.buses)
    for b in buses:
        output, wanted = sum(m.qg[g] for g in units[b]), block.wanted[b]
        block.reactive_output[b] = output - block.q_offset[b] - block.q_slope[b] * wanted == 0
        for law, part in laws[b]:
            add_to_right(law, part * block.give[b] * (output - wanted))


def add_to_right(equation: Any, term: Any) -> None:
    sides = equation.expr.args
    left, right = sides if len(sides) == 2 else (equation.body, equation.upper)
    # With ==, Python would swap the sides where the right one is of a subclass of the left's.
    equation.set_value(EqualityExpression((left, right + term)))


def voltage_laws(m: Any, grid: Grid) -> dict[int, list[tuple[Any, float]]]:
    """By bus, the equations that hold its voltage, each with its part in a change of that."""
    laws = {b: [(law, 1.0)] for b, law in m.voltage_control.items() if law.active}
    for b, angle in zip(m.slack_buses, grid.va[grid.kind == REF].tolist(), strict=True):
        if m.real_reference[b].active and m.imaginary_reference[b].active:
            laws[b] = [
                (m.real_reference[b], math.cos(angle)),
                (m.imaginary_reference[b], math.sin(angle)),
            ]
    return laws | shared_parts(m, grid) | {b: [(law, 1.0)] for b, law in _declared_laws(m).items()}


def _declared_laws(m: Any) -> dict[int, Any]:
    laws: dict[int, Any] = {}
    standard = dict(m.voltage_control.items())
    for law, b in suffix_entries(m, "regulates"):
        if getattr(law, "ctype", None) is not pyo.Constraint or not (law.active and law.equality):
            raise InputError(f"`regulates` marks {law}, which is no active equation. {DECLARE}")
        if not isinstance(b, int | float | np.number) or b not in m.held_buses:
            raise InputError(f"`regulates` gives {law} to {b!r}, which is no PV or slack bus.")
        other = laws.get(int(b), standard.get(b, law))
        if other is not law and other.active:
            raise InputError(f"Both {other} and {law} regulate bus {b}. Keep one of them.")
        laws[int(b)] = law
    return laws


def follows_share(m: Any, g: int) -> bool:
    """Whether a unit of an edited model still makes p_set + participation × imbalance."""
    if not m.recourse[g].active or m.pg[g].fixed:
        return False
    form = generate_standard_repn(m.recourse[g].body - m.recourse[g].upper, quadratic=False)
    weights: Counter[str] = Counter()
    for variable, weight in zip(form.linear_vars, form.linear_coefs, strict=True):
        weights["own" if variable is m.pg[g] else variable.parent_component().name] += weight
    found = weights["own"], -weights["imbalance"], -form.constant
    standard = np.allclose(found, (1, m.participation[g].value, m.p_set[g].value), 1e-12, 0)
    used = identify_variables(m.recourse[g].expr)
    plain = form.is_linear() and not any(v.parent_component() is m.xi for v in used)
    return bool(standard and plain and weights.keys() <= {"own", "imbalance", "slack"})


def _add_active_switches(m: Any, grid: Grid, units: list[int], islands: list[int]) -> None:
    block = m.switches_
    block.units = pyo.Set(initialize=units)
    block.change = pyo.Var(islands, initialize=0.0)
    block.p_offset = pyo.Param(block.units, mutable=True, initialize=0.0)
    block.p_slope = pyo.Param(block.units, mutable=True, initialize=0.0)
    block.whole_change = pyo.Constraint(islands)
    island = dict(zip(m.generators, grid.island[grid.gen_bus].tolist(), strict=True))
    # Where several slack buses hold their angles, power shifts among them, and sums to nothing.
    holders = zip(
        grid.gen.tolist(), grid.bus[grid.gen_bus].tolist(), grid.angle_holders, strict=True
    )
    shifted = {g: m.slack[b] for g, b, holds in holders if holds}
    slack = slack_buses(grid, distributed=True)[1]
    for i in islands:
        if shifts := [shift for g, shift in shifted.items() if island[g] == i]:
            block.whole_change[i] = sum(shifts) == 0
        else:
            block.whole_change[i] = m.slack[slack[i]] == block.change[i] - m.imbalance[i]
    for g in units:
        line = block.p_offset[g] + block.p_slope[g] * block.change[island[g]]
        m.recourse[g].set_value(m.pg[g] == line + shifted.get(g, 0))
