"""The outages at the final dispatch, as a table."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.records import Dispatch
from spice_pyomo.dispatch.security.findings import Finding, Findings
from spice_pyomo.dispatch.security.rows import cushion
from spice_pyomo.errors import SpiceWarning
from spice_pyomo.network import Loss
from spice_pyomo.quantities import quantity
from spice_pyomo.results import NEAR_COLLAPSE, Limits, table_of
from spice_pyomo.support import Array, DataFrame, count, listing

LIMIT_COLUMNS = {"quantity": str, "element": object, "where": str, "side": str, "limit": float}
_COLUMNS: dict[str, Any] = {
    **{"outage": str, "row": "Int64", "name": str, "status": str, "binding": bool},
    **{f"worst_{name}": kind for name, kind in (LIMIT_COLUMNS | {"value": float}).items()},
    **{"shortfall": float, "lost_load_mw": float, "reason": str},
}


def outage_table(findings: Findings, dispatch: Dispatch, losses: list[Loss]) -> DataFrame:
    rows, shares = [], dispatch.set_points["participation"]
    for i, (outage, loss) in enumerate(zip(findings.outages, losses, strict=True)):
        finding, binding = findings.of[i], dispatch.outage_rows.get(i, {})
        row: dict[str, Any] = {"outage": outage.kind, "row": outage.row, "name": outage.name}
        row |= {"status": finding.status, "binding": any(binding.values())}
        row |= _worst(finding, findings.limits, binding) | {"lost_load_mw": loss.load_mw}
        reasons = [*_reasons(row, finding, loss, shares)]
        if i in dispatch.near_collapse and _has_room(finding, findings.limits, binding):
            reasons.insert(0, NEAR_COLLAPSE)
        rows.append(row | {"reason": " ".join(reasons)})
    return table_of(rows, _COLUMNS)


def _worst(finding: Finding, limits: Limits, binding: Mapping[int, bool]) -> dict[str, Any]:
    """The limit that is passed by most, or else one that binds, or else the nearest."""
    if not len(finding.keys):
        return {}
    sides, entries = np.divmod(finding.keys, len(limits.scale))
    excess = finding.excess * np.where(limits.is_voltage[entries], tuning.STIFF, 1)
    binds = np.array([binding.get(key, False) for key in finding.keys.tolist()])
    at = np.lexsort((excess, binds, finding.failing))[-1]
    side, entry, scale = sides[at], entries[at], limits.scale[entries[at]]
    facts = dict(zip(LIMIT_COLUMNS, limits.row(side, entry), strict=True))
    facts["limit"] = (2 * side - 1) * finding.bounds[at] * scale
    facts["value"] = (abs if limits.is_flow[entry] else np.real)(finding.nominal[at]) * scale
    shortfall = finding.excess[at] * scale if finding.failing[at] else 0.0
    return {f"worst_{name}": fact for name, fact in facts.items()} | {"shortfall": shortfall}


def _has_room(finding: Finding, limits: Limits, binding: Mapping[int, bool]) -> bool:
    """Whether each limit with a binding row is further off than any row would aim."""
    pairs = zip(finding.keys.tolist(), finding.excess.tolist(), strict=True)
    rooms = (-excess - cushion(limits, key, np.inf) for key, excess in pairs if binding.get(key))
    return finding.status == "secure" and min(rooms, default=0) > 0


def _reasons(row: dict[str, Any], finding: Finding, loss: Loss, shares: Array) -> Iterator[str]:
    if row.get("shortfall"):
        limited = quantity(row["worst_quantity"])
        amount = f"{row['shortfall']:.3g} {limited.unit}".rstrip(" .")
        where = f"{limited.name} of {row['worst_where']}"
        yield f"The {row['worst_side']} limit on {where} is short by {amount}."
    if finding.solved and shares[loss.units].any() and not shares[loss.running].any():
        yield "No unit with a share is left, so the slack unit takes all."
    yield from filter(None, (finding.cause, loss.cut_off))


def warn_if_set_aside(table: DataFrame) -> None:
    if len(aside := table[table["status"] != "secure"]):
        unsolved = int((aside["status"] == "no_solution").sum())
        warnings.warn(
            f"{len(aside):,} of {count(len(table), 'outage')} could not be secured, and the "
            f"dispatch does not provide for {'it' if len(aside) == 1 else 'them'} "
            f"({len(aside) - unsolved:,} insecure, {unsolved:,} with no power flow): "
            f"{listing(aside['name'], 5)}. The table `outages` has each one's shortfall.",
            SpiceWarning,
            stacklevel=3,
        )
