"""MATLAB's subscripts: from 1, by columns, and with None standing for a lone colon."""

import math
from typing import Any

import numpy as np

from spice_pyomo.network.readers.matlab.limits import MAX_MATRIX, Refusal, check_size
from spice_pyomo.network.readers.matlab.operations import numeric, shape_of
from spice_pyomo.support import Array


def extents(matrix: Array, subscripts: int) -> tuple[int, ...]:
    """What `end` means in each subscript."""
    if subscripts not in (1, 2):
        raise Refusal("a matrix takes one or two subscripts")
    return matrix.shape if subscripts == 2 else (matrix.size,)


def select(matrix: Array, subscripts: list[Any]) -> Array:
    """matrix(subscripts)"""
    picks = _picks(matrix, subscripts, inside=True)
    if len(picks) == 2:
        return matrix[np.ix_(*picks)]
    values, given = matrix.ravel(order="F")[picks[0]], subscripts[0]
    if given is None:
        return values[:, None]
    if 1 in matrix.shape and matrix.size > 1 and 1 in given.shape:
        return values[None, :] if len(matrix) == 1 else values[:, None]
    if given.dtype == bool:
        return values[None, :] if len(given) == 1 else values[:, None]
    return values.reshape(given.shape, order="F")


def assign(matrix: Array, subscripts: list[Any], value: Array) -> Array:
    """A copy of `matrix` after matrix(subscripts) = value. It grows with zeros if it must."""
    picks = _picks(matrix, subscripts, inside=len(subscripts) == 1)
    counts = [len(pick) for pick in picks]
    if len(picks) == 1:
        fits = value.size == counts[0]
    else:
        fits = [n for n in value.shape if n != 1] == [n for n in counts if n != 1]
    if value.size != 1 and not fits:
        places = "-by-".join(map(str, counts))
        raise Refusal(f"{shape_of(value)} values do not fit in {places} places")
    dtype = np.result_type(matrix, value)
    if len(picks) == 1:
        flat = matrix.flatten(order="F").astype(dtype)
        flat[picks[0]] = value.ravel(order="F")
        return flat.reshape(matrix.shape, order="F")
    shape = [max(n, int(p.max(initial=-1)) + 1) for n, p in zip(matrix.shape, picks, strict=True)]
    check_size(math.prod(shape))
    result = np.zeros(shape, dtype)
    result[: matrix.shape[0], : matrix.shape[1]] = matrix
    result[np.ix_(*picks)] = value if value.size == 1 else value.reshape(counts)
    return result


def delete(matrix: Array, subscripts: list[Any]) -> Array:
    """A copy of `matrix` after matrix(subscripts) = []."""
    if len(subscripts) != 2 or all(given is not None for given in subscripts):
        raise Refusal("only whole rows or columns can be deleted, as in x(3, :) = []")
    axis = 0 if subscripts[1] is None else 1
    return np.delete(matrix, _picks(matrix, subscripts, inside=True)[axis], axis)


def _picks(matrix: Array, subscripts: list[Any], inside: bool) -> list[Array]:
    picks = []
    for given, extent in zip(subscripts, extents(matrix, len(subscripts)), strict=True):
        flat = np.arange(1, extent + 1) if given is None else numeric(given).ravel(order="F")
        if flat.dtype == bool:
            flat = np.flatnonzero(flat) + 1
        last = extent if inside else max(extent, MAX_MATRIX)
        if (bad := (flat != np.round(flat)) | (flat < 1) | (flat > last)).any():
            raise Refusal(f"subscript {flat[bad][0]:g} is outside the {shape_of(matrix)} matrix")
        picks.append(flat.astype(np.intp) - 1)
    check_size(math.prod(map(len, picks)))
    return picks
