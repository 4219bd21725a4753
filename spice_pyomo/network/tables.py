"""Make read-only float matrices of the right shape from whatever the user supplied."""

from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.support import Array

# The fewest columns that each table may have, and what they run from and to.
_LAYOUT = {
    "bus": (13, "BUS_I to VMIN"),
    "gen": (10, "GEN_BUS to PMIN"),
    "branch": (11, "F_BUS to BR_STATUS"),
    "gencost": (4, "MODEL to NCOST"),
    "dcline": (17, "F_BUS to LOSS1"),
    "forecast": (3, "bus, MW, MVAr"),
    "forecast_bias": (3, "bus, MW, MVAr"),
    "participation": (2, "generator row, factor"),
}
TABLES = tuple(_LAYOUT)


def as_numbers(field: str, value: Any) -> Array:
    """A float copy of `value`, never sharing memory with it."""
    if isinstance(value, InputError):  # the reader could not evaluate it
        raise value
    try:
        given = np.asarray(value)
        if given.dtype.kind == "c" and not given.imag.any():
            given = given.real
        if given.dtype.kind in "biufO":
            return np.array(given, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{field} must hold real numbers, in rows of equal length")


def as_scalar(field: str, value: Any) -> float:
    """The one number in `value`."""
    numbers = as_numbers(field, value)
    if numbers.size != 1:
        raise InputError(f"{field} must be one number, not {numbers.size}")
    return float(numbers.item())


def as_table(field: str, value: Any) -> Array | None:
    """The table `field` as a `Network` holds it. An optional one that is empty is None."""
    width, span = _LAYOUT[field]
    table = np.atleast_2d(as_numbers(field, () if value is None else value))
    if table.size == 0:
        if field in ("gencost", "dcline", "forecast_bias", "participation"):
            return None
        if field in ("bus", "gen"):
            raise InputError(f"{field} is empty; it needs at least one row")
        table = np.empty((0, width))
    exact = field.startswith(("forecast", "participation"))
    if table.ndim != 2 or table.shape[1] < width or (exact and table.shape[1] > width):
        raise InputError(
            f"{field} is {' by '.join(map(str, table.shape))}; it needs a row for each element "
            f"and {'' if exact else 'at least '}{width} columns ({span})"
        )
    if field == "branch" and table.shape[1] <= c.ANGMAX:
        no_limits = [-360.0, 360.0][table.shape[1] - c.ANGMIN :]
        table = np.hstack([table, np.tile(no_limits, (len(table), 1))])
    table.flags.writeable = False
    return table
