"""Refusing the Pyomo content that equations cannot stand for, which would else be ignored."""

import math
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from spice_pyomo.errors import InputError

_READ = {pyo.Block, pyo.Constraint, pyo.Objective}
# These ask nothing of a solution unless a constraint uses them.
_PASSIVE = {"Var", "Param", "Expression", "Set", "RangeSet", "SetOf", "Suffix", "BooleanVar"}
_PASSIVE |= {"Port", "ExternalFunction", "BuildAction", "BuildCheck"}
# By the name of the type, so that Pyomo's extensions need not be imported.
_TRANSFORMATIONS = {
    "Arc": "network.expand_arcs",
    "Complementarity": "mpec.simple_nonlinear",
    "LogicalConstraint": "core.logical_to_linear",
    **dict.fromkeys(("Disjunct", "Disjunction"), "gdp.fix_disjuncts"),
    **dict.fromkeys(("ContinuousSet", "DerivativeVar", "Integral"), "dae.finite_difference"),
}


def require_known_components(model: Any) -> None:
    if not isinstance(model, BlockData) or isinstance(model.model(), pyo.AbstractModel):
        raise InputError(
            "The model must be a Pyomo ConcreteModel, or an AbstractModel's create_instance()."
        )
    for block in model.block_data_objects(active=True):
        if hasattr(block.component("c"), "_complementarity"):  # mpec.nl's note to the NL writer
            raise _unknown(block, "Complementarity")
        for ctype in block.collect_ctypes(descend_into=False) - _READ:
            kind = ctype.__name__
            if kind in _PASSIVE:
                continue
            for component in block.component_objects(ctype, active=True, descend_into=False):
                if kind == "ContinuousSet" and component.get_discretization_info():
                    continue
                for item in component.values() if component.is_indexed() else [component]:
                    if getattr(item, "active", True):
                        raise _unknown(item if hasattr(item, "name") else component, kind)


def _unknown(item: Any, kind: str) -> InputError:
    remedy = "Write it as constraints on continuous variables"
    if kind in _TRANSFORMATIONS:
        remedy = f"Apply a transformation such as {_TRANSFORMATIONS[kind]}"
    return InputError(
        f"{item.name} is an active {kind}, and only algebraic constraints can be used. "
        f"{remedy}, or take it out of the model."
    )


def sole_objective(model: Any) -> Any:
    """The active objective, or None."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise InputError(f"The model has several active objectives ({names}). Keep one active.")
    return objectives[0] if objectives else None


def require_usable_variables(model: Any, given: list[Any], unknowns: list[Any]) -> None:
    """All belong to the model, if only on a deactivated block, and no free one is discrete."""
    root = model.model()
    for variable in {id(v.parent_component()): v for v in given + unknowns}.values():
        if variable.parent_component() is None or variable.model() is not root:
            raise InputError(
                f"{variable.name} belongs to another model, or was deleted from this one. "
                "Write the constraints and the objective with this model's own variables."
            )
    for variable in {id(v.domain): v for v in unknowns if not v.fixed}.values():
        if not (variable.is_numeric_type() and variable.is_continuous()):
            remedy = "relax its domain" if variable.is_numeric_type() else "use a condition"
            raise InputError(f"{variable.name} is discrete. Fix it, or {remedy}.")
    for variable in unknowns:
        if variable.fixed and (variable.value is None or not math.isfinite(variable.value)):
            raise InputError(f"{variable.name} has no finite value. Give it one before solving.")
