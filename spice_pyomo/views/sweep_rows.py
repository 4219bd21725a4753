"""A sweep's table as rows of text, which the terminal and HTML both show."""

from types import SimpleNamespace
from typing import Any

from spice_pyomo.support import DataFrame, count, percent
from spice_pyomo.views.rows import Rows, Section

DOUBTED = "* The expansion failed its check against true power flows."
_STATUSES = {"no_solution": "No solution", "failed": "Failed", "split": "Splitting the grid"}


def ranked(scenarios: DataFrame) -> DataFrame:
    """Those that have numbers, splits among them, with the largest rise in risk first."""
    studied = scenarios[scenarios["rise"].notna()]
    return studied.sort_values(["rise", "new_at_risk", "max_loading"], ascending=False)


def rising_limit(row: Any) -> str:
    """The limit in a row's rise_ columns, as the column `risks` names it."""
    from spice_pyomo.studies.sweeps.rows import label  # its package loads the solvers

    facts = {name: getattr(row, f"rise_{name}") for name in ("where", "quantity", "side")}
    return label(SimpleNamespace(**facts))


def headline(table: DataFrame) -> str:
    solved = ranked(table.iloc[1:])
    new = int((solved["new_at_risk"] > 0).sum())
    return f"New limits at risk in {new:,} of {count(len(solved), 'solved scenario')}"


def cut_short(table: DataFrame, top: int) -> str:
    more = len(ranked(table.iloc[1:])) > top
    return f" (the {top} with the largest rise in risk shown)" * more


def has_doubts(table: DataFrame, top: int) -> bool:
    return not _shown(table, top)["trusted"].fillna(True).all()


def _shown(table: DataFrame, top: int) -> DataFrame:
    return table.loc[[table.index[0], *ranked(table.iloc[1:]).index[:top]]]


def ranking_rows(table: DataFrame, top: int) -> Rows:
    """The base case and the `top` scenarios. `DOUBTED` explains the stars."""
    shown = _shown(table, top)
    doubted, splits = ~shown["trusted"].fillna(True), bool((shown["status"] == "split").any())
    cells = [
        [
            r.Index + " *" * bool(doubted[r.Index]),
            str(r.at_risk),
            str(r.new_at_risk),
            percent(r.any_probability),
            f"{r.min_vm_pu:.3f}",
            f"{r.max_loading:.0%}" if r.max_loading >= 0 else "",
            *_rise_cells(r),
            *[_lost_load(r)] * splits,
        ]
        for r in shown.itertuples()
    ]
    header = ["scenario", "at risk", "new", "any fails", "lowest V", "loading"]
    header += ["risk rises most at", "before", "after"] + ["load cut off"] * splits
    return Rows(header, "<>>>>><>>" + ">" * splits, cells)


def _rise_cells(row: Any) -> list[str]:
    if not row.rise:
        return ["", "", ""]
    before, after = row.rise_probability - row.rise, row.rise_probability
    return [rising_limit(row), percent(before), percent(after)]


def _lost_load(row: Any) -> str:
    known = row.status == "split" and abs(row.lost_load_mw) >= 0  # an older journal has NaN
    return f"{row.lost_load_mw:z,.1f} MW" if known else ""


def exceptions(table: DataFrame, most: int) -> list[Section]:
    """The scenarios that are not `ok`, by status. Each row begins with the name and ends with the
    reason."""
    parts = []
    for status, title in _STATUSES.items():
        found = table[table["status"] == status]
        if status == "split":
            rows = _split_rows(found, most)
        else:
            cells = [[r.Index, r.reason] for r in found.head(most).itertuples()]
            rows = Rows(["scenario", "reason"], "<<", cells)
        parts.append(Section(title, "scenario", len(found), rows))
    return [part for part in parts if part.total]


def _split_rows(splits: DataFrame, most: int) -> Rows:
    """Those that the ranking lacks come first, and then those that cut off most load."""
    splits = splits.assign(studied=splits["rise"].notna())
    splits = splits.sort_values(["studied", "lost_load_mw"], ascending=[True, False])
    cells = [
        [r.Index, _lost_load(r), "yes" if r.studied else "no", r.reason]
        for r in splits.head(most).itertuples()
    ]
    return Rows(["scenario", "load cut off", "rest solved", "reason"], "<><<", cells)
