"""The one CSV reader. It takes files as spreadsheets save them, and refuses what is ambiguous."""

import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support.arrays import Array
from spice_pyomo.support.text import read_text
from spice_pyomo.support.wording import folded

# A number by its decimal mark. Group 1 is set if it has a thousands separator.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}([{other}'’ \xa0\u202f])\d{{3}}(?:\1\d{{3}})*|\d+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
MOMENT = re.compile(
    r"(?:[^\W\d]{2,9},? )?(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}"
    r"|\d\d?\.?[- ][^\W\d]{3,9}\.?[- ](?:\d\d){1,2}|[^\W\d]{3,9}\.? \d\d?, \d{4}|\d{8}T\d\d:?\d\d"
    r"|\d\d?:\d\d)(?:[T_ :,+Z].*|(?<=T\d{4})\d\dZ?)?"
)
_UNIT = re.compile(r"[\[(]?([kmg](w|var?|wh)|p\.?u\.?|%|)[\])]?")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|average|mean):?")
_MISSING = re.compile(r"n/?a|nan|null|none|-+|#.*")


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Cells as text. A column is chosen by its name, in any letter case, or by its position."""

    path: str
    names: tuple[str, ...]  # as spelt in the file; "column 3" where it gives none
    columns: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]  # where each row is in the file, from 1
    has_header: bool
    delimiter: str

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._positions

    @property
    def cells(self) -> dict[str, tuple[str, ...]]:
        return dict(zip(self.names, self.columns, strict=True))

    def text(self, column: str | int) -> tuple[str, ...]:
        """The cells of a column, without surrounding blanks."""
        return self.columns[self._position(column)]

    def numbers(self, column: str | int, *, gaps: bool = False) -> Array:
        """The cells of a column as finite floats; with `gaps`, NaN where a value is missing."""
        cells = self.text(column)
        joined = " ".join(cells)
        if "_" not in joined and ("." not in joined or not self._may_group_with_points):
            try:
                if np.isfinite(values := np.array(cells, dtype=float)).all():
                    return values
            except ValueError:
                pass
        name = self.names[self._position(column)]
        return np.array(
            [
                math.nan
                if gaps and _MISSING.fullmatch(_key(cell) or "-")
                else self._number(name, line, cell)
                for line, cell in zip(self.lines, cells, strict=True)
            ]
        )

    def _number(self, name: str, line: int, cell: str) -> float:
        readings = _readings(cell)
        if len(set(readings.values())) > 1:
            readings = {mark: readings[mark] for mark in self._decimal_marks}
        values = sorted(set(readings.values()))
        if len(values) == 1 and math.isfinite(values[0]):
            return values[0]
        if len(values) > 1:
            problem = f"{cell!r} could be {values[0]:g} or {values[1]:g}. Save the file with "
            problem += "commas between columns, decimal points and no thousands separators"
        elif cell:
            problem = f"{cell!r:.60} is not a finite number. Write a plain one, with no unit or %"
        else:
            problem = "the cell is empty. Fill it in or remove the row"
        raise InputError(f"{self.path}, line {line}, column {name!r}: {problem}.")

    @cached_property
    def _may_group_with_points(self) -> bool:
        return self.delimiter == ";" or any("," in "".join(cells) for cells in self.columns)

    @cached_property
    def _decimal_marks(self) -> str:
        """The marks that remain possible in 1,234 or 1.234, given the table's other numbers."""
        proven, grouped, doubtful = set(), False, set()
        for cell in {cell for cells in self.columns for cell in cells}:
            readings = _readings(cell)
            if len(readings) == 1:
                proven |= set(readings)
                grouped |= "." in cell and "," in cell
            elif len(set(readings.values())) > 1:
                doubtful.add("." if "." in cell else ",")
        if not proven:
            proven = {"," if self.delimiter == ";" else "."}
        # A thousands separator is believed only where some other number plainly has one.
        return proven.pop() if len(proven) == 1 and (grouped or doubtful <= proven) else ".,"

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {_key(name): position for position, name in enumerate(self.names)}

    def _position(self, column: str | int) -> int:
        if not isinstance(column, str):
            return column
        if column not in self:
            found = ", ".join(map(repr, self.names[:12])) + ", ..." * (len(self.names) > 12)
            remedy = f"Its columns are {found}." if self.has_header else "Add a header line."
            raise InputError(f"{self.path} has no column {column!r}. {remedy}")
        return self._positions[_key(column)]


class _Row(NamedTuple):
    line: int
    cells: list[str]  # without trailing empty ones


def read_table(
    path: str | os.PathLike[str],
    what: str = "CSV file",
    *,
    header: bool | None = None,
    headings: Collection[str] = (),
) -> Table:
    """Read a table with at least one row of data.

    `header` says whether a first row of whole numbers names the columns, as bus numbers do. By
    default it does if there are several columns and fractions below; other doubtful files are
    refused. A first row with text is always a header, and one with fractions never.
    The first row with one of `headings`, as `folded` spells them, is the header: in a table of
    words and empty cells, nothing else tells it from a title.
    """
    text = read_text(path, what)
    declared = re.match(r'\s*"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    delimiter = declared[1] if declared else _sniff(text)
    rows = _split(text, delimiter, path)
    headed = [i for i, row in enumerate(rows[:50]) if any(folded(c) in headings for c in row.cells)]
    rows = rows[headed[0] :] if headed else _without_title(rows)
    has_header = bool(rows) and _is_header(rows, header, path)
    body = [row for row in rows[has_header:] if not re.match(r"#(\s|$)", row.cells[0])]
    if not body:
        raise InputError(f"The {what} {path} has no rows of data. Check that it is the right file.")
    width = len(rows[0].cells)
    for row in body:
        if len(row.cells) > width:
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} cells, but line {rows[0].line} has "
                f"{width}. Name every column, and quote any cell that holds {delimiter!r}."
            )
        label = _key(next(filter(None, row.cells)))
        if _SUMMARY.fullmatch(label) and row is body[-1] and label not in map(_key, rows[0].cells):
            raise InputError(f"{path}, line {row.line}: a {label!r} row is not data. Remove it.")
    cells = zip(*(row.cells + [""] * (width - len(row.cells)) for row in body), strict=True)
    given = (
        [rows[0].cells[0].removeprefix("# "), *rows[0].cells[1:]] if has_header else [""] * width
    )
    columns = [
        (name or f"column {number}", column)
        for number, (name, column) in enumerate(zip(given, cells, strict=True), 1)
        if name or any(column)
    ]
    if repeated := [key for key, n in Counter(_key(name) for name, _ in columns).items() if n > 1]:
        raise InputError(
            f"{path}, line {rows[0].line}: two columns are named {repeated[0]!r}. Rename one."
        )
    names, values = zip(*columns, strict=True)
    lines = tuple(row.line for row in body)
    return Table(os.fspath(path), names, values, lines, has_header, delimiter)


def table_from(frame: Any, name: str) -> Table:
    """Of a DataFrame or a Series. An index that does more than number the rows is a column."""
    frame = frame.to_frame(frame.name or "load") if frame.ndim == 1 else frame
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        frame = frame.rename_axis([own or "time" for own in frame.index.names])
        frame = frame.reset_index(allow_duplicates=True)
    names = tuple(map(str, frame.columns))
    if not frame.size or len({*map(_key, names)}) < len(names):
        raise InputError(f"{name} must have some rows, and no two columns of one name.")
    cells = tuple(tuple(map(str, column.tolist())) for _, column in frame.items())
    return Table(name, names, cells, tuple(range(1, len(frame) + 1)), True, ",")


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


def _readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that makes it a number."""
    cell = cell.replace("\u2212", "-")
    return {
        mark: float((cell.replace(found[1], "") if found[1] else cell).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if (found := pattern.fullmatch(cell))
    }


def _is_value(cell: str) -> bool:
    return bool(_readings(cell) or MOMENT.fullmatch(cell))


def _sniff(text: str) -> str:
    """The delimiter that most of the last lines use. A title is least likely there."""
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in text.split("\n") if line.strip()]
    last = lines[-50:]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in last) > len(last) or (
            last and delimiter != "," and delimiter in last[-1] and len(last) == 2
        ):
            # One column of decimal commas shows itself by a header that has no comma.
            above = next((line for line in reversed(lines) if "," not in _readings(line)), ",")
            if delimiter != "," or "," in above or above is lines[-1]:
                return delimiter
    if last and "," in _readings(last[-1]) and "," in "".join(last[1:]):
        return ";"
    spaced = [line.split() for line in last]
    numeric = sum(len(words) > 1 and all(map(_readings, words)) for words in spaced)
    return " " if numeric and 2 * numeric >= len(last) else ","


def _split(text: str, delimiter: str, path: str | os.PathLike[str]) -> list[_Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^# ", "", text)  # the header of numpy.savetxt
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for raw in reader:
            if reader.line_num > line and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(_Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check the quotes there.") from None
    return rows


def _without_title(rows: list[_Row]) -> list[_Row]:
    """Drop what stands above the header. In doubt a row stays, and fails later by its line."""
    if not rows:
        return rows
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    start = 0
    for position, row in enumerate(rows[:50]):
        words = [cell for cell in row.cells if cell]
        if all(map(_is_value, words)):
            # Right under a lone title, this is a header of bus numbers or the first row of data.
            above = rows[start:position]
            lone = all(len(r.cells) == 1 < width or r.cells[0][:2] == "# " for r in above)
            named = bool(above) and len(above[-1].cells) == width
            return rows[position if lone and not named else start :]
        if position and len(row.cells) >= width and _can_follow_title(rows[start], row, width):
            start = position
        elif len(row.cells) >= width and position > start:
            break
    return rows[start:]


def _can_follow_title(title: _Row, row: _Row, width: int) -> bool:
    """Whether `row` is the header, and `title`, the candidate so far, is not."""
    if len(title.cells) == 1 < width:
        return True
    keys = [_key(cell) for cell in row.cells]
    if len(set(keys)) < len(keys) or any(map(_MISSING.fullmatch, keys)):
        return False
    if width > 1 and all(map(_UNIT.fullmatch, keys)):
        return False
    if len(title.cells) != width:
        return not _is_value(row.cells[0])
    prose = " " in "".join(title.cells) or row.line > title.line + 1
    return prose and not any(re.match(r"[-+.]?\d", cell) for cell in row.cells)


def _is_header(rows: list[_Row], numbered: bool | None, path: str | os.PathLike[str]) -> bool:
    first = rows[0].cells
    if not all(map(_is_value, first)):
        # A time at its start, or fractions among gaps, make a row data with a bad cell.
        known = [cell for cell in first if cell and not _MISSING.fullmatch(_key(cell))]
        gappy = all(map(_is_value, known)) and not all(map(str.isdigit, known))
        return not (gappy or MOMENT.fullmatch(first[0]))
    if not all(cell.isdigit() and cell != "0" for cell in first) or len(set(first)) < len(first):
        return False
    if numbered is not None:
        return numbered
    below = [[row.cells[k] for row in rows[1:50] if k < len(row.cells)] for k in range(len(first))]
    if len(first) > 1 and not any(all(map(str.isdigit, cells)) for cells in below):
        return True
    raise InputError(
        f"{path}, line {rows[0].line}: these whole numbers could be column names or data. "
        "Start the file with a header line that has a word in it, such as 'bus,area' or 'time,4,7'."
    )
