"""MATLAB's arithmetic, ranges and concatenation on two-dimensional arrays."""

import math
from typing import Any

import numpy as np

from spice_pyomo.network.readers.matlab.limits import MAX_RANGE, Refusal, check_size
from spice_pyomo.support import Array

_ELEMENTWISE: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "min": np.fmin,
    "max": np.fmax,
}


def numeric(value: Any) -> Array:
    """`value`, if it is a matrix of numbers or of truth values."""
    if not isinstance(value, np.ndarray):
        raise Refusal("a number is needed here, not text, a cell array or a struct")
    return value


def scalar(value: Any) -> float:
    if numeric(value).size != 1:
        raise Refusal(f"one number is needed here, not a {shape_of(value)} matrix")
    return float(value.item())


def shape_of(matrix: Array) -> str:
    return f"{matrix.shape[0]}-by-{matrix.shape[1]}"


def unary(symbol: str, value: Any) -> Array:
    matrix = numeric(value).astype(float)
    return matrix if symbol == "+" else -matrix if symbol == "-" else matrix == 0


def binary(symbol: str, left: Any, right: Any) -> Array:
    a, b = numeric(left).astype(float, copy=False), numeric(right).astype(float, copy=False)
    if symbol == "*" and 1 not in (a.size, b.size):
        if a.shape[1] != len(b):
            raise Refusal(f"* cannot multiply {shape_of(a)} by {shape_of(b)}; did you mean .* ?")
        check_size(len(a) * max(len(b), 1) * b.shape[1])  # the products, which bound the work
        return a @ b
    if symbol in ("*", "/", "^"):
        if (symbol != "*" and b.size != 1) or (symbol == "^" and a.size != 1):
            raise Refusal(f"the only matrix algebra is *; .{symbol} works element by element")
        symbol = f".{symbol}"
    try:
        check_size(math.prod(np.broadcast_shapes(a.shape, b.shape)))
    except ValueError:
        raise Refusal(f"{symbol} cannot combine {shape_of(a)} with {shape_of(b)}") from None
    result = _ELEMENTWISE[symbol](a, b)
    if symbol == ".^" and (np.isnan(result) & ~np.isnan(a) & ~np.isnan(b)).any():
        raise Refusal("the power is a complex number, which a case cannot hold")
    return result


def make_range(bounds: list[Any]) -> Array:
    start, stop = scalar(bounds[0]), scalar(bounds[-1])
    step = scalar(bounds[1]) if len(bounds) == 3 else 1.0
    steps = (stop - start) / step if step else -1.0
    if not (steps < MAX_RANGE and math.isfinite(step)):
        raise Refusal(f"a range must be finite and within the limit of {MAX_RANGE:,} numbers")
    # The margin keeps the last point of 0:0.1:0.3, as MATLAB does.
    count = math.floor(max(steps, -1) * (1 + 1e-15)) + 1
    return start + step * np.arange(count, dtype=float)[None, :]


def concatenate(rows: list[tuple[int, list[Any]]]) -> Any:
    """The value of [ ]. Each row comes with its offset in the text."""
    if rows and all(isinstance(part, str) for _, row in rows for part in row):
        check_size(sum(len(part) for _, row in rows for part in row))
        lines = ["".join(row) for _, row in rows]
        return lines[0] if len(lines) == 1 else lines
    strips, total = [], 0
    for at, row in rows:
        if not all(isinstance(part, np.ndarray) for part in row):
            raise Refusal("a matrix holds only numbers; put text in { }", at)
        if parts := [part for part in row if part.size]:
            if len({len(part) for part in parts}) > 1:
                raise Refusal("the pieces of this row differ in height", at)
            check_size(total := total + sum(part.size for part in parts))
            strips.append((at, np.concatenate(parts, axis=1)))
    if not strips:
        return np.empty((0, 0))
    widths = [strip.shape[1] for _, strip in strips]
    usual = max(dict.fromkeys(widths), key=widths.count)
    for (at, _), width in zip(strips, widths, strict=True):
        if width != usual:
            raise Refusal(f"this row has {width} columns where others have {usual}", at)
    return np.concatenate([strip for _, strip in strips])
