"""Tables as CSV files that are safe to open in a spreadsheet."""

import re
from functools import lru_cache
from os import PathLike
from typing import Any

import numpy as np

from spice_pyomo.support import DataFrame
from spice_pyomo.support.files import atomic_write

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_CELLS_AT_A_TIME = 200_000


def write_csv(table: DataFrame, path: str | PathLike[str]) -> None:
    """Write UTF-8 with every digit of each number, and with the index if it has a name.

    A missing value is an empty cell. Text that a spreadsheet would run gets a leading apostrophe.
    """
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    step = max(1, _CELLS_AT_A_TIME // max(1, table.shape[1]))
    with atomic_write(path) as stream:
        stream.write(_lines([[_cell(name)] for name in table.columns]))
        for start in range(0, len(table), step):
            part = table.iloc[start : start + step]
            stream.write(_lines([_cells(column) for _, column in part.items()]))


def _lines(columns: list[list[str]]) -> bytes:
    # Readers skip a blank line, so a row of one empty cell is quoted.
    rows = (",".join(row) or '""' for row in zip(*columns, strict=True))
    return ("\n".join(rows) + "\n").encode(errors="backslashreplace")


def _cells(column: Any) -> list[str]:
    numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    cells = list(map(repr if numeric else _cell, column.tolist()))
    for row in np.flatnonzero(column.isna()):
        cells[row] = ""
    return cells


def _cell(value: Any) -> str:
    return str(value) if isinstance(value, int | float | np.number) else _text(str(value))


@lru_cache(maxsize=4096)
def _text(text: str) -> str:
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
