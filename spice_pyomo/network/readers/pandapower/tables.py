"""Read pandapower's tables, in which a column may be missing or have gaps, and word their rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from spice_pyomo.support import Array, listing

NEGLIGIBLE = 1e-6  # MW or MVAr: a hundred times the tolerance of `runpp`


def column(table: Any, name: str, default: float | Array = np.nan) -> Array:
    values = (
        table[name].to_numpy(float, na_value=np.nan)
        if name in table
        else np.full(len(table), np.nan)
    )
    return np.where(np.isnan(values), default, values)


def in_service(table: Any) -> Any:
    return table[table["in_service"].astype(bool)]


def bus_columns(table: Any) -> list[str]:
    """The columns that say at which AC buses an element stands."""
    ends = "bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"
    return [name for name in ends if name in table]


def set_points(table: Any) -> Array:
    """MW and MVAr after scaling, shape (rows, 2). An asymmetric element's phases add up."""
    p, q = (
        table.filter(regex=f"^{power}(_[abc])?_{unit}$").to_numpy(float).sum(axis=1)
        for power, unit in (("p", "mw"), ("q", "mvar"))
    )
    return np.column_stack([p, q]) * column(table, "scaling", 1)[:, None]


def limits(table: Any, name: str) -> tuple[Array, Array]:
    """The lower and upper limits of the column `name`, infinite where there are none."""
    return column(table, f"min_{name}", -np.inf), column(table, f"max_{name}", np.inf)


def clipped(table: Any, name: str) -> Array:
    """The column `name`, held within its limits."""
    return np.clip(column(table, name), *limits(table, name))


def name_rows(rows: Iterable[tuple[str, Any]]) -> str:
    """Pairs of a table and an index, as in "gen 0, 3; sgen 2"."""
    tables: dict[str, list[Any]] = {}
    for table, index in rows:
        tables.setdefault(table, []).append(index)
    return "; ".join(f"{table} {listing(indices)}" for table, indices in tables.items())


def amount(value: float, unit: str) -> str:
    """To four digits, with no exponent."""
    if np.isinf(value):
        return f"unlimited {unit}"
    digits = np.format_float_positional(round(value, 6), 4, fractional=False, trim="-")
    return f"{digits} {unit}"


def powers(values: Array) -> str:
    """The summed magnitudes of rows of MW and MVAr, as in "25 MW and 5 MVAr"."""
    p, q = np.abs(values).reshape(-1, 2).sum(axis=0)
    return f"{amount(p, 'MW')} and {amount(q, 'MVAr')}"
