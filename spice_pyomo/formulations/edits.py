"""What an edited model may bring besides equations: inequalities, an objective, and decisions."""

from contextlib import suppress
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import InvalidConstraintError
from pyomo.core.expr.numvalue import is_potentially_variable

from spice_pyomo.algebra import sole_objective, starting_value, suffix_entries
from spice_pyomo.errors import InputError
from spice_pyomo.formulations.components import SET_POINTS
from spice_pyomo.formulations.description import Objective, describe


def has_limits_or_objective(m: Any) -> bool:
    constraints = m.component_data_objects(pyo.Constraint, active=True)
    objectives = list(m.component_data_objects(pyo.Objective, active=True))
    return bool(objectives) or not all(constraint.equality for constraint in constraints)


def as_variables(m: Any) -> Any:
    """Turn each inequality into a bounded variable of the same name, and the objective into a plain
    one, which the description then names. So they are reported and held as any other is."""
    if (goal := sole_objective(m)) is not None:
        index, sense = goal.index(), goal.sense
        variable = _replace(goal.parent_component(), {index: (None, goal.expr, None)})
        describe(m, objective=Objective(variable.name, index, sense))
    for component in list(m.component_objects(pyo.Constraint, active=True)):
        with suppress(InvalidConstraintError):  # compiling says what is wrong with it
            entries = {i: c for i, c in component.items() if c.active and not c.equality}
            if entries:
                _replace(component, {i: c.to_bounded_expression() for i, c in entries.items()})
    return m


def _replace(component: Any, entries: dict[Any, tuple[Any, Any, Any]]) -> Any:
    block, name = component.parent_block(), component.local_name
    for index, (lower, _, upper) in entries.items():
        if is_potentially_variable(lower) or is_potentially_variable(upper):
            raise InputError(
                f"{component[index].name} has a variable at an end of its range. Write it as two "
                "one-sided constraints."
            )
        component[index].deactivate()
    if any(entry.active for entry in component.values()):  # equations stay under that name
        name += "_value"
    else:
        block.del_component(component)
    indices = [] if None in entries else [pyo.Set(initialize=list(entries), dimen=None)]
    variable = pyo.Var(*indices)
    block.add_component(name, variable)
    equations = pyo.Constraint(pyo.Any)
    block.add_component(f"{name}_definition_", equations)
    for i, (index, (lower, body, upper)) in enumerate(entries.items()):
        variable[index].set_value(starting_value(body))
        variable[index].bounds = lower, upper
        equations[i] = variable[index] == body
    return variable


def decisions(m: Any) -> list[Any]:
    """The variables that every optimiser frees. Participation factors have no nominal effect."""
    if not isinstance(m.component("set_points"), pyo.Suffix):
        return [v for name in SET_POINTS[:3] for v in m.component(name).values()]
    chosen = [item for item, free in suffix_entries(m, "set_points") if free]
    for item in chosen:
        if getattr(item, "ctype", None) is not pyo.Var:
            raise InputError(f"`set_points` marks {item}, which is no Var. Make it a fixed Var.")
    return [item for item in chosen if item.parent_component() is not m.participation]


def factor_marks(m: Any) -> dict[int, bool]:
    """By generator, what `set_points` says of its participation factor, if anything."""
    marks = {id(item): bool(free) for item, free in suffix_entries(m, "set_points")}
    return {g: marks[id(factor)] for g, factor in m.participation.items() if id(factor) in marks}


def own_decisions(m: Any) -> list[Any]:
    """Those that an edit has added."""
    return [v for v in decisions(m) if v.parent_component().name not in SET_POINTS]


def set_point_names(m: Any) -> list[str]:
    return list(
        dict.fromkeys([*SET_POINTS, *(v.parent_component().name for v in own_decisions(m))])
    )
