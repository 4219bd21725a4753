"""The shape of a function, apart from its arguments and constants, and its derivatives by SymPy.

A form is a nested tuple: ("x", i) is argument i, ("c", i) constant i, and otherwise an operation's
name comes before its operands. Equations that differ only in their numbers share one form.
"""

import operator
from collections.abc import Callable
from functools import cache, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

Form = tuple[Any, ...]
SMOOTH = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
]


@cache
def compiled_form(form: Form, arguments: int, constants: int) -> list[Callable[..., list[Any]]]:
    """NumPy functions of the arguments and then the constants. They list the value, the slopes,
    and the second derivatives of the pairs i ≤ j."""
    import sympy
    from sympy.printing.numpy import NumPyPrinter

    def choose(condition: Any, one: Any, other: Any) -> Any:
        return sympy.Piecewise((one, condition), (other, True))

    operations: dict[str, Any] = {name: getattr(sympy, name, None) for name in SMOOTH} | {
        "log10": lambda x: sympy.log(x, 10),
        "sum": sympy.Add,
        "prod": sympy.Mul,
        "division": operator.truediv,
        "pow": operator.pow,
        "neg": operator.neg,
        "abs": lambda x: choose(x >= 0, x, -x),
        "max": lambda *xs: reduce(lambda a, b: choose(a >= b, a, b), xs),
        "min": lambda *xs: reduce(lambda a, b: choose(a <= b, a, b), xs),
        "if": choose,
        "and": sympy.And,
        "<": operator.lt,
        "<=": operator.le,
        "==": sympy.Eq,
    }
    leaves = {"x": sympy.symbols(f"x:{arguments}"), "c": sympy.symbols(f"c:{constants}")}

    def built(node: Form) -> Any:
        name, *operands = node
        return (
            leaves[name][operands[0]] if name in leaves else operations[name](*map(built, operands))
        )

    value = built(form)
    slopes = [sympy.powsimp(value.diff(x)) for x in leaves["x"]]
    pairs = combinations_with_replacement(range(arguments), 2)
    curvatures = [sympy.powsimp(slopes[i].diff(leaves["x"][j])) for i, j in pairs]
    symbols, printer = [*leaves["x"], *leaves["c"]], NumPyPrinter()
    # Naming the module would make SymPy import all that NumPy has.
    return [
        sympy.lambdify(symbols, part, [{"numpy": np}], printer)
        for part in ([value], slopes, curvatures)
    ]
