"""Pyomo constraints that are held as arrays until somebody looks at them.

A projected system has millions of products. Building them as Pyomo expressions, only to walk
them back into arrays, costs many times the solve. So each constraint builds its expression on
first use, and those that nobody has changed go to the solver straight from the arrays.
"""

import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import EqualityExpression

from spice_pyomo.algebra.terms import ParametricTerms
from spice_pyomo.support import Array


@dataclass(eq=False)
class EquationArrays:
    """Equations `row == 0` over Pyomo variables and parameters."""

    terms: ParametricTerms
    symbols: list[Any]
    parameters: list[Any]
    defines: Array  # per row: the symbol that stands alone on its left side, or 0
    row_function: Array  # the basis function that each row was projected on
    symbol_function: Array  # the basis function that each symbol multiplies
    least_squares: Any = None  # the objective expression that sums the squared residuals

    def __deepcopy__(self, memo: dict[Any, Any]) -> None:
        """A cloned model has its expressions built, and no use for the arrays."""

    @cached_property
    def _by_row(self) -> tuple[Array, Array]:
        row = self.terms.terms.row
        order = np.argsort(row, kind="stable")
        return order, np.searchsorted(row[order], np.arange(len(self.defines) + 1))

    def equation(self, row: int) -> Any:
        order, starts = self._by_row
        own = self.terms.select(order[starts[row] : starts[row + 1]])
        defined = self.defines[row]
        if not defined:
            return EqualityExpression((expression(own, self.symbols, self.parameters), 0))
        rest = own.select(own.terms.first != defined)
        right = expression(rest, self.symbols, self.parameters, sign=-1.0)
        return EqualityExpression((self.symbols[defined], right))


def expression(
    terms: ParametricTerms, symbols: list[Any], parameters: list[Any], sign: float = 1.0
) -> Any:
    """The sum of `terms` as a Pyomo expression."""
    t = terms.terms
    parts = []
    for part, x, y, (p, q) in zip(
        (sign * t.coefficient).tolist(),
        t.first.tolist(),
        t.second.tolist(),
        terms.factors.tolist(),
        strict=True,
    ):
        for number, objects in ((p, parameters), (q, parameters), (x, symbols), (y, symbols)):
            if number:
                part = part * objects[number]
        parts.append(part)
    return SumExpression(parts) if len(parts) > 1 else parts[0] if parts else 0.0


class DeferredConstraint(ConstraintData):
    """One row of an EquationArrays, to Pyomo an ordinary constraint."""

    __slots__ = ("arrays", "row")

    def __init__(self, component: Any, index: Any, arrays: EquationArrays, row: int) -> None:
        # As ConstraintData's, but the slot for the expression stays empty.
        self._component, self._active = weakref.ref(component), True  # type: ignore[misc]
        self._index = index  # type: ignore[misc]
        self.arrays: EquationArrays | None = arrays
        self.row = row

    def __getattr__(self, name: str) -> Any:
        # Python comes here only while the slot that holds the expression is empty.
        if name != "_expr" or self.arrays is None:
            raise AttributeError(name)
        self._expr: Any = self.arrays.equation(self.row)  # type: ignore[misc]
        return self._expr

    def set_value(self, expr: Any) -> None:
        super().set_value(expr)
        self.arrays = None
