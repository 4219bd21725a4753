"""A sweep's table for the terminal."""

from spice_pyomo.support import DataFrame
from spice_pyomo.views import sweep_rows

_EXCEPTIONS_SHOWN = 3


def sweep_text(table: DataFrame, top: int) -> str:
    parts = [
        f"{sweep_rows.headline(table)}{sweep_rows.cut_short(table, top)}\n"
        f"{sweep_rows.ranking_rows(table, top)}"
        + f"\n{sweep_rows.DOUBTED}"
        * sweep_rows.has_doubts(table, top)
    ]
    for section in sweep_rows.exceptions(table, _EXCEPTIONS_SHOWN):
        lines = [f"  {name}: {reason}" for name, *_, reason in section.rows.cells]
        parts.append("\n".join([section.heading, *lines]))
    return "\n\n".join(parts)
