"""Make read-only float matrices of the right shape from whatever the user supplied."""

from dataclasses import dataclass, field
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
    "dclinecost": (4, "MODEL to NCOST"),
    "forecast": (3, "bus, MW, MVAr"),
    "forecast_bias": (3, "bus, MW, MVAr"),
    "participation": (2, "generator row, factor"),
    "emergency_voltage": (3, "bus, Vmax, Vmin"),
    "current_rating": (5, "branch row, from bus, to bus, from factor, to factor"),
    "zip_load": (5, "bus, and the shares of constant current and impedance in Pd and in Qd"),
    "remote_control": (4, "bus, regulated bus, share, MVAr offset"),
    "voltage_schedule": (3, "bus, stored Vg, scheduled Vg"),
    "dc_converter": (2, "generator row, DC line row"),
    "fixed_injection": (3, "bus, MW, MVAr"),
    "control_band": (5, "control, device, watched bus, min, max"),
    "plant_setting": (4, "bus, the plant's number there, share of its output, MVAr"),
}
TABLES = tuple(_LAYOUT)
EQUIPMENT = TABLES[TABLES.index("current_rating") :]
_MATPOWERS = TABLES[: TABLES.index("forecast")]


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """The fields of a `Network`, which describes them."""

    name: str
    base_mva: float
    bus: Array
    gen: Array
    branch: Array
    gencost: Array | None = None
    dcline: Array | None = None
    forecast: Array = field(default_factory=lambda: np.empty((0, 3)))
    bus_names: tuple[str, ...] = ()
    forecast_bias: Array | None = None
    # Of a case in another format: kind, number here, and table, index and name in the source.
    source_elements: tuple[tuple[str, int, str, int | str, str], ...] = ()
    participation: Array | None = None
    # In words, what else this dispatch was found with, and no table can hold.
    relies_on: tuple[str, ...] = ()
    emergency_voltage: Array | None = None
    current_rating: Array | None = None
    zip_load: Array | None = None
    remote_control: Array | None = None
    voltage_schedule: Array | None = None
    dc_converter: Array | None = None
    fixed_injection: Array | None = None
    control_band: Array | None = None
    plant_setting: Array | None = None
    dclinecost: Array | None = None


def rows_of(case: Case, key: str) -> Array:
    """A table, with no rows if the case has none."""
    table = getattr(case, key)
    return np.empty((0, _LAYOUT[key][0])) if table is None else table


def columns_in_words(key: str) -> str:
    return _LAYOUT[key][1]


def as_numbers(key: str, value: Any) -> Array:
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
    raise InputError(f"{key} must hold real numbers, in rows of equal length")


def as_scalar(key: str, value: Any) -> float:
    """The one number in `value`."""
    numbers = as_numbers(key, value)
    if numbers.size != 1:
        raise InputError(f"{key} must be one number, not {numbers.size}")
    return float(numbers.item())


def as_table(key: str, value: Any) -> Array | None:
    """The table `key` as a `Network` holds it. An optional one that is empty is None."""
    width, span = _LAYOUT[key]
    table = np.atleast_2d(as_numbers(key, () if value is None else value))
    if table.size == 0:
        if key in ("bus", "gen"):
            raise InputError(f"{key} is empty; it needs at least one row")
        if key not in ("branch", "forecast"):
            return None
        table = np.empty((0, width))
    exact = key not in _MATPOWERS
    if table.ndim != 2 or table.shape[1] < width or (exact and table.shape[1] > width):
        raise InputError(
            f"{key} is {' by '.join(map(str, table.shape))}; it needs a row for each element "
            f"and {'' if exact else 'at least '}{width} columns ({span})"
        )
    if key == "branch" and table.shape[1] <= c.ANGMAX:
        no_limits = [-360.0, 360.0][table.shape[1] - c.ANGMIN :]
        table = np.hstack([table, np.tile(no_limits, (len(table), 1))])
    table.flags.writeable = False
    return table
