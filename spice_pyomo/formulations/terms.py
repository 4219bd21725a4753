"""What the terms of a user's expression depend on, seen through the variables that they added."""

from collections.abc import Container, Iterable, Iterator
from functools import cached_property
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import (
    MonomialTermExpression,
    NegationExpression,
    SumExpression,
    identify_variables,
    replace_expressions,
)

from spice_pyomo.formulations.components import EQUATIONS, VARIABLES
from spice_pyomo.formulations.edits import decisions

# What an expression may hold: an input, a free variable, a free variable that the user added.
# A product p_slope × xi stands as the `id` of its slope.
INPUT, STATE, ADDED = "input", "state", "added"


def terms(node: Any) -> Iterator[Any]:
    if isinstance(node, NegationExpression):
        yield from (-term for term in terms(node.arg(0)))
    elif isinstance(node, SumExpression) or (_is_branch(node) and node.is_named_expression_type()):
        for part in node.args:
            yield from terms(part)
    else:
        yield node


def products(node: Any, slopes: Container[int]) -> Iterator[tuple[Any, int]]:
    """The products of one of these `slopes` and a variable, outside any named expression."""
    if _is_branch(node) and not node.is_named_expression_type():
        if isinstance(node, MonomialTermExpression) and id(node.arg(0)) in slopes:
            yield node, id(node.arg(0))
        for part in node.args:
            yield from products(part, slopes)


def _is_branch(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


class Reader:
    def __init__(self, m: Any, skipped: Iterable[Any] = ()) -> None:
        self._model, self._skipped = m, set(map(id, skipped))
        self.inputs, self.slopes = set(map(id, m.xi.values())), set(map(id, m.p_slope.values()))
        self._decisions = set(map(id, decisions(m)))

    def contents(self, node: Any) -> set[Any]:
        if id(node) in self._skipped:
            return set()
        if _is_branch(node):
            ids = set(map(id, node.args))
            if len(ids) == 2 and ids & self.inputs and ids & self.slopes:
                return ids & self.slopes
            return set().union(*map(self.contents, node.args))
        if id(node) in self.inputs:
            return {INPUT}
        if getattr(node, "ctype", None) is not pyo.Var or node.fixed or id(node) in self._decisions:
            return set()
        return {STATE} if node.parent_component().name in VARIABLES else {STATE, ADDED}

    def written_out(self, node: Any) -> Any:
        """With each added variable replaced, if an equation has it as a term of its own."""
        if ADDED not in self.contents(node):
            return node
        return replace_expressions(node, self._definitions, remove_named_expressions=False)

    def tied_to(self, node: Any) -> set[Any]:
        """The contents of the user's equations that settle the added variables in `node`."""

        def added(expression: Any) -> set[int]:
            return {id(v) for v in identify_variables(expression) if ADDED in self.contents(v)}

        found: set[Any] = set()
        reached = added(node)
        left = self._equations if reached else []
        while tied := [e for e in left if reached & added(e)]:
            left = [e for e in left if not reached & added(e)]
            found |= set().union(*map(self.contents, tied))
            reached |= set().union(*map(added, tied))
        return found

    @cached_property
    def _equations(self) -> list[Any]:
        """The user's own, each as an expression that is zero."""
        return [
            equation.body - equation.upper
            for equation in self._model.component_data_objects(pyo.Constraint, active=True)
            if equation.equality and equation.parent_component().name not in EQUATIONS
        ]

    @cached_property
    def _definitions(self) -> dict[int, Any]:
        pairs = [pair for equation in self._equations for pair in self._solved(equation)]
        known: dict[int, Any] = {}
        for barred in (STATE, ADDED):  # a definition that is free of the state comes first
            while ready := {
                id(variable): whole
                for variable, value in pairs
                if id(variable) not in known
                and barred not in self.contents(whole := replace_expressions(value, known))
            }:
                known |= ready
        return known

    def _solved(self, equation: Any) -> Iterator[tuple[Any, Any]]:
        parts = list(terms(equation))
        for i, term in enumerate(parts):
            weight, variable = term.args if isinstance(term, MonomialTermExpression) else (1, term)
            if not _is_branch(variable) and ADDED in self.contents(variable) and pyo.value(weight):
                yield variable, sum(-other / weight for other in parts[:i] + parts[i + 1 :])
