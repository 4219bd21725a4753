"""Tallies as labelled tables. pandas is imported on use, as it is slow to load."""

from typing import Any

import numpy as np

from spice_pyomo.network import Layout
from spice_pyomo.results.tally import ABOVE, BELOW, LEAST, MEAN, MOST, SQUARES, Tally
from spice_pyomo.support import Array, DataFrame, tolerances


def frame(data: Any, index: Any = None, name: str | None = None, **options: Any) -> DataFrame:
    """A DataFrame, with `index` called `name`."""
    import pandas as pd

    return pd.DataFrame(data, None if index is None else pd.Index(index, name=name), **options)


def labelled(layout: Layout, parts: dict[str, dict[str, Array]]) -> DataFrame:
    """One table from each quantity's columns, indexed by (quantity, element)."""
    import pandas as pd

    tables = {name: frame(part, layout.elements(name)) for name, part in parts.items()}
    return pd.concat(tables, names=["quantity", "element"])


def _deviation(tally: Tally, name: str) -> Array:
    return np.sqrt(tally.tables[name][:, SQUARES] / max(tally.count - 1, 1))


def summary_table(layout: Layout, tally: Tally, names: list[str], levels: list[float]) -> DataFrame:
    """Columns after the tally's own six are the quantiles at `levels`."""
    parts = {}
    for name in filter(tally.tables.__contains__, names):
        table, (lower, upper) = tally.tables[name], layout.limits(name)
        parts[name] = {
            "mean": table[:, MEAN],
            "std": _deviation(tally, name),
            "min": table[:, LEAST],
            **{f"{100 * level:g}%": table[:, 6 + i] for i, level in enumerate(levels)},
            "max": table[:, MOST],
            "lower": lower,
            "upper": upper,
            "p_below": table[:, BELOW] / tally.count,
            "p_above": table[:, ABOVE] / tally.count,
        }
    return labelled(layout, parts)


def risk_table(layout: Layout, tally: Tally) -> DataFrame:
    """A row per finite limit, the most often passed first, and then the nearest."""
    parts = []
    for name in layout.limited:
        table, deviation = tally.tables[name], _deviation(tally, name)
        tolerance = tolerances.LIMIT * layout.sizes(name)
        places = np.array([layout.describe(name, i) for i in range(len(table))], dtype=object)
        sides = zip(("lower", "upper"), layout.limits(name), (BELOW, ABOVE), (-1, 1), strict=True)
        for side, limit, passed, sign in sides:
            room = sign * (limit - table[:, MEAN])
            constant = np.where(room >= -tolerance, np.inf, -np.inf)
            columns = {
                "quantity": np.full(len(table), name, dtype=object),
                "element": np.array(layout.elements(name), dtype=object),
                "where": places,
                "side": np.full(len(table), side, dtype=object),
                "limit": limit,
                "mean": table[:, MEAN],
                "std": deviation,
                "sigmas": np.divide(room, deviation, out=constant, where=deviation > tolerance),
                "probability": table[:, passed] / tally.count,
            }
            parts.append({key: column[np.isfinite(limit)] for key, column in columns.items()})
    joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    order = np.lexsort((joined["sigmas"], -joined["probability"]))
    return frame({key: column[order] for key, column in joined.items()}).infer_objects()
