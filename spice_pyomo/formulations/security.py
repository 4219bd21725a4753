"""The block `security_` of an OPF: rows that stand for limits after outages.

A row holds a linear form in the intact grid's variables within its `room`. A flow has one form for
P and one for Q, inside a circle. All rows of an outage may `give` way together, at a penalty.
"""

from collections.abc import Iterable
from typing import Any

import pyomo.core as pyo

from spice_pyomo.formulations.description import describe
from spice_pyomo.formulations.flows import end_power
from spice_pyomo.network import Grid


def declare_security(m: Any, objective: Any) -> None:
    m.security_ = block = pyo.Block()
    describe(m, security=True)
    block.flow, block.form = (pyo.Var(pyo.Any, dense=False) for _ in range(2))
    block.give = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0.0)
    block.room = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals)
    block.flow_definition, block.form_definition, block.row = (
        pyo.Constraint(pyo.Any) for _ in range(3)
    )
    block.penalty = pyo.Expression(initialize=0.0)
    objective.expr = objective.expr + int(objective.sense) * block.penalty


def set_penalty(m: Any, outages: Iterable[int], price: float) -> None:
    m.security_.penalty.expr = sum(price * m.security_.give[outage] for outage in outages)


def power_variable(m: Any, grid: Grid, name: str, position: int) -> Any:
    """That of a unit, a plant or a flow such as "p_from". A flow's is added on first use."""
    if name in ("pg", "qg", "participation"):
        return m.component(name)[int(grid.gen[position])]
    if name.endswith("_share"):
        return m.plants_.share[m.plants_.names.at(position + 1)]
    block, (part, end) = m.security_, name.split("_")
    if (name, position) not in block.flow_definition:
        power = end_power(m, grid, position, end)["pq".index(part)]
        _define(block.flow[name, position], power, block.flow_definition, (name, position))
    return block.flow[name, position]


def add_row(
    m: Any, number: int, outage: int, forms: list[Any], room: float, weight: float
) -> list[Any]:
    """Giving way counts `weight` times. Returns the variables that the forms define."""
    block = m.security_
    variables = [block.form[number, i] for i in range(len(forms))]
    for i, (variable, form) in enumerate(zip(variables, forms, strict=True)):
        _define(variable, form, block.form_definition, (number, i))
    block.room[number] = room
    given = block.room[number] + block.give[outage] / weight
    if len(variables) == 1:
        block.row[number] = variables[0] - given <= 0
    else:  # scaled so that its multiplier is about the price of the radius
        block.row[number] = (sum(part * part for part in variables) - given * given) / (
            2 * room
        ) <= 0
    return variables


def remove_row(m: Any, number: int) -> None:
    block = m.security_
    del block.row[number]
    for index in {(number, 0), (number, 1)}.intersection(block.form_definition):
        del block.form_definition[index]


def _define(variable: Any, expression: Any, equations: Any, index: Any) -> None:
    variable.value = pyo.value(expression)
    equations[index] = variable == expression
