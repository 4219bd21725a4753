"""The rows of a table as periods that follow each other: their names and their lengths."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support.arrays import Array
from spice_pyomo.support.times.instants import HOUR, Times, written
from spice_pyomo.support.times.read import read_times
from spice_pyomo.support.times.zones import on_one_line

_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::00)?(?: ?([ap])\.?m\.?)?(?: ?[-\u2013] ?\d\d?:\d\d)?", re.IGNORECASE
)
_IN_HOURS = {"hour": 1, "h": 1, "hr": 1, "min": 1 / 60, "minute": 1 / 60, "second": 1 / HOUR}


def row_times(cells: Mapping[str, Sequence[str]], where: str) -> list[str]:
    """As written, except that dates which are spread over numbers are put together."""
    if len(cells) > 2:
        readings = read_times(cells, where)
        if len(readings) == 1 and not np.isnan(readings[0].seconds).any():
            return [written(seconds) for seconds in readings[0].seconds]
    return [" ".join(row) for row in zip(*cells.values(), strict=True)]


def period_hours(cells: Mapping[str, Sequence[str]], where: str, count: int) -> Array:
    """Each lasts until the next begins, and the last as long as the one before it. Rows that are
    only numbered last an hour."""
    if count == 1 or not cells:
        return np.ones(count)
    readings = read_times(cells, where)
    found = [(times, _gaps(times, cells, where)) for times in readings]
    found = [(times, gaps) for times, gaps in found if (gaps > 0).all()]
    if not found:
        raise InputError(
            f"The times of {where} must rise from row to row. Sort them, and where the clocks "
            "change, write each with its offset, as in 2030-10-27 02:00+01:00."
        )
    # Of the ways to read 01/02/2030, that is meant which keeps the rows together.
    times, gaps = min(found, key=lambda each: each[1].sum())
    return np.r_[gaps[0], gaps] if times.marks == "end" else np.r_[gaps, gaps[-1]]


def _gaps(times: Times, cells: Mapping[str, Sequence[str]], where: str) -> Array:
    if times.dated:
        return np.asarray(np.diff(on_one_line(times)[0]) / HOUR)
    heading, column = [*cells.items()][-1]
    if all(clocks := [_CLOCK.fullmatch(cell) for cell in column]):
        hours = [
            (int(c[1]) % 12 + 12 * (c[3] in "pP") if c[3] else int(c[1])) + int(c[2]) / 60
            for c in clocks
            if c
        ]
    elif all(re.fullmatch(r"\d+(\.\d*)?", cell) for cell in column):
        words = (word.removesuffix("s") for word in re.findall(r"[a-z]+", heading.lower()))
        if not (unit := next(filter(None, map(_IN_HOURS.get, words)), 0)):
            return _numbered(np.array(column, dtype=float), heading, where)
        hours = [float(cell) * unit for cell in column]
    else:
        raise InputError(
            times.doubt
            or f"{where}: {column[0]!r:.60} is no time. Write it as in 2030-05-31 13:00."
        )
    gaps = np.diff(hours)
    return np.where(gaps < -12, gaps + 24, gaps)  # past midnight the clock starts again


def _numbered(numbers: Array, heading: str, where: str) -> Array:
    if (np.diff(numbers) != 1).any():
        raise InputError(
            f"{where} does not say in what unit {heading} is. Head it hour, or write times as in "
            "2030-05-31 13:00."
        )
    return np.diff(numbers)
