"""Rewriting any expression as a quadratic one, with new variables that the model never sees.

    x y z  →  w z,  w = x y          x / y  →  w,  w y = x          √x  →  w,  w² = x

Whole powers and their halves follow from those. Whatever is left is a *call*, w = F(arguments),
whose arguments are its largest parts of degree two or less. So is a root that may well be zero,
where w² = x is singular. Parameters are arguments too, and so reach a call through the terms.
"""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr as logic
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from spice_pyomo.algebra.forms import OPERATIONS, Form
from spice_pyomo.algebra.walker import Unusable, body_of

_BEYOND, _HIGHEST_POWER = 3, 16
_NAMES = {
    nodes.SumExpression: "sum",
    nodes.ProductExpression: "prod",
    nodes.DivisionExpression: "division",
    nodes.PowExpression: "pow",
    nodes.NegationExpression: "neg",
    nodes.AbsExpression: "abs",
    nodes.MaxExpression: "max",
    nodes.MinExpression: "min",
    nodes.Expr_ifExpression: "if",
    relations.RangedExpression: "and",
    relations.EqualityExpression: "==",
    relations.NotEqualExpression: "!=",
    logic.NotExpression: "not",
    logic.AndExpression: "and",
    logic.OrExpression: "or",
    logic.XorExpression: "!=",
    logic.EquivalenceExpression: "==",
    logic.ImplicationExpression: "implies",
    logic.ExactlyExpression: "exactly",
    logic.AtMostExpression: "atmost",
    logic.AtLeastExpression: "atleast",
    logic.AllDifferentExpression: "different",
    logic.CountIfExpression: "count",
}


@dataclass(frozen=True, eq=False)
class Lift:
    """A new `variable` and its `equation`, made for the component called `owner`.

    A call has its `form`, with `arguments` and `constants`. A root has its square as argument.
    """

    variable: Any
    equation: Any
    owner: str
    form: Form | None = None
    arguments: tuple[Any, ...] = ()
    constants: tuple[float, ...] = ()


class Lifter:
    """`block` holds the new variables and equations, and `lifts` lists them, each after its
    parts."""

    def __init__(self, inputs: list[Any]) -> None:
        self.block = pyo.ConcreteModel(name="lifted_")
        self.block.part, self.block.part_of = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
        self.lifts: list[Lift] = []
        self._inputs, self._owner = set(map(id, inputs)), ""
        # By the `id` of an expression, which is kept beside its answer so that the id stays its
        # own.
        self._degrees: dict[int, tuple[Any, int]] = {}
        self._rewritten: dict[int, tuple[Any, Any]] = {}
        self._variables: dict[int, tuple[Any, Any]] = {}

    def rewrite(self, expression: Any, owner: str) -> Any:
        self._owner = owner
        return self._quadratic(expression)

    def _degree(self, e: Any) -> int:
        if e.__class__ in native_types:
            return 0
        if not e.is_expression_type():
            return int(id(e) in self._inputs or (e.is_variable_type() and not e.fixed))
        if id(e) not in self._degrees:
            name = _name(e)
            parts = [self._degree(part) for part in ([body_of(e)] if name == "named" else e.args)]
            degree = _BEYOND * any(parts)
            if name in ("sum", "neg", "named") or (name == "division" and not parts[1]):
                degree = max(parts, default=0)
            elif name == "prod":
                degree = sum(parts)
            elif name == "pow" and (power := _constant(e.args[1])) in (1, 2):
                degree = int(power or 0) * parts[0]
            self._degrees[id(e)] = e, min(degree, _BEYOND)
        return self._degrees[id(e)][1]

    def _quadratic(self, e: Any) -> Any:
        if self._degree(e) < _BEYOND:
            return e
        if id(e) not in self._rewritten:
            self._rewritten[id(e)] = e, self._lifted(e)
        return self._rewritten[id(e)][1]

    def _lifted(self, e: Any) -> Any:
        name = _name(e)
        power = _constant(e.args[1]) if name == "pow" else 0.5 if name == "sqrt" else None
        if name == "named":
            return self._quadratic(e.expr)
        if name == "sum":
            return nodes.SumExpression([self._quadratic(term) for term in e.args])
        if name == "neg":
            return -self._quadratic(e.args[0])
        if name == "prod":
            return self._product(*map(self._quadratic, e.args))
        if name == "division":
            return self._quotient(*map(self._quadratic, e.args))
        if power is not None and self._is_quadratic_power(e.args[0], power):
            return self._power(self._quadratic(e.args[0]), power)
        return self._call(e)

    def _is_quadratic_power(self, x: Any, power: float) -> bool:
        """Whether products, a quotient and a root that keeps away from zero make xᵖ."""
        if abs(power) > _HIGHEST_POWER or not (2 * power).is_integer():
            return False
        return power.is_integer() or (not self._has_kink(x) and starting_value(x) > 0)

    def _has_kink(self, e: Any) -> bool:
        if self._degree(e) < _BEYOND:
            return False
        return _name(e) in ("abs", "max", "min", "if") or any(map(self._has_kink, e.args))

    def _product(self, x: Any, y: Any) -> Any:
        if self._degree(x) and self._degree(y):
            x, y = self._linear(x), self._linear(y)
        return x * y

    def _quotient(self, x: Any, y: Any) -> Any:
        if not self._degree(y):
            return x / y
        y = self._linear(y)
        w = self._new(x / y)
        return self._record(w, w * y - x == 0)

    def _power(self, x: Any, power: float) -> Any:
        if power < 0:
            return self._quotient(1.0, self._power(x, -power))
        if power == 0.5:
            square = self._variable(x)
            w = self._new(pyo.sqrt(square))
            w.setlb(0.0)
            return self._record(w, w * w - square == 0, arguments=(square,))
        if power in (0, 1):
            return x if power else 1.0
        if power % 2 == 0:
            half = self._linear(self._power(x, power / 2))
            return half * half
        last = power % 1 or 1
        return self._product(self._power(x, power - last), self._power(x, last))

    def _linear(self, e: Any) -> Any:
        return e if self._degree(e) < 2 else self._variable(e)

    def _variable(self, e: Any) -> Any:
        """A free variable that equals a quadratic expression."""
        if e.is_variable_type() and not e.fixed and id(e) not in self._inputs:
            return e
        if id(e) not in self._variables:
            w = self._new(e)
            self._variables[id(e)] = e, self._record(w, relations.EqualityExpression((w, e)))
        return self._variables[id(e)][1]

    def _call(self, whole: Any) -> Any:
        arguments: list[Any] = []
        constants: list[float] = []
        steps: list[tuple[Any, ...]] = []
        known: dict[int, tuple[int, Any]] = {}

        def step(*operation: Any) -> int:
            steps.append(operation)
            return len(steps) - 1

        def part(e: Any, in_branch: bool) -> tuple[int, Any]:
            """The step that gives it, and its expression in the arguments."""
            if (number := _constant(e)) is not None:
                if math.isnan(number):
                    raise Unusable("a number that is NaN. Check its data")
                constants.append(number)
                return step("c", len(constants) - 1), number
            if e.is_named_expression_type():
                return part(e.expr, in_branch)
            if self._is_argument(e, in_branch):
                e = self._variable(e)
                if id(e) not in known:
                    arguments.append(e)
                    known[id(e)] = step("x", len(arguments) - 1), e
            elif id(e) not in known:
                known[id(e)] = operation(e, in_branch)
            return known[id(e)]

        def operation(e: Any, in_branch: bool) -> tuple[int, Any]:
            if (name := _name(e)) not in OPERATIONS:
                raise Unusable(
                    f"the term {str(e)[:80]}, which has no derivative to solve with. Use Pyomo's "
                    "own smooth functions, abs and Expr_if"
                )
            parts = [part(operand, in_branch or name == "if") for operand in e.args]
            numbers, operands = zip(*parts, strict=True)
            if isinstance(e, relations.RangedExpression):
                numbers = tuple(step(_less(e.strict[i]), *numbers[i : i + 2]) for i in (0, 1))
            if isinstance(e, nodes.SumExpression):  # a LinearExpression takes only some operands
                return step(name, *numbers), nodes.SumExpression(list(operands))
            return step(name, *numbers), e.create_node_with_local_data(operands)

        expression = operation(whole, False)[1]
        w = self._new(expression)
        return self._record(w, w == expression, tuple(steps), tuple(arguments), tuple(constants))

    def _is_argument(self, e: Any, in_branch: bool) -> bool:
        """An argument always needs a value, which x / p in a branch of an Expr_if may lack."""
        if not e.is_expression_type():
            return True
        if self._degree(e) == _BEYOND or not e.is_numeric_type():
            return False
        return not (in_branch and _may_be_undefined(e))

    def _new(self, start: Any) -> Any:
        variable = self.block.part[len(self.block.part)]
        variable.set_value(starting_value(start), skip_validation=True)
        return variable

    def _record(self, variable: Any, relation: Any, *call: Any, **root: Any) -> Any:
        index = self._owner, len(self.lifts)
        self.block.part_of[index] = relation
        self.lifts.append(Lift(variable, self.block.part_of[index], self._owner, *call, **root))
        return variable


def value_or_nan(e: Any) -> float:
    """Pyomo's value, or NaN. The branch of an Expr_if that is not taken need not have one."""
    try:
        return float(pyo.value(e, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        pass
    try:
        return float(_lazy_value(e))
    except (TypeError, ValueError, ArithmeticError):
        return math.nan


def _lazy_value(e: Any) -> Any:
    if e.__class__ in native_types or not e.is_expression_type():
        if (number := pyo.value(e, exception=False)) is None:
            raise ValueError
        return number
    if isinstance(e, nodes.Expr_ifExpression):
        return _lazy_value(e.args[1 if _lazy_value(e.args[0]) else 2])
    return e._apply_operation([_lazy_value(operand) for operand in e.args])  # noqa: SLF001


def starting_value(expression: Any) -> float:
    """Its value, or 1 where it has none, which suits roots and divisors."""
    number = value_or_nan(expression)
    return number if math.isfinite(number) else 1.0


def _may_be_undefined(e: Any) -> bool:
    """Whether it is more than a polynomial, in operations that a form can hold."""
    if e.__class__ in native_types or not e.is_expression_type():
        return False
    name = _name(e)
    if name in ("sum", "neg", "prod", "named") or (name == "pow" and _constant(e.args[1]) == 2):
        return any(map(_may_be_undefined, e.args))
    return name in OPERATIONS


def _constant(e: Any) -> float | None:
    return float(pyo.value(e)) if e.__class__ in native_types or e.is_constant() else None


def _name(e: Any) -> str:
    if e.is_named_expression_type():
        return "named"
    if isinstance(e, relations.InequalityExpression):
        return _less(e.strict)
    for kind, name in _NAMES.items():
        if isinstance(e, kind):
            return name
    return str(e.getname()) if isinstance(e, nodes.UnaryFunctionExpression) else ""


def _less(strict: bool) -> str:
    return "<" if strict else "<="
