"""The rows of a table as periods that follow each other: their names and their lengths."""

import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support.arrays import Array
from spice_pyomo.support.times.columns import END, START, classify
from spice_pyomo.support.times.instants import HOUR, written
from spice_pyomo.support.times.read import read_times
from spice_pyomo.support.times.zones import on_one_line
from spice_pyomo.support.wording import listing

_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::00)?(?: ?([ap])\.?m\.?)?", re.IGNORECASE)
_IN_HOURS = {"day": 24, "hour": 1, "h": 1, "hr": 1, "min": 1 / 60, "minute": 1 / 60}
_MINUTE = 1.001 / 60  # hours, by which an end such as 00:59 may precede the next start
_MILLISECONDS = 3_600_000  # in an hour
_CLOCK_SPAN = re.compile(
    rf"(?P<start>{_CLOCK.pattern}) ?[-\u2013] ?(?P<end>{_CLOCK.pattern})", re.I
)
_DATED_SPAN = re.compile(r"(?P<start>.*\d:\d\d.*) (?:[-\u2013]|to) (?P<end>.*\d:\d\d.*)")
Columns = Mapping[str, Sequence[str]]


def row_times(cells: Columns, where: str) -> list[str]:
    """As written, except that dates which are spread over numbers are put together."""
    if len(cells) > 2:
        readings = read_times(cells, where)
        if len(readings) == 1 and not np.isnan(readings[0].seconds).any():
            return [written(seconds) for seconds in readings[0].seconds]
    return [" ".join(row) for row in zip(*cells.values(), strict=True)]


def period_hours(cells: Columns, where: str, count: int) -> Array:
    """Each lasts until the next begins. The last ends where the table says, or else is as long as
    the one before it. Rows that are only numbered last an hour."""
    if not cells:
        return np.ones(count)
    cells = _with_spans_split(cells)
    starts, ends, others = _by_role(cells)
    if starts and ends:
        return _between(starts, ends, others, where)
    if count == 1:
        return np.ones(1)
    gaps = _gaps(cells, where)
    if ends and np.ptp(gaps) > _MINUTE:
        warnings.warn(
            f"{where} does not say when its first period begins, so that is taken to last "
            f"{gaps[0]:g} h, as the second does. To set it, add a column of starts.",
            SpiceWarning,
            stacklevel=4,
        )
    return np.r_[gaps[0], gaps] if ends else np.r_[gaps, gaps[-1]]


def _with_spans_split(cells: Columns) -> Columns:
    """A column of spans, such as 06:00-08:00, becomes one of starts and one of ends."""
    for name, own in cells.items():
        spans = [_CLOCK_SPAN.fullmatch(cell) or _DATED_SPAN.fullmatch(cell) for cell in own]
        if all(spans):
            sides = {side: [span[side] for span in spans if span] for side in ("start", "end")}
            return {other: cells[other] for other in cells if other != name} | sides
    return cells


def _by_role(cells: Columns) -> tuple[Columns, Columns, Columns]:
    """The starts, the ends and the others. Beside ends, a column like theirs is one of starts."""
    columns = classify(cells)
    ends = [c for c in columns if END.search(c.words)]
    rest = [c for c in columns if c not in ends]
    alike = [c for c in rest if c.part in {e.part for e in ends} or ":" in cells[c.name][0]]
    starts = [c for c in rest if START.search(c.words)] or alike * bool(ends)
    roles = [{c.name: cells[c.name] for c in role} for role in (starts, ends)]
    return roles[0], roles[1], {n: own for n, own in cells.items() if n not in roles[0] | roles[1]}


def _between(starts: Columns, ends: Columns, others: Columns, where: str) -> Array:
    """The last end is one more time. The others must be the next row's start."""
    if len(starts) != len(ends):
        raise InputError(
            f"{where} has its starts in {listing(starts)} and its ends in {listing(ends)}. Write "
            "both in the same form."
        )
    pairs = list(zip(starts.items(), ends.values(), strict=True))
    hours = _gaps({name: [*own, end[-1]] for (name, own), end in pairs}, where)
    stated = _gaps({name: [own[0], *end] for (name, own), end in pairs}, where)
    gaps = np.cumsum(hours - stated)[:-1]
    if len(gaps) and any(times.dated for times in read_times({**others, **starts}, where)):
        gaps += _gaps({**others, **starts}, where) - hours[:-1]  # clocks miss a skipped day
    for row in np.flatnonzero(np.abs(gaps) > _MINUTE)[:1]:
        end = " ".join(own[row] for own in {**others, **ends}.values())
        start = " ".join(own[row + 1] for own in {**others, **starts}.values())
        raise InputError(
            f"In {where}, a period ends at {end}, but the next begins at {start}. Ramps and stores "
            "need periods that follow each other: add what is missing, or schedule each run alone."
        )
    milliseconds = np.round(hours * _MILLISECONDS)
    # The last end is as early as the one before it, unless it closes whole quarters of an hour.
    if milliseconds[-1] % (_MILLISECONDS / 4):
        milliseconds[-1] += round(gaps[-1:].sum() * _MILLISECONDS)
    return milliseconds / _MILLISECONDS


def _gaps(cells: Columns, where: str) -> Array:
    readings = read_times(cells, where)
    found = [np.diff(on_one_line(times)[0]) / HOUR for times in readings if times.dated]
    if not found:
        if len(clocks := [c.name for c in classify(cells) if c.part == "clock"]) > 1:
            raise InputError(f"{where} has the times {listing(clocks)}. Head them start and end.")
        gaps = np.diff(sum(_in_hours(*column, where) for column in cells.items()))
        found = [np.where(gaps <= -12, gaps + 24, gaps)]  # past midnight the clock starts again
    if not (rising := [gaps for gaps in found if (gaps > 0).all()]):
        raise InputError(
            f"The times of {where} must rise from row to row. Sort them, and where the clocks "
            "change, write each with its offset, as in 2030-10-27 02:00+01:00."
        )
    # Of the ways to read 01/02/2030, that is meant which keeps the rows together.
    return np.asarray(min(rising, key=np.sum))


def _in_hours(heading: str, column: Sequence[str], where: str) -> Array:
    clocks = [clock for cell in column if (clock := _CLOCK.fullmatch(cell))]
    if len(clocks) == len(column):
        hours = (int(c[1]) % 12 + 12 * (c[3] in "pP") if c[3] else int(c[1]) for c in clocks)
        return np.add([*hours], [int(c[2]) / 60 for c in clocks])
    if all(re.fullmatch(r"\d+(\.\d*)?", cell) for cell in column):
        numbers = np.array(column, dtype=float)
        words = (word.removesuffix("s") for word in re.findall(r"[a-z]+", heading.lower()))
        if unit := next(filter(None, map(_IN_HOURS.get, words)), 0):
            return unit * numbers
        if set(np.diff(numbers)) in ({0}, {1}):
            return numbers
    raise InputError(
        f"{where} does not say in what unit {heading} is, or it holds no times. Head it hour, or "
        "write times as in 2030-05-31 13:00."
    )
