"""How a chance-constrained dispatch settled."""

from spice_pyomo.errors import InputError
from spice_pyomo.results import ChanceResult
from spice_pyomo.support import Axes, tolerances
from spice_pyomo.views.plots.common import DARK, LIMIT, axes, finish


def rounds(result: ChanceResult, *, ax: Axes | None = None) -> Axes:
    """Each round's cost above the deterministic OPF, and its worst excess over a limit.

    The excess is on a twin axis at the right, logarithmic down to 1e-6 p.u.
    """
    if getattr(result, "deterministic_cost", None) is None:
        raise InputError(
            f"result must come from chance_constrained_opf, but is a {type(result).__name__}."
        )
    table, ax = result.rounds, axes(ax)
    extra, excess = table["cost"] - result.deterministic_cost, table["excess_pu"]
    lines = ax.plot(table.index, extra, "o-", color=DARK, label="Cost (left)")
    right = ax.twinx()
    lines += right.plot(
        table.index, excess, marker="s", clip_on=False, label="Worst excess (right)", **LIMIT
    )
    right.set_yscale("symlog", linthresh=tolerances.LIMIT)
    right.set_ylim(0, 3 * max(excess.max(), tolerances.LIMIT))
    right.set_ylabel("Worst excess over a limit (p.u.)")
    right.spines["top"].set_visible(False)
    ax.set_xticks(table.index[:: 1 + len(table) // 21])
    return finish(ax, "Round", "Cost above deterministic (per hour)", handles=lines)
