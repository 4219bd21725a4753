"""Rewriting any expression as a quadratic one, with new variables that the model never sees.

    x y z  →  w z,  w = x y          x / y  →  w,  w y = x          √x  →  w,  w² = x

Whole powers and their halves follow from those. Whatever is left is a *call*, w = F(arguments),
whose arguments are its largest parts of degree two or less.
"""

from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from spice_pyomo.algebra.forms import SMOOTH, Form
from spice_pyomo.algebra.walker import NotQuadratic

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
    relations.EqualityExpression: "==",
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
            parts, name = [self._degree(argument) for argument in e.args], _name(e)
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
        if power is not None and (2 * power).is_integer() and abs(power) <= _HIGHEST_POWER:
            return self._power(self._quadratic(e.args[0]), power)
        return self._call(e)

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

        def parts(e: Any) -> tuple[Form, Any]:
            """Its form, and the expression in the arguments."""
            if (number := _constant(e)) is not None:
                constants.append(number)
                return ("c", len(constants) - 1), number
            if (
                not e.is_expression_type(relations.ExpressionType.RELATIONAL)
                and self._degree(e) < _BEYOND
            ):
                variable = self._variable(e)
                if not any(variable is known for known in arguments):
                    arguments.append(variable)
                return ("x", [id(known) for known in arguments].index(id(variable))), variable
            if _name(e) == "named":
                return parts(e.expr)
            forms, operands = zip(*map(parts, e.args), strict=True)
            node = (
                nodes.SumExpression(list(operands))
                if _name(e) == "sum"
                else e.create_node_with_local_data(operands)
            )
            return _form(e, forms), node

        form, expression = parts(whole)
        w = self._new(expression)
        return self._record(w, w == expression, form, tuple(arguments), tuple(constants))

    def _new(self, start: Any) -> Any:
        variable = self.block.part[len(self.block.part)]
        variable.set_value(starting_value(start), skip_validation=True)
        return variable

    def _record(self, variable: Any, relation: Any, *call: Any, **root: Any) -> Any:
        index = self._owner, len(self.lifts)
        self.block.part_of[index] = relation
        self.lifts.append(Lift(variable, self.block.part_of[index], self._owner, *call, **root))
        return variable


def starting_value(expression: Any) -> float:
    """Its value, or 1 where it has none, which suits roots and divisors."""
    try:
        number = float(pyo.value(expression, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        return 1.0
    return number if abs(number) < float("inf") else 1.0


def _constant(e: Any) -> float | None:
    return float(pyo.value(e)) if e.__class__ in native_types or e.is_constant() else None


def _name(e: Any) -> str:
    if e.is_named_expression_type():
        return "named"
    for kind, name in _NAMES.items():
        if isinstance(e, kind):
            return name
    return str(e.getname()) if isinstance(e, nodes.UnaryFunctionExpression) else ""


def _form(e: Any, operands: tuple[Form, ...]) -> Form:
    if isinstance(e, relations.InequalityExpression):
        return ("<" if e.strict else "<=", *operands)
    if isinstance(e, relations.RangedExpression):
        sides = zip(e.strict, (operands[:2], operands[1:]), strict=True)
        return ("and", *(("<" if strict else "<=", *pair) for strict, pair in sides))
    if _name(e) not in (*SMOOTH, *_NAMES.values()):
        raise NotQuadratic(f"the term {str(e)[:80]}")
    return (_name(e), *operands)
