"""The projection of calls w = F(arguments), as ordinary Pyomo expressions."""

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import replace_expressions

from spice_pyomo.algebra import Compiled
from spice_pyomo.chaos import Basis, projector
from spice_pyomo.support import Array


def add_calls(
    block: Any,
    compiled: Compiled,
    basis: Basis,
    sizes: Array,
    coefficients: Callable[[int], list[Any]],
) -> None:
    """`at_point[i, q]` is call i at point q, and `projected[i, k]` says wₖ = Σ weight ×
    at_point."""
    at_points, weights = projector(basis)
    number = compiled.numbers()
    block.at_point, block.projected = pyo.Expression(pyo.Any), pyo.Constraint(pyo.Any)

    def value(variable: Any, functions: Array) -> Any:
        symbol = number[id(variable)]
        return _combination(sizes[symbol] * functions, coefficients(symbol))

    for i, lift in enumerate(compiled.lifts):
        if lift.form is None:
            continue
        target = number[id(lift.variable)]
        own = coefficients(target)
        points = range(at_points.shape[1] if len(own) > 1 else 1)
        for q in points:
            given = {id(v): value(v, at_points[:, q]) for v in lift.arguments}
            block.at_point[i, q] = replace_expressions(lift.equation.expr.args[1], given)
        values = [block.at_point[i, q] for q in points]
        for k, coefficient in enumerate(own):
            shares = weights[:, k] if len(own) > 1 else at_points[0]
            block.projected[i, k] = coefficient == _combination(shares / sizes[target], values)


def _combination(weights: Array, items: list[Any]) -> Any:
    return SumExpression(
        [weight * item for weight, item in zip(weights.tolist(), items, strict=False)]
    )
