"""Which columns of a table say when, and which part of a time each one holds."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from spice_pyomo.support.csv_table import MOMENT
from spice_pyomo.support.times.cells import OFFSETS, cell_texts

# A table's columns by heading. An index that has no name goes under "".
Cells = Mapping[str, Any]

# The words of a heading say which part of a time its column holds, and of which time.
_PARTS = {
    word: part
    for part, words in {
        "moment": "time timestamp stamp date datetime datum zeit dt t ts snapshot epoch unix mtu",
        "year": "year yr",
        "month": "month",
        "day": "day",
        "hour": "hour hr he",
        "minute": "minute",
        "second": "second",
        "period": "period interval",
        "zone": "zone timezone tz zeitzone",
        "lead": "lead horizon",
    }.items()
    for word in words.split()
}
ISSUE = re.compile(
    r"\b(issu|creat|publi|init|origin|generated|evaluat|updat|run\b|ref|made|as ?of\b)"
)
START = re.compile(r"\b(start|begin|from\b|von\b)")
END = re.compile(r"\b(end|ende|ending|he|to|until|stop|finish|bis)\b")
DELIVERY = re.compile(r"\b(deliver|valid|target)")
_FILLER = re.compile(r"local|settlement|trading|opr|operating|forecast|of|at|in|h|m?s|seconds|\d+")
_GLUED = re.compile(
    r"(interval|period|hour|time|\b)(start|begin(?:ning)?|end(?:ing)?)(?=time|date|utc|gmt|[\W_]|$)"
)
_OFFSET = re.compile(rf"(?!west)({'|'.join(OFFSETS)})? ?([-+][\d:]+)?|\w+/.+")
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.0*)?")


class Column(NamedTuple):
    name: str
    words: str
    part: str


def time_columns(table: Cells) -> list[str]:
    """The columns that say when, by their headings or their first cells. This loads no pandas."""
    return [column.name for column in classify(table)]


def classify(table: Cells) -> list[Column]:
    found = []
    for name, cells in table.items():
        spaced = _GLUED.sub(r"\1 \2 ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
        words = " ".join(re.findall(r"[^\W_]+", spaced))
        first = [cell for cell in cell_texts(cells[:20]) if cell]
        known = (ISSUE, START, END, DELIVERY)
        parts = {
            _PARTS.get(word)
            for word in re.findall(r"[^\W_]+", re.sub(r"\w+/\w+", "", spaced))
            if word in _PARTS
            or not (word in OFFSETS or _FILLER.fullmatch(word) or any(p.match(word) for p in known))
        }
        if first and all(re.match(r"\d\d?:\d\d[^/]*$", cell) for cell in first):
            part = "clock"
        elif first and all(map(_is_moment, first)):
            part = "moment"
        elif first and parts and None not in parts:
            part = max(map(str, parts), key=("period", "moment", *_PARTS.values()).index)
            part = "period" if parts == {"period", "moment"} else part
            if words == "zone" and not all(map(_OFFSET.fullmatch, first)):
                part = "place"  # a market's, as in NORTH or WEST
        elif not name or (name == "column 1" and first == list(map(str, range(len(first))))):
            part = "index"  # as pandas writes it
        else:
            continue
        found.append(Column(name, words, part))
    return found


def _is_moment(cell: str) -> bool:
    dated = MOMENT.fullmatch(cell.upper()) or re.search(r"\d\d.*\D\d\d?:\d\d", cell)
    return bool(dated or _EPOCH.fullmatch(cell))
