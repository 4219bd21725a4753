"""Correlation matrices and records of errors, from CSV files, DataFrames or nested lists."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support import LARGEST, Array, folded
from spice_pyomo.support.csv_table import read_table
from spice_pyomo.support.times import Cells, time_columns
from spice_pyomo.uncertainty.naming import Directory

_ROUNDING = 1e-6
_NUMERIC = re.compile(r"\W*\d[\d\WeE]*")


@dataclass(frozen=True, eq=False)
class Columns:
    """A table whose columns are converted only when asked for. It may have no headings."""

    where: str
    count: int
    numbers: Callable[[int], Any]
    headings: Sequence[str] | None = None
    row_names: Sequence[str] | None = None
    times: Cells = field(default_factory=dict)  # the columns that say when
    gaps: bool = False  # whether values may be missing

    def of_sources(self, names: Sequence[str]) -> Array:
        """(rows, sources), by heading where there are headings, else as the columns stand."""
        if self.headings is not None:
            order = Directory(names).columns(self.headings, self.where)
        elif self.count == len(names):
            order = list(range(self.count))
        else:
            raise InputError(
                f"{self.where} has {self.count} columns for {len(names)} sources. Give it one per "
                "source, and list those in order under the key sources."
            )
        return _numbers([self.numbers(column) for column in order], self.where, self.gaps).T


def read_columns(
    given: Any, key: str, folder: Path, sources: Sequence[str] = (), *, header: bool = True
) -> Columns:
    """`key` is "matrix", or else that of a record. Times and columns of text are set aside.

    A column that is named after one of `sources` holds no times, whatever the name.
    """
    record = key != "matrix"
    cells: Cells
    if isinstance(given, str | os.PathLike):
        table = read_table(folder / given, f"{key} file", header=header)
        where, cells, headed = table.path, table.cells, table.has_header
    elif hasattr(given, "iloc"):
        where, (cells, headed) = key, frame_cells(given, key)
    else:
        values = _numbers(given, key, record)
        return Columns(key, values.shape[1], lambda i: values[:, i], gaps=record)
    directory = Directory(sources)
    times = time_columns({n: c for n, c in cells.items() if directory.find(n) is None})
    if not record:
        times = [
            name
            for name in times
            if name == "column 1" or (not name and count_from_zero(cells[""]))
        ]
        times = times if headed or "" in cells else []
    elif len([name for name in cells if name]) == 1:  # A lone column holds the values.
        times = [name for name in times if not name]
    own = [name for name in cells if name not in times]
    kept = [n for n in own if n and any(_NUMERIC.fullmatch(str(cell)) for cell in cells[n])]
    labels = None if record else _row_names(cells, own, kept, headed)
    kept = [name for name in kept if name != labels]
    if not kept:
        raise InputError(f"{where} has no column of numbers, other than times. Check its columns.")
    rows = None if labels is None else [str(cell) for cell in cells[labels]]

    def numbers(i: int) -> Any:
        if isinstance(given, str | os.PathLike):
            return table.numbers(kept[i], gaps=record)
        column: Any = cells[kept[i]]
        return column.to_numpy(object, na_value=np.nan)

    headings = kept if headed else rows
    return Columns(where, len(kept), numbers, headings, rows, {n: cells[n] for n in times}, record)


def frame_cells(given: Any, where: str) -> tuple[Cells, bool]:
    """The index and columns of a DataFrame or Series by name, and whether it has headings."""
    frame = given if hasattr(given, "columns") else given.to_frame()
    headed = not count_from_zero(frame.columns)
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{where} has two columns for {twice}. Keep one.")
    cells = {}
    for level, name in enumerate(frame.index.names):
        unnamed = f"level {level}" if level else ""
        cells[unnamed if name is None else str(name)] = frame.index.get_level_values(level).array
    return cells | {name: frame.iloc[:, i].array for i, name in enumerate(names)}, headed


def count_from_zero(labels: Any) -> bool:
    """Whether these are the labels that pandas gives where there are none."""
    return all(str(label) == str(i) for i, label in enumerate(labels))


def _row_names(cells: Cells, own: list[str], kept: list[str], headed: bool) -> str | None:
    """The column that names a matrix's rows."""
    known = {folded(name) for name in cells}
    for name in own:
        if name not in kept and known.issuperset(map(folded, cells[name])):
            return name
    if own and (own[0] not in kept or (headed and len(kept) == len(cells[own[0]]) + 1)):
        return own[0]
    return None


def _numbers(given: Any, where: str, gaps: bool) -> Array:
    try:
        values = np.asarray(given)
        values = values.astype(float) if values.dtype.kind in "iufO" else np.empty(0)
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if (
        values.ndim != 2
        or not values.size
        or not ((abs(values) <= LARGEST) | (np.isnan(values) & gaps)).all()
    ):
        raise InputError(
            f"{where} must be rows of equal length that hold only numbers, with "
            f"{'' if gaps else 'no gaps and '}none above {LARGEST:g}. Give a list of lists, an "
            f"array or the name of a CSV file."
        )
    return values


def correlation_matrix(columns: Columns, names: Sequence[str]) -> Array:
    matrix = columns.of_sources(names)
    if len(matrix) != columns.count:
        raise InputError(
            f"{columns.where} has {len(matrix)} rows and {columns.count} columns. A correlation "
            "matrix is square; a record of forecast errors goes under the key errors."
        )
    if labels := columns.row_names or columns.headings:
        matrix = matrix[Directory(names).columns(labels, f"The transpose of {columns.where}")]
    return checked_correlation(matrix, names, columns.where)


def checked_correlation(matrix: Array, names: Sequence[str], where: str) -> Array:
    def refuse(fault: str) -> InputError:
        return InputError(f"{where} gives no correlation matrix: {fault}.")

    i = int(abs(matrix.diagonal() - 1).argmax())
    if abs(matrix[i, i] - 1) > _ROUNDING:
        raise refuse(
            f"the diagonal holds {matrix[i, i]:g} for {names[i]}, not 1. If it is a covariance "
            "matrix, divide each entry by the two standard deviations"
        )
    i, j = divmod(int(abs(matrix).argmax()), len(matrix))
    if abs(matrix[i, j]) > 1 + _ROUNDING:
        raise refuse(f"{names[i]} and {names[j]} have {matrix[i, j]:g}. Use values from -1 to 1")
    i, j = divmod(int(abs(matrix - matrix.T).argmax()), len(matrix))
    if abs(matrix[i, j] - matrix[j, i]) > _ROUNDING:
        raise refuse(
            f"{names[i]} and {names[j]} have {matrix[i, j]:g} one way and {matrix[j, i]:g} the "
            "other. Fill both triangles with the same values"
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise refuse(
            f"no variables can have all these correlations at once (an eigenvalue is {lowest:.3g})."
            " If the entries were rounded, give more digits; otherwise multiply those off the "
            f"diagonal by {np.floor(1e4 / (1 - lowest)) / 1e4:g} or less"
        )
    return matrix
