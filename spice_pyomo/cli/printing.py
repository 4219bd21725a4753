"""Short tables for the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from spice_pyomo.results.display import amount, count, limit, one_end, percent

_ALWAYS_SHOWN = 3


def columns(header: Sequence[str], rows: Sequence[Sequence[str]], align: str) -> str:
    """Aligned text. `align` has a < or > for each column."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        "  ".join(f"{cell:{a}{w}}" for cell, a, w in zip(row, align, widths, strict=True)).rstrip()
        for row in (header, *rows)
    )
    return "\n".join(lines)


def risk_text(risk: Any, top: int) -> str:
    """The limits that are always violated, and then those that the uncertainty puts at risk."""
    risk = one_end(risk)
    always, others = risk[risk["probability"] == 1], risk[risk["probability"] < 1]
    at_risk = int((others["probability"] > 0).sum())
    parts = []
    if len(always):
        shown = always.head(_ALWAYS_SHOWN if len(others) else top)
        which = f" ({len(shown)} shown)" if len(shown) < len(always) else ""
        title = f"Violated in every sample, by the dispatch itself: {count(len(always), 'limit')}"
        parts.append(f"{title}{which}\n{_risk_rows(shown)}")
    if len(others):
        shown = others.head(top)
        title = f"At risk: {count(at_risk, 'limit')}" if at_risk else "At risk: none"
        which = "the nearest follow" if at_risk < len(shown) else f"{len(shown)} shown"
        parts.append(f"{title}{f' ({which})' * (at_risk != len(shown))}\n{_risk_rows(shown)}")
    return "\n\n".join(parts) or "The case has no limits."


def _risk_rows(risk: Any) -> str:
    driven = "driver" in risk
    rows = [
        [
            row.where,
            limit(row),
            amount(row.quantity, row.mean),
            amount(row.quantity, row.std),
            percent(row.probability),
            *([f"{row.driver} ({row.driver_share:.0%})" if row.driver else ""] if driven else []),
        ]
        for row in risk.itertuples()
    ]
    header = ["element", "limit", "mean", "std", "risk", *["driver"] * driven]
    return columns(header, rows, "<<>>>" + "<" * driven)
