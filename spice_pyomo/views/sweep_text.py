"""A sweep's table for the terminal."""

from types import SimpleNamespace
from typing import Any

from spice_pyomo.studies.sweeps.rows import label
from spice_pyomo.support import count, percent
from spice_pyomo.views.rows import Rows

_STATUSES = {"no_solution": "No solution", "failed": "Failed", "split": "Splitting the grid"}


_UNSTUDIED_SHOWN = 3


def _worst_scenarios_text(table: Any, top: int) -> str:
    solved = table.iloc[1:].query("status == 'ok'")
    ranked = solved.sort_values(["rise", "new_at_risk", "max_loading"], ascending=False)
    shown = table.loc[[table.index[0], *ranked.index[:top]]]
    doubted = ~shown["trusted"].fillna(True)
    rows = [
        [
            r.Index + " *" * bool(doubted[r.Index]),
            str(r.at_risk),
            str(r.new_at_risk),
            percent(r.any_probability),
            f"{r.min_vm_pu:.3f}",
            f"{r.max_loading:.0%}" if r.max_loading >= 0 else "",
            *_rise_cells(r),
        ]
        for r in shown.itertuples()
    ]
    header = ["scenario", "at risk", "new", "any fails", "lowest V", "loading"]
    header += ["risk rises most at", "before", "after"]
    return (
        f"New limits at risk in {int((solved['new_at_risk'] > 0).sum()):,} of "
        f"{count(len(solved), 'solved scenario')}"
        + f" (the {top} with the largest rise in risk shown)" * (len(solved) > top)
        + f"\n{Rows(header, '<>>>>><>>', rows)}"
        + "\n* The expansion failed its check against true power flows." * bool(doubted.any())
    )


def _rise_cells(row: Any) -> list[str]:
    if not row.rise:
        return ["", "", ""]
    limit = SimpleNamespace(where=row.rise_where, quantity=row.rise_quantity, side=row.rise_side)
    return [label(limit), *map(percent, (row.rise_probability - row.rise, row.rise_probability))]


def _unstudied_texts(table: Any) -> list[str]:
    parts = []
    for status, title in _STATUSES.items():
        reasons = table.loc[table["status"] == status, "reason"]
        if len(reasons):
            which = f" ({_UNSTUDIED_SHOWN} shown)" * (len(reasons) > _UNSTUDIED_SHOWN)
            lines = [f"  {name}: {why}" for name, why in reasons.head(_UNSTUDIED_SHOWN).items()]
            parts.append("\n".join([f"{title}: {count(len(reasons), 'scenario')}{which}", *lines]))
    return parts


def sweep_text(table: Any, top: int) -> str:
    return "\n\n".join([_worst_scenarios_text(table, top), *_unstudied_texts(table)])
