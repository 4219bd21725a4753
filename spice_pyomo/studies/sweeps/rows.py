"""A scenario's samples boiled down to one row, and the rows as a table."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spice_pyomo.quantities import LIMIT_KINDS, quantity
from spice_pyomo.results import LEAST, MOST, Expansion, Samples, risk_table, table_of
from spice_pyomo.support import Array, DataFrame, percent

Row = dict[str, Any]  # plain values; what does not apply is left out
Risks = dict[tuple[str, Any, str], float]  # by kind of limit, element and side
Driver = Callable[[str, int], str]  # from a quantity and a position to an input's name, or nothing

_LISTED = 20  # limits in the column `risks`
_LIMIT = {"where": str, "quantity": str, "side": str, "limit": float, "mean": float}
_LIMIT |= {"probability": float, "driver": str}
COLUMNS: dict[str, Any] = {
    "outage": str,
    "row": "Int64",
    "load_factor": float,
    "status": str,
    "reason": str,
    "at_risk": "Int64",
    "new_at_risk": "Int64",
    "any_probability": float,
    **{f"worst_{name}": kind for name, kind in _LIMIT.items()},
    "rise": float,
    **{f"rise_{name}": kind for name, kind in _LIMIT.items()},
    **{f"{kind}_probability": float for kind in LIMIT_KINDS},
    "min_vm_pu": float,
    "max_vm_pu": float,
    "max_loading": float,
    "cost": float,
    "trusted": "boolean",
    "unsolved": "Int64",
    "warnings": str,
    "lost_load_mw": float,
    "risks": str,
}


def summarise(
    samples: Samples, driver: Driver, base: Risks | None, cut_off: Array
) -> tuple[Row, Risks]:
    """The row, and the probability of each limit at risk. `base` is None for the base case, and
    `cut_off` has the positions of the buses that do not count."""
    tally = samples.limit_tally
    table = risk_table(samples.layout, tally, reserves=True, at_risk=True)
    # The riskiest first, and a branch once for both its ends.
    limits: dict[tuple[str, Any, str], Any] = {}
    for limit in table.itertuples():
        limits.setdefault(_key(limit), limit)
    risks = {key: limit.probability for key, limit in limits.items()}
    base = risks if base is None else base
    rises = {key: risk - base.get(key, 0.0) for key, risk in risks.items()}
    listed = sorted(risks, key=lambda key: -rises[key])[:_LISTED]

    row: Row = {
        "at_risk": len(risks),
        "new_at_risk": len(risks.keys() - base.keys()),
        "any_probability": (tally.failing + len(samples) - tally.count) / len(samples),
        "rise": max([0.0, *rises.values()]),
        **_extremes(samples, cut_off),
        "risks": "; ".join(f"{label(limits[key])}: {percent(risks[key])}" for key in listed),
    }
    for kind in LIMIT_KINDS:
        of_kind = (risk for key, risk in risks.items() if key[0] == kind)
        row[f"{kind}_probability"] = max(of_kind, default=0.0)
    row["worst_probability"] = 0.0
    if limits:
        row |= _limit_facts("worst", next(iter(limits.values())), samples, driver)
    if row["rise"]:
        row |= _limit_facts("rise", limits[max(rises, key=rises.__getitem__)], samples, driver)
    return row, risks


def _key(row: Any) -> tuple[str, Any, str]:
    """A branch's two ends count as one limit, and so do a unit's Qmax and its upper curve."""
    limit = quantity(row.quantity).limit
    return limit.kind if limit else row.quantity, row.where, row.side


def _extremes(samples: Samples, cut_off: Array) -> Row:
    """How far things go, which still tells scenarios apart where probabilities are all 1."""
    tables, layout = samples.limit_tally.tables, samples.layout
    voltage = np.delete(tables["vm_pu"], cut_off, axis=0)
    rating = np.array([layout.limits(name)[1] for name in layout.rated])
    row = {"min_vm_pu": float(voltage[:, LEAST].min()), "max_vm_pu": float(voltage[:, MOST].max())}
    if np.isfinite(rating).any():
        flow = np.array([tables[name][:, MOST] for name in layout.rated])
        row["max_loading"] = float((flow / rating).max())
    return row


def label(limit: Any) -> str:
    """As in "branch 1 (1-2), S max"."""
    limited = quantity(limit.quantity)
    symbol = limited.symbol.removesuffix(f" {limited.end}")
    return f"{limit.where}, {symbol} {'min' if limit.side == 'lower' else 'max'}"


def _limit_facts(prefix: str, limit: Any, samples: Samples, driver: Driver) -> Row:
    facts = {name: getattr(limit, name) for name in _LIMIT if name != "driver"}
    if name := driver(limit.quantity, samples.layout.position(limit.quantity, limit.element)):
        facts["driver"] = name
    return {f"{prefix}_{name}": fact for name, fact in facts.items()}


def sobol_driver(expansion: Expansion, name: str, position: int) -> str:
    total = expansion.sobol_indices(name, np.array([position]))[1][0]
    return expansion.uncertainty.names[int(total.argmax())] if total.max() > 0 else ""


def as_table(rows: Mapping[str, Row]) -> DataFrame:
    return table_of(rows.values(), COLUMNS).set_axis(list(rows)).rename_axis("scenario")
