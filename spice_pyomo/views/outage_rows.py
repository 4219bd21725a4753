"""A secure dispatch's outages as rows of text, which the terminal and HTML both show."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from spice_pyomo.quantities import quantity
from spice_pyomo.results import NEAR_COLLAPSE, Validation
from spice_pyomo.support import DataFrame, count, percent
from spice_pyomo.views.rows import Rows, Section, amount, limit, rate_interval

if TYPE_CHECKING:
    from spice_pyomo.scenarios.outages import Outages

_MVA_PER_PU = 1000  # to rank shortfalls as risks are ranked: 0.1 p.u. of voltage is as 100 MVA


def secure(outages: DataFrame) -> DataFrame:
    return outages[outages["status"] == "secure"]


def set_aside(outages: DataFrame) -> DataFrame:
    return outages[outages["status"] != "secure"]


def binding(outages: DataFrame) -> DataFrame:
    return secure(outages[outages["binding"]])


def headline(outages: DataFrame) -> str:
    """As in "11 outages: 9 secure, 2 set aside"."""
    aside = f"{len(set_aside(outages)):,} set aside"
    return f"{count(len(outages), 'outage')}: {len(secure(outages)):,} secure, {aside}"


def caveats(outages: DataFrame) -> list[str]:
    """What the dispatch does not prevent."""
    status, lost, texts = outages["status"], secure(outages)["lost_load_mw"], []
    if len(set_aside(outages)):
        kinds = {"insecure": "with a limit that fails", "no_solution": "with no power flow"}
        counts = [f"{n:,} {words}" for kind, words in kinds.items() if (n := sum(status == kind))]
        texts.append(f"The dispatch is not secure against those set aside: {', '.join(counts)}.")
    if cutting := int((lost > 0).sum()):
        texts.append(
            f"Load is cut off by {count(cutting, 'secure outage')}, at most {lost.max():,.2f} MW."
        )
    return texts


def emergency_limits(outages: Outages) -> str:
    factor = f"{outages.rating_factor:g} times " * (outages.rating_factor != 1)
    band = f", and voltage limits widen by {outages.voltage_band:g} p.u." * bool(
        outages.voltage_band
    )
    return f"After an outage, branches may carry {factor}rating {outages.rating}{band or '.'}"


def sections(outages: DataFrame, checked: Validation | None, most: int) -> list[Section]:
    """Those set aside and those that bind, with up to `most` rows each."""
    aside, binds = set_aside(outages), binding(outages)
    parts = [
        Section("Set aside", "outage", len(aside), _aside_rows(aside, checked, most)),
        Section("Binding", "outage", len(binds), _binding_rows(binds.head(most))),
    ]
    return [part for part in parts if part.total]


def validation_section(checked: Validation, most: int) -> Section:
    """The secure outages: those that fail, and then those that come nearest to it."""
    assert checked.outages is not None
    table = secure(checked.outages)
    risk = table["any_rate"] if checked.joint else table["rate"] / table["delta"]
    table = table.assign(risk=risk).sort_values(["holds", "risk"], ascending=[True, False])
    columns: dict[str, Callable[[Any], str]] = {"outage": lambda r: r.name}
    columns |= {"worst element": lambda r: _worst(r)[0], "limit": lambda r: _worst(r)[1]}
    if checked.joint:
        columns["any fails"] = lambda r: percent(r.any_rate)
    else:
        allowed = "allowed" if checked.measure == "quantile" else "delta"
        columns[allowed] = lambda r: percent(r.delta) if r.delta >= 0 else ""
        columns["fails"] = lambda r: percent(r.rate if r.rate >= 0 else r.any_rate)
        columns["95% interval"] = lambda r: rate_interval(r) if r.rate >= 0 else ""
    columns |= {
        "samples": lambda r: f"{r.samples:,}",
        "holds": lambda r: "yes" if r.holds else "NO",
    }
    cells = [[cell(r) for cell in columns.values()] for r in table.head(most).itertuples()]
    rows = Rows(list(columns), "<<<".ljust(len(columns), ">"), cells)
    return Section("Validation after an outage", "secure outage", len(table), rows)


def _worst(row: Any) -> list[str]:
    """The element and the limit that the worst_ columns name, if any."""
    if not isinstance(row.worst_quantity, str) or not row.worst_quantity:
        return ["", ""]
    worst = SimpleNamespace(quantity=row.worst_quantity, side=row.worst_side, limit=row.worst_limit)
    return [row.worst_where, limit(worst)]


def _shortfall(row: Any) -> list[str]:
    if not row.shortfall > 0:
        return ["", "", "no power flow" + " in too many samples" * (row.status == "insecure")]
    unit = quantity(row.worst_quantity).unit
    return [*_worst(row), f"{amount(row.worst_quantity, row.shortfall)} {unit}".rstrip()]


def _aside_rows(aside: DataFrame, checked: Validation | None, most: int) -> Rows:
    """Those with no power flow first, and then the largest shortfall."""
    size = aside["shortfall"] * np.where(aside["worst_quantity"] == "vm_pu", _MVA_PER_PU, 1)
    order = size.where(size > 0, np.inf).sort_values(ascending=False, kind="stable").index[:most]
    header = ["outage", "element", "limit", "shortfall"]
    cells = [[r.name, *_shortfall(r)] for r in aside.loc[order].itertuples()]
    if checked is not None and checked.outages is not None:
        header.append("any fails")
        for row, r in zip(cells, checked.outages.loc[order].itertuples(), strict=True):
            row.append(f"{percent(r.any_rate)} of {r.samples:,}" if r.samples else "")
    return Rows(header, "<<<".ljust(len(header), ">"), cells)


def _binding_rows(binds: DataFrame) -> Rows:
    cells = [[r.name, *_worst(r)] for r in binds.itertuples()]
    for row, reason in zip(cells, binds["reason"], strict=True):
        if NEAR_COLLAPSE in reason:
            row[-1] = "near collapse"
    return Rows(["outage", "element", "limit"], "<<<", cells)
