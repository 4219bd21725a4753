"""Expanding Pyomo expressions into terms of degree two at most.

Pyomo's own walkers fold mutable parameters into numbers. This one keeps them as factors, so that
a model is read once and serves every operating point.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types, value
from pyomo.core.expr import numeric_expr as nodes

from spice_pyomo.algebra.terms import ParametricTerms, Terms

# Coefficient, two symbols and two parameters; 0 stands for an absent factor.
Monomial = tuple[float, int, int, int, int]
_SUMS = {nodes.SumExpression, nodes.LinearExpression, nodes.NPV_SumExpression}
_PRODUCTS = {nodes.ProductExpression, nodes.MonomialTermExpression, nodes.NPV_ProductExpression}
_NEGATIONS = {nodes.NegationExpression, nodes.NPV_NegationExpression}


class NotQuadratic(Exception):
    """The expression holds a term that is no polynomial of degree two or less."""


class Unusable(Exception):
    """The expression cannot be solved with. The message says what it holds, and the remedy."""


def body_of(named: Any) -> Any:
    if named.expr is None:
        raise Unusable(f"the Expression {named.name}, which is empty. Give it an expression")
    return named.expr


class Walker:
    """Numbers the symbols and parameters of the expressions that it is shown.

    Symbols are the free variables and the `inputs`. Parameters are all else that can change:
    fixed variables, mutable Params and functions of those.
    """

    def __init__(self, inputs: Iterable[Any]) -> None:
        self.symbols: list[Any] = [None, *inputs]
        self.parameters: list[Any] = [1.0]
        # By object identity: a symbol's number, or minus a parameter's.
        self._known = {id(symbol): i for i, symbol in enumerate(self.symbols) if i}
        self.indirect = 0  # counts what can change, or was rewritten, inside an expression
        self._monomials: list[Monomial] = []
        self._rows: list[int] = []
        self._ends: list[int] = []

    def add(self, row: int, expression: Any, sign: float = 1.0) -> None:
        """Add `sign * expression` to a row."""
        try:
            self._walk(expression, self._monomials, sign, 0, 0, 0, 0)
        except NotQuadratic:
            del self._monomials[self._ends[-1] if self._ends else 0 :]
            raise
        self._rows.append(row)
        self._ends.append(len(self._monomials))

    def terms(self) -> ParametricTerms:
        table = np.fromiter(chain.from_iterable(self._monomials), float).reshape(-1, 5)
        index = table[:, 1:].astype(np.int32)
        row = np.repeat(np.array(self._rows, np.int32), np.diff([0, *self._ends]).astype(int))
        terms = Terms(row, index[:, 0], index[:, 1], table[:, 0])
        return ParametricTerms(terms, index[:, 2:]).select(table[:, 0] != 0)

    def symbol(self, variable: Any) -> int:
        """A variable's number as a symbol, or 0 if it is a parameter."""
        return max(self._known.get(id(variable), 0), 0)

    def as_symbol(self, variable: Any) -> int:
        """Number a variable as a symbol, even while it is fixed."""
        number = self._known.get(id(variable), 0)
        if number <= 0:
            number = self._known[id(variable)] = len(self.symbols)
            self.symbols.append(variable)
        return number

    def as_symbols(self, variables: list[Any]) -> Sequence[int]:
        """`as_symbol` of distinct variables, at once if none has been met."""
        if not self._known.keys().isdisjoint(keys := list(map(id, variables))):
            return list(map(self.as_symbol, variables))
        numbers = range(len(self.symbols), len(self.symbols) + len(keys))
        self._known.update(zip(keys, numbers, strict=True))
        self.symbols += variables
        return numbers

    def new_parameter(self, expression: Any) -> int:
        self.parameters.append(expression)
        return len(self.parameters) - 1

    def as_parameter(self, expression: Any) -> int:
        if (number := self._known.get(id(expression), 0)) > 0:  # fixed, and yet a symbol
            return self.new_parameter(expression)
        return -self._known.setdefault(id(expression), number or -self.new_parameter(expression))

    def _walk(self, e: Any, out: list[Monomial], c: float, x: int, y: int, p: int, q: int) -> None:
        """Append the monomials of `c * z[x] * z[y] * θ[p] * θ[q] * e` to `out`."""
        kind = e.__class__
        if kind in _PRODUCTS:
            left, right = e.args
            if left.__class__ in native_numeric_types:
                self._walk(right, out, c * left, x, y, p, q)
            else:
                self._multiply(left, right, out, (c, x, y, p, q))
        elif kind in _SUMS:
            for term in e.args:
                self._walk(term, out, c, x, y, p, q)
        elif kind in native_numeric_types:
            out.append((c * e, x, y, p, q))
        elif (number := self._known.get(id(e)) or self._classify(e)) > 0:
            if y:
                raise NotQuadratic
            out.append((c, x, number, p, q) if x else (c, number, 0, p, q))
        elif number < 0:
            if q:
                p, q = self.new_parameter(self.parameters[p] * self.parameters[q]), 0
            out.append((c, x, y, p, -number) if p else (c, x, y, -number, 0))
        else:
            self._walk_rare(e, out, (c, x, y, p, q))

    def _multiply(self, left: Any, right: Any, out: list[Monomial], by: Monomial) -> None:
        partial: list[Monomial] = []
        self._walk(left, partial, *by)
        for monomial in partial:
            self._walk(right, out, *monomial)

    def _walk_rare(self, e: Any, out: list[Monomial], by: Monomial) -> None:
        if e.__class__ in _NEGATIONS:
            self._walk(e.args[0], out, -by[0], *by[1:])
        elif not e.is_expression_type():  # a constant or a unit
            self._walk(float(value(e)), out, *by)
        elif e.is_named_expression_type():
            self.indirect += 1
            self._walk(body_of(e), out, *by)
        elif isinstance(e, nodes.PowExpression) and _is_number(e.args[1], 2):
            self._multiply(e.args[0], e.args[0], out, by)
        elif not self.holds_symbol(e):
            self._known[id(e)] = -self.new_parameter(e)
            self._walk(e, out, *by)
        elif isinstance(e, nodes.DivisionExpression) and not self.holds_symbol(e.args[1]):
            self._multiply(1 / e.args[1], e.args[0], out, by)
        elif isinstance(e, nodes.PowExpression) and _is_number(e.args[1], 1):
            self._walk(e.args[0], out, *by)
        else:
            raise NotQuadratic

    def _classify(self, e: Any) -> int:
        if e.is_variable_type() and not e.fixed:
            return self.as_symbol(e)
        if e.is_variable_type() or e.is_parameter_type():
            self._known[id(e)] = -self.new_parameter(e)
            return self._known[id(e)]
        return 0

    def holds_symbol(self, e: Any) -> bool:
        if e.__class__ in native_types:
            return False
        if e.is_expression_type():
            return any(self.holds_symbol(argument) for argument in e.args)
        return (self._known.get(id(e)) or self._classify(e)) > 0


def _is_number(e: Any, number: int) -> bool:
    return (e.__class__ in native_numeric_types or e.is_constant()) and value(e) == number
