"""The options that name outages, and the limits that hold after one."""

from __future__ import annotations

import re
from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli.options import together
from spice_pyomo.cli.run import Run

LIMITS = ("rating", "rating_factor", "voltage_band")
_GROUP = re.compile(r"\s*\d+(\s*\+\s*\d+)+\s*")
_LONGEST_SPAN = 1_000_000


def _rows(context: Any, parameter: Any, text: str | None) -> Any:
    if text is None or text == "all":
        return text
    try:
        return [item for part in text.split(",") for item in _items(part)]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is neither 'all' nor rows such as 3,7,10-20, or 3+7 for two together."
        ) from None


def _items(part: str) -> list[Any]:
    """A row, the rows of a span, or one group."""
    if _GROUP.fullmatch(part):
        return [tuple(map(int, part.split("+")))]
    ends = [int(end) for end in part.split("-", 1)]
    if not 0 <= ends[-1] - ends[0] < _LONGEST_SPAN:
        raise ValueError(part)
    return list(range(ends[0], ends[-1] + 1))


outage_options = together(
    click.option(
        "--branches",
        callback=_rows,
        metavar="all|ROWS",
        help="Branches to lose: 3,7,10-20. 3+7 loses two together.",
    ),
    click.option("--generators", callback=_rows, metavar="all|ROWS", help="Generators to lose."),
    click.option(
        "--outages",
        metavar="all|FILE",
        help="Every branch, or the outages of a CSV file, a PSS/E .con file or a change table.",
    ),
    click.option(
        "--rating",
        type=click.Choice(("A", "B", "C"), case_sensitive=False),
        metavar="A|B|C",
        help="The branch rating that holds after an outage. Default for a list of outages: C.",
    ),
    click.option("--rating-factor", type=float, help="Multiplies that rating: 1.2 for 120%."),
    click.option(
        "--voltage-band", type=float, help="Widens voltage limits after an outage, in p.u."
    ),
)


def take_outages(run: Run, options: dict[str, Any]) -> sp.Outages | None:
    """The list that `outage_options` describe, if any is given. Removes them from `options`."""
    taken = {name: options.pop(name) for name in ("branches", "generators", "outages", *LIMITS)}
    asked = {name: value for name, value in taken.items() if value is not None}
    if not asked:
        return None
    file = asked.pop("outages", None)
    if file != "all":
        return sp.outages(run.network, file=file, **asked)
    if asked.setdefault("branches", "all") != "all":  # its groups come on top
        asked["branches"] = [*run.network.grid.branch.tolist(), *asked["branches"]]
    return sp.outages(run.network, **asked)
