"""Which scenarios of a sweep put which limits at risk."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support import Array, Axes, DataFrame, whole_number
from spice_pyomo.views.plots.common import AS_TEXT, DARK, MID, PALE, axes, name_rows, short
from spice_pyomo.views.sweep_rows import ranked, rising_limit

TOP = 25
Risks = dict[str, float]  # probabilities, by the limit's name

_LISTED = re.compile(r"(.+?): (\d+\.\d+)%(?:; |$)", re.DOTALL)  # an item of the column `risks`
_STEPS = (0, 1, 5, 20, 50, 95, 100)  # per cent; on an even scale, small risks would look like none
_GREY = "#8796a4"
_NEEDED = ["at_risk", "new_at_risk", "max_loading", "rise"]
_NEEDED += [f"rise_{name}" for name in ("where", "quantity", "side", "probability")]


def outages(table: DataFrame, *, top: int = TOP, ax: Axes | None = None) -> Axes:
    """The probability that a limit fails, by scenario and limit, with the base case on top.

    `table` is a sweep's, or is read from its sweep.csv. The chart has the `top` scenarios in which
    a risk rises most, and the `top` limits whose risk they raise most. A dot marks a probability
    that the table does not record.
    """
    scenarios, limits, shares = risk_matrix(table, top)
    ax = axes(ax, size=chart_size(shares))
    if not limits:
        ax.set_axis_off()
        words = "No solved scenario raises the risk at any limit"
        ax.text(0.5, 0.5, words, ha="center", transform=ax.transAxes)
        return ax
    _draw_cells(ax, shares)
    name_rows(ax, [short(name) for name in scenarios])
    slanted: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(limits)), [short(name) for name in limits], **slanted, **AS_TEXT)
    ax.set_xlim(-0.5, len(limits) - 0.5)
    ax.set_ylim(len(scenarios) - 0.5, -0.5)
    ax.tick_params(labelsize="small")
    ax.spines[:].set_visible(False)
    return ax


def chart_size(shares: Array) -> tuple[float, float]:
    """In inches: the cells, and room for their names."""
    return max(6.4, 3.6 + 0.26 * shares.shape[1]), max(3.6, 2.2 + 0.22 * shares.shape[0])


def _draw_cells(ax: Axes, shares: Array) -> None:
    from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap

    colours = LinearSegmentedColormap.from_list("risk", [PALE, MID, DARK], len(_STEPS) - 1)
    mesh = ax.pcolormesh(
        *(np.arange(size + 1) - 0.5 for size in shares.shape[::-1]),
        np.ma.masked_where(~(shares > 0), 100 * shares),
        cmap=colours.with_extremes(bad="#f4f6f8"),
        norm=BoundaryNorm(_STEPS, colours.N),
        edgecolors="white",
        linewidth=1,
    )
    ax.figure.colorbar(mesh, ax=ax, label="Probability of violation (%)", aspect=30, pad=0.02)
    rows, columns = np.nonzero(np.isnan(shares))
    if len(rows):
        ax.plot(columns, rows, ".", color=_GREY, markersize=3)
        ax.set_title("A dot: not recorded", loc="right", fontsize="small")


def risk_matrix(table: DataFrame, top: int) -> tuple[list[str], list[str], Array]:
    """The scenarios, the limits, and the probabilities, which are NaN where not recorded."""
    top, table = whole_number("top", top, 1), _by_scenario(table)
    is_base = table.index == "base"
    bases = list(table[is_base].head(1).itertuples())
    worst = list(ranked(table[~is_base]).query("rise > 0").head(top).itertuples())
    # A base case with many risks lists only some, but each rise tells of one more.
    before = {rising_limit(r): r.rise_probability - r.rise for r in worst}
    before |= _risks(bases[0]) if bases else {}
    after = [_risks(row) for row in worst]
    limits = _raised_limits(before, after, top)

    rows, shares = bases + worst, []
    for row, risks in zip(rows, [before] * len(bases) + after, strict=True):
        whole = sum(risk > 0 for risk in risks.values()) >= row.at_risk
        shares.append([risks.get(name, 0.0 if whole else np.nan) for name in limits])
    return [str(row.Index) for row in rows], limits, np.reshape(shares, (len(rows), len(limits)))


def _by_scenario(table: DataFrame) -> DataFrame:
    if missing := [name for name in _NEEDED if name not in getattr(table, "columns", ())]:
        raise InputError(
            f"table must come from sweep, but this {type(table).__name__} has no column "
            f"{missing[0]}. Pass what sweep returns, or pandas.read_csv of its sweep.csv."
        )
    return table.set_index("scenario") if "scenario" in table else table


def _risks(row: Any) -> Risks:
    """The largest rise first. A row from an older journal names only that one."""
    risks = {rising_limit(row): row.rise_probability} if row.rise > 0 else {}
    for name, share in _LISTED.findall(str(getattr(row, "risks", ""))):
        risks.setdefault(name, float(share) / 100)
    return risks


def _raised_limits(before: Risks, after: list[Risks], top: int) -> list[str]:
    """By their rise over all the scenarios. Each scenario's own largest is sure of a place."""
    rises: Risks = defaultdict(float)
    for risks in after:
        rise = 1.0
        for name, risk in risks.items():
            # The order bounds a rise where the base case's risk is not recorded.
            rise = min(rise, max(0.0, risk - before.get(name, 0.0)))
            rises[name] += rise
    leading = {next(iter(risks)) for risks in after}
    raised = sorted((n for n in rises if rises[n] or n in leading), key=lambda n: -rises[n])
    kept = sorted(raised, key=lambda name: name not in leading)[:top]
    return sorted(kept, key=raised.index)
