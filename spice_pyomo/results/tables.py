"""Tallies as labelled tables. pandas is imported on use, as it is slow to load."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from spice_pyomo.quantities import BALANCING, SIDES, Layout, quantity
from spice_pyomo.results.statistics import interval
from spice_pyomo.results.tally import (
    COLUMNS,
    EXCESS,
    LEAST,
    MEAN,
    MOST,
    PASSED,
    SITTING,
    SQUARES,
    Tally,
)
from spice_pyomo.support import Array, DataFrame, tolerances

_INTERVAL = ("probability_low", "probability_high")
_LARGE_VOLTAGE_EXCESS = 0.1  # in p.u.: what ranks with an excess of one typical power


def frame(data: Any, index: Any = None, name: str | None = None, **options: Any) -> DataFrame:
    """A DataFrame, with `index` called `name`."""
    import pandas as pd

    return pd.DataFrame(data, None if index is None else pd.Index(index, name=name), **options)


def table_of(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, Any]) -> DataFrame:
    """With the `columns` of these types. A cell that its row lacks is empty."""
    rows = list(rows)
    cells = [
        [row.get(name, "" if kind is str else None) for name, kind in columns.items()]
        for row in rows
    ]
    return frame(cells, columns=list(columns), dtype=object).astype(columns)


def labelled(layout: Layout, parts: dict[str, dict[str, Array]]) -> DataFrame:
    """One table from each quantity's columns, indexed by (quantity, element)."""
    import pandas as pd

    tables = {name: frame(part, layout.elements(name)) for name, part in parts.items()}
    return pd.concat(tables, names=["quantity", "element"])


def _deviation(tally: Tally, name: str) -> Array:
    return np.sqrt(tally.tables[name][:, SQUARES] / max(tally.count - 1, 1))


def summary_table(layout: Layout, tally: Tally, names: list[str], levels: list[float]) -> DataFrame:
    """Columns after the tally's own are the quantiles at `levels`."""
    parts = {}
    for name in filter(tally.tables.__contains__, names):
        table, (lower, upper) = tally.tables[name], layout.limits(name)
        parts[name] = {
            "mean": table[:, MEAN],
            "std": _deviation(tally, name),
            "min": table[:, LEAST],
            **{f"{100 * level:g}%": table[:, COLUMNS + i] for i, level in enumerate(levels)},
            "max": table[:, MOST],
            "lower": lower,
            "upper": upper,
            "p_below": table[:, PASSED] / tally.count,
            "p_above": table[:, PASSED + 1] / tally.count,
        }
    return labelled(layout, parts)


def _limit_columns(
    layout: Layout, tally: Tally, names: list[str], at_risk: bool = False
) -> dict[str, Array]:
    """An entry per finite limit of these quantities, or only per limit `at_risk`."""
    parts = []
    for name in names:
        table, deviation = tally.tables[name], _deviation(tally, name)
        sizes, limits = layout.sizes(name), layout.limits(name)
        tolerance, large = tolerances.LIMIT * sizes, sizes.max(initial=0)
        if quantity(name).is_power:
            large = layout.grid.power_size * layout.scale(name)
        large *= _LARGE_VOLTAGE_EXCESS if name == "vm_pu" else 1
        kept = np.isfinite(limits) & ((table[:, PASSED : PASSED + 2].T > 0) | (not at_risk))
        places, named = np.empty(len(table), dtype=object), np.flatnonzero(kept.any(axis=0))
        places[named] = layout.descriptions(name, named)
        for side, (limit, stops) in enumerate(zip(limits, layout.stops_at(name), strict=True)):
            room = (2 * side - 1) * (limit - table[:, MEAN])
            constant = np.where(room >= -tolerance, np.inf, -np.inf)
            sigmas = np.divide(room, deviation, out=constant, where=deviation > tolerance)
            columns = {
                "quantity": np.full(len(table), name, dtype=object),
                "element": np.array(layout.elements(name), dtype=object),
                "where": places,
                "side": np.full(len(table), SIDES[side], dtype=object),
                "limit": limit,
                "mean": table[:, MEAN],
                "std": deviation,
                "sigmas": np.where(stops & (table[:, PASSED + side] == 0), np.inf, sigmas),
                "probability": table[:, PASSED + side] / tally.count,
                "expected_excess": table[:, EXCESS + side] / tally.count,
                "severity": table[:, EXCESS + side] / large,
                "sitting": table[:, SITTING + side] / tally.count,
                "stops": stops & (limits[0] < limits[1]),
            }
            if not at_risk and layout.grid.names.any():
                columns["bus_name"] = layout.bus_names(name)
            parts.append({key: column[kept[side]] for key, column in columns.items()})
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def with_columns(table: DataFrame, **columns: Any) -> DataFrame:
    """A risk table with more columns. The order of its columns is public."""
    later = [name for name in ("expected_excess", "bus_name", *_INTERVAL) if name in table]
    return table.drop(columns=later).assign(**columns, **{name: table[name] for name in later})


def with_bus_names(table: DataFrame, layout: Layout) -> DataFrame:
    """A table of limits, with the column bus_name if the case has names."""
    if not layout.grid.names.any():
        return table
    names = {
        (name, element): label
        for name in set(table["quantity"]) - {"sent_mw"}
        for element, label in zip(layout.elements(name), layout.bus_names(name), strict=True)
    }
    rows = zip(table["quantity"], table["element"], strict=True)
    return table.assign(bus_name=[names.get(row, "") for row in rows])


def risk_table(layout: Layout, tally: Tally, *, reserves: bool, at_risk: bool = False) -> DataFrame:
    """A row per finite limit: the most often passed first, then the furthest, then the nearest."""
    names = [name for name in layout.limited if reserves or name != BALANCING.name]
    columns = _limit_columns(layout, tally, names, at_risk)
    order = np.lexsort((columns["sigmas"], -columns.pop("severity"), -columns["probability"]))
    del columns["sitting"], columns["stops"]
    return _with_intervals({key: column[order] for key, column in columns.items()}, tally.count)


def _with_intervals(columns: dict[str, Array], count: int) -> DataFrame:
    counts, place = np.unique(np.rint(columns["probability"] * count), return_inverse=True)
    ends = (end[place] for end in interval(counts, count, 0.025))
    return frame(columns | dict(zip(_INTERVAL, ends, strict=True))).infer_objects()


def saturation_table(layout: Layout, tally: Tally) -> DataFrame:
    """A row per reserve, and then per limit at which a unit stops, the most often reached first."""
    names = [name for name in (BALANCING.name, "pg_mw", "qg_mvar") if name in layout.limited]
    columns = _limit_columns(layout, tally, names)
    reserve = columns["quantity"] == BALANCING.name
    columns["probability"] = np.where(reserve, columns["probability"], columns["sitting"])
    columns["expected_shortage"] = np.where(reserve, columns["expected_excess"], np.nan)
    order = np.lexsort((-columns["probability"], ~reserve))
    order = order[(reserve | columns["stops"])[order]]
    shown = [
        "quantity",
        "element",
        "where",
        "side",
        "limit",
        "mean",
        "std",
        "probability",
        "expected_shortage",
    ]
    kept = {key: columns[key][order] for key in (*shown, "bus_name") if key in columns}
    return _with_intervals(kept, tally.count)
