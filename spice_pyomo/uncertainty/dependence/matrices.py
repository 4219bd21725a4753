"""Correlation matrices and records of errors, from CSV files, DataFrames or nested lists."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support import LARGEST, Array, folded
from spice_pyomo.support.csv_table import TIME_NAME, Table, read_table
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
    times: Sequence[Any] | None = None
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


def read_columns(given: Any, key: str, folder: Path) -> Columns:
    """`key` is "matrix", or else that of a record."""
    record = key != "matrix"
    if isinstance(given, str | os.PathLike):
        return _from_file(read_table(folder / given, f"{key} file", header=True), key)
    if hasattr(given, "columns") and type(given.columns).__name__ != "RangeIndex":
        if times := [n for n in given.columns if record and TIME_NAME.fullmatch(str(n).lower())]:
            given = given.set_index(times[0])
        headings = [str(name) for name in given.columns]
        numbered = type(given.index).__name__ == "RangeIndex"
        index = [str(name) for name in given.index] if key == "matrix" and not numbered else None
        rows = None if numbered else list(given.index)
        return Columns(
            key, len(headings), lambda i: given.iloc[:, i], headings, index, rows, record
        )
    values = _numbers(given, key, record)
    return Columns(key, values.shape[1], lambda i: values[:, i], gaps=record)


def _from_file(table: Table, key: str) -> Columns:
    """Timestamps and columns of text are passed over, except the one that names a matrix's rows."""
    own = [i for i, name in enumerate(table.names) if name != table.timestamp]
    kept = [i for i in own if any(map(_NUMERIC.fullmatch, table.text(i)))]
    labels = None
    if key == "matrix" and table.has_header:
        known = {folded(name) for name in table.names}
        texts = (i for i in own if i not in kept)
        labels = next((i for i in texts if known.issuperset(map(folded, table.text(i)))), None)
        if labels is None and own and (own[0] not in kept or len(kept) == len(table.lines) + 1):
            labels = own[0]
        kept = [i for i in kept if i != labels]
    return Columns(
        table.path,
        len(kept),
        lambda i: table.numbers(kept[i], gaps=key != "matrix"),
        [table.names[i] for i in kept] if table.has_header else None,
        None if labels is None else table.text(labels),
        None if table.timestamp is None else table.text(table.timestamp),
        key != "matrix",
    )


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
