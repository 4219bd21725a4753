"""Pieces of HTML. Every function here escapes the text that it is given."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape


def tag(name: str, text: object, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def table(header: Sequence[object], rows: Iterable[Sequence[object]], align: str) -> str:
    """`align` has a < or > for each column."""

    def line(name: str, cells: Sequence[object]) -> str:
        sides = ("left" if side == "<" else "right" for side in align)
        parts = (
            f'<{name} style="text-align:{side}">{escape(str(cell))}</{name}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>\n"

    head = f"<thead>{line('th', header)}</thead>" if header else ""
    body = "".join(line("td", row) for row in rows)
    return f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>'


def facts(pairs: dict[str, str]) -> str:
    return table((), pairs.items(), "<<").replace('class="table"', 'class="table facts"', 1)


def bullets(items: Iterable[str]) -> str:
    listed = "".join(tag("li", item) for item in items)
    return f"<ul>{listed}</ul>" if listed else ""
