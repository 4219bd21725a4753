"""The shape of a function, apart from its arguments and constants, and its derivatives.

A form is a tuple of steps, the last of which gives the result. ("x", i) is argument i, ("c", i)
constant i, and otherwise an operation's name comes before the numbers of the steps that it takes.
Equations that differ only in their numbers share one form.

Derivatives follow by the chain rule, step by step. At a kink they are those of the side that gives
the value, and one that does not exist, as of √x at 0 or of xʸ in y at x < 0, counts as zero.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from spice_pyomo.support import Array

Form = tuple[tuple[Any, ...], ...]
Rule = Callable[..., Any]


class _Smooth(NamedTuple):
    """`slopes` and `curvatures` take the result f and then the operands. They give one derivative
    per operand, and one per pair i ≤ j."""

    value: Rule
    slopes: Rule
    curvatures: Rule


def _unary(value: Rule, slope: Rule, curvature: Rule) -> _Smooth:
    return _Smooth(value, lambda f, x: [slope(f, x)], lambda f, x: [curvature(f, x)])


_SMOOTH = {
    "sum": _Smooth(lambda *xs: sum(xs), lambda f, *xs: [1.0] * len(xs), lambda f, *xs: []),
    "neg": _Smooth(np.negative, lambda f, x: [-1.0], lambda f, x: []),
    "abs": _Smooth(np.abs, lambda f, x: [np.where(x < 0, -1.0, 1.0)], lambda f, x: []),
    "prod": _Smooth(np.multiply, lambda f, x, y: [y, x], lambda f, x, y: [0.0, 1.0, 0.0]),
    "division": _Smooth(
        np.divide, lambda f, x, y: [1 / y, -f / y], lambda f, x, y: [0.0, -1 / y**2, 2 * f / y**2]
    ),
    "pow": _Smooth(
        np.power,
        lambda f, x, y: [y * x ** (y - 1), f * np.log(x)],
        lambda f, x, y: [
            y * (y - 1) * x ** (y - 2),
            x ** (y - 1) * (1 + y * np.log(x)),
            f * np.log(x) ** 2,
        ],
    ),
    "exp": _unary(np.exp, lambda f, x: f, lambda f, x: f),
    "log": _unary(np.log, lambda f, x: 1 / x, lambda f, x: -1 / x**2),
    "log10": _unary(np.log10, lambda f, x: 1 / x / np.log(10), lambda f, x: -1 / x**2 / np.log(10)),
    "sqrt": _unary(np.sqrt, lambda f, x: 0.5 / f, lambda f, x: -0.25 / f**3),
    "sin": _unary(np.sin, lambda f, x: np.cos(x), lambda f, x: -f),
    "cos": _unary(np.cos, lambda f, x: -np.sin(x), lambda f, x: -f),
    "tan": _unary(np.tan, lambda f, x: 1 + f**2, lambda f, x: 2 * f * (1 + f**2)),
    "asin": _unary(np.arcsin, lambda f, x: 1 / np.cos(f), lambda f, x: x / np.cos(f) ** 3),
    "acos": _unary(np.arccos, lambda f, x: -1 / np.sin(f), lambda f, x: -x / np.sin(f) ** 3),
    "atan": _unary(np.arctan, lambda f, x: 1 / (1 + x**2), lambda f, x: -2 * x / (1 + x**2) ** 2),
    "sinh": _unary(np.sinh, lambda f, x: np.cosh(x), lambda f, x: f),
    "cosh": _unary(np.cosh, lambda f, x: np.sinh(x), lambda f, x: f),
    "tanh": _unary(np.tanh, lambda f, x: 1 - f**2, lambda f, x: -2 * f * (1 - f**2)),
    "asinh": _unary(np.arcsinh, lambda f, x: 1 / np.cosh(f), lambda f, x: -x / np.cosh(f) ** 3),
    "acosh": _unary(np.arccosh, lambda f, x: 1 / np.sinh(f), lambda f, x: -x / np.sinh(f) ** 3),
    "atanh": _unary(np.arctanh, lambda f, x: 1 / (1 - x**2), lambda f, x: 2 * x / (1 - x**2) ** 2),
}
# These take their operands stacked in one array, x. A choice gives the position of the operand
# that is its result; where that depends on an undefined one, it picks that one.
_CHOICES: dict[str, Rule] = {
    "max": lambda x: x.argmax(axis=0),
    "min": lambda x: x.argmin(axis=0),
    "if": lambda x: np.where(np.isnan(x[0]), 0, np.where(x[0], 1, 2)),
}
_CONDITIONS: dict[str, Rule] = {
    "<": lambda x: x[0] < x[1],
    "<=": lambda x: x[0] <= x[1],
    "==": lambda x: x[0] == x[1],
    "!=": lambda x: x[0] != x[1],
    "not": lambda x: x[0] == 0,
    "and": lambda x: x.all(axis=0),
    "or": lambda x: x.any(axis=0),
    "implies": lambda x: (x[0] == 0) | (x[1] != 0),
    "count": lambda x: x.sum(axis=0),
    "exactly": lambda x: x[1:].sum(axis=0) == x[0],
    "atmost": lambda x: x[1:].sum(axis=0) <= x[0],
    "atleast": lambda x: x[1:].sum(axis=0) >= x[0],
    "different": lambda x: np.diff(np.sort(x, axis=0), axis=0).all(axis=0),
}
OPERATIONS = {*_SMOOTH, *_CHOICES, *_CONDITIONS}


class _Result(NamedTuple):
    """A step's value, and those of its derivatives that are not always zero. Their keys are the
    arguments: (i,) for a slope, and (i, j) with i ≤ j for a curvature."""

    value: Array
    derivatives: dict[tuple[int, ...], Any]


@np.errstate(all="ignore")
def form_derivatives(form: Form, order: int, arguments: Array, constants: Array) -> list[Any]:
    """By `order`: the value, the slopes, or the second derivatives of the pairs i ≤ j."""
    results: list[_Result] = []
    for name, *numbers in form:
        if name == "x":
            results.append(_Result(arguments[numbers[0]], {(*numbers,): 1.0} if order else {}))
        elif name == "c":
            results.append(_Result(constants[numbers[0]], {}))
        elif name in _SMOOTH:
            results.append(_chained(_SMOOTH[name], [results[i] for i in numbers], order))
        else:
            results.append(_decided(name, [results[i] for i in numbers]))
    if not order:
        return [results[-1].value]
    keys = combinations_with_replacement(range(len(arguments)), order)
    return [results[-1].derivatives.get(key, 0.0) for key in keys]


def _chained(rule: _Smooth, operands: Sequence[_Result], order: int) -> _Result:
    """f(u)ᵢ = Σₐ fₐ uₐᵢ, and f(u)ᵢⱼ = Σₐ fₐ uₐᵢⱼ + Σₐ Σ_b f_ab uₐᵢ u_bⱼ."""
    values = [operand.value for operand in operands]
    value = rule.value(*values)
    total: dict[tuple[int, ...], Any] = defaultdict(float)
    if order:
        for operand, slope in zip(operands, map(_finite, rule.slopes(value, *values)), strict=True):
            for key, inner in operand.derivatives.items():
                total[key] = total[key] + slope * inner
    if order == 2:
        slopes = [[d for d in u.derivatives.items() if len(d[0]) == 1] for u in operands]
        pairs = combinations_with_replacement(range(len(operands)), 2)
        for pair, outer in zip(pairs, map(_finite, rule.curvatures(value, *values)), strict=False):
            for a, b in {pair, pair[::-1]}:
                for (i, one), (j, other) in product(slopes[a], slopes[b]):
                    if i <= j:
                        total[i + j] = total[i + j] + outer * one * other
    return _Result(value, total)


def _decided(name: str, operands: Sequence[_Result]) -> _Result:
    """A choice, or a condition as 1 or 0. A condition on an undefined operand is NaN."""
    values = np.array(np.broadcast_arrays(*(operand.value for operand in operands)))
    if name in _CONDITIONS:
        return _Result(np.where(np.isnan(values).any(0), np.nan, _CONDITIONS[name](values)), {})
    chosen = _CHOICES[name](values)
    derivatives: dict[tuple[int, ...], Any] = {}
    for position, operand in enumerate(operands):
        for key, own in operand.derivatives.items():
            derivatives[key] = np.where(chosen == position, own, derivatives.get(key, 0.0))
    return _Result(np.take_along_axis(values, chosen[None], axis=0)[0], derivatives)


def _finite(derivative: Any) -> Array:
    return np.where(np.isfinite(derivative), derivative, 0.0)
