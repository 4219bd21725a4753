"""Which rows of forecasts and of actuals belong together, and their order in time."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support import Array
from spice_pyomo.support.times import DAY, HOUR, Times, on_one_line, written
from spice_pyomo.uncertainty.dependence.matrices import count_from_zero

_AMBIGUOUS = {
    "day_first": (
        "dates such as 01/02/2024 could have the day or the month first",
        "Add day_first = true or false, or write them as in 2024-02-01.",
    ),
    "hour_ending": (
        "the hours could count from 0 or from 1",
        "Head their column 'hour beginning' or 'hour ending'.",
    ),
}


@dataclass(frozen=True, eq=False)
class Record:
    """A row of values for each time, and every way to read those times."""

    where: str
    values: Array
    readings: Sequence[Times]


@dataclass(frozen=True, eq=False)
class _Outcome:
    rows: Array  # in order of time, and NaN where a value is missing
    notes: tuple[str, ...] = ()

    @property
    def complete(self) -> Array:
        return np.asarray(self.rows[~np.isnan(self.rows).any(axis=1)])


def in_order_of_time(record: Record) -> Array:
    def outcome(times: Times) -> _Outcome:
        return _Outcome(record.values[_order(times)])

    if not record.readings:
        return record.values
    if not record.readings[0].dated and record.readings[0].doubt:
        _warn(f"{record.readings[0].doubt} The rows stay in their order.")
    return _rows_of_all_readings([record], outcome)


def paired(forecasts: Record, actuals: Record) -> Array:
    """A row of forecasts and then actuals per period, in order of time. A missing one is NaN."""
    first, second = (r.readings[0] if r.readings else None for r in (forecasts, actuals))
    if first is None or second is None or not _comparable(first, second):
        return _by_position(forecasts, actuals)
    return _rows_of_all_readings(
        [forecasts, actuals], lambda a, b: _by_time(forecasts, actuals, a, b)
    )


def _warn(text: str) -> None:
    warnings.warn(text, SpiceWarning, stacklevel=3)


def _comparable(first: Times, second: Times) -> bool:
    if first.kind == second.kind == "index":
        return not (count_from_zero(first.labels) and count_from_zero(second.labels))
    return "index" not in (first.kind, second.kind)


def _by_position(forecasts: Record, actuals: Record) -> Array:
    if len(forecasts.values) != len(actuals.values):
        raise InputError(
            f"There are {len(forecasts.values):,} forecasts and {len(actuals.values):,} actuals. "
            "Give a row of each for every time, or a column of times in both."
        )
    timed = [r for r in (forecasts, actuals) if r.readings and r.readings[0].kind != "index"]
    _warn(
        f"{'Only one' if timed else 'Neither'} of forecasts and actuals has times, so their rows "
        "are paired in order. Give times in both."
    )
    rows = np.hstack([forecasts.values, actuals.values])
    return in_order_of_time(replace(timed[0], values=rows)) if timed else rows


def _rows_of_all_readings(records: Sequence[Record], outcome: Callable[..., _Outcome]) -> Array:
    """The rows on which all readings of ambiguous times agree.

    Two tables are taken to follow one convention, unless more rows pair up if they do not.
    """
    choices = list(product(*(record.readings for record in records)))
    choices.sort(key=lambda choice: not (np.diff(_order(choice[0])) > 0).all())
    found, faults = {}, []
    for choice in choices:
        try:
            found[choice] = outcome(*choice)
        except InputError as error:
            faults.append(error)
    if not found:
        raise faults[0]
    alike = [
        choice
        for choice in choices
        if (shared := choice[0].assumes.keys() & choice[-1].assumes.keys())
        and all(choice[0].assumes[key] == choice[-1].assumes[key] for key in shared)
    ]
    sizes = {choice: len(result.complete) for choice, result in found.items()}
    most = max(sizes.values())
    rivals = alike if any(sizes.get(choice) == most for choice in alike) else choices
    results = [found[choice].complete for choice in rivals if choice in found]

    def agree(tables: list[Array]) -> bool:
        return len(tables) == len(rivals) and all(np.array_equal(t, tables[0]) for t in tables)

    if not agree(results):
        key, where = next(
            (key, record.where)
            for key in _AMBIGUOUS
            for i, record in enumerate(records)
            if len({choice[i].assumes.get(key) for choice in rivals}) > 1
        )
        cause, remedy = _AMBIGUOUS[key]
        if not agree([rows[np.lexsort(rows.T)] for rows in results]):
            raise InputError(f"In {where}, {cause}, and that decides which rows pair. {remedy}")
        _warn(f"In {where}, {cause}, so the rows may not be in order of time. {remedy}")
    for note in dict.fromkeys(filter(None, found[rivals[0]].notes)):
        _warn(note)
    return found[rivals[0]].rows


def _order(times: Times) -> Array:
    """Labels are put in order only if they count through more than a day."""
    if times.dated:
        line = on_one_line(times)[0]
        # A row that could be in either of two repeated hours stays with its neighbours.
        known = np.flatnonzero(~np.isnan(line))
        if len(known):
            line = np.interp(np.arange(len(line)), known, line[known])
        return np.argsort(line, kind="stable")
    labels = [label.split() for label in times.labels]
    counts = times.kind == "label" and all(word.isdecimal() for row in labels for word in row)
    if counts and len(set(times.labels)) == len(labels) > 25 and all(len(r) == 1 for r in labels):
        return np.argsort([float(row[0]) for row in labels])
    return np.arange(len(labels))


def _by_time(forecasts: Record, actuals: Record, first: Times, second: Times) -> _Outcome:
    records, notes = (forecasts, actuals), [first.doubt, second.doubt]
    if first.kind != second.kind:
        notes.append(_refuse_or_note_mixed_kinds(records, first, second))
    if first.dated:
        first, second = _as_starts(first, second), _as_starts(second, first)
        lines = on_one_line(first, second)
    else:
        known = dict.fromkeys([*np.take(first.labels, _order(first)), *second.labels])
        place = {label: float(i) for i, label in enumerate(known)}
        lines = [np.array([place[label] for label in t.labels]) for t in (first, second)]
    tables = []
    for record, times, line in zip(records, (first, second), lines, strict=True):
        kept = _latest_issues(times, line)
        if len(kept) < len(line):
            notes.append(
                f"{record.where} has several issues for one delivery time. The last one made "
                f"before delivery is taken, which leaves out {len(line) - len(kept):,} rows. To "
                "study a longer lead time, keep only its rows."
            )
        if (twice := _listed_twice(line[kept])) is not None:
            when = written(times.seconds[kept[twice]]) if times.dated else times.labels[twice]
            if np.array_equal(lines[0], lines[1], equal_nan=True):
                note = (
                    f"The time {when} is listed more than once, so rows of the same time are "
                    "paired in order. Give each row its own date and time."
                )
                rows = np.hstack([forecasts.values, actuals.values])[_order(first)]
                return _Outcome(rows, (*notes, note))
            raise InputError(
                f"{record.where}: the time {when} is listed twice, so rows cannot be paired. Keep "
                "one row for each time, with a column per source; or add a column 'issue time'."
            )
        tables.append((line[kept], record.values[kept]))
    steps = (first.step, second.step)
    coarse = int(steps[1] > steps[0])
    # Times that are over an hour apart may be instants, such as each day's noon.
    longest = DAY if (first, second)[coarse].marks else HOUR
    if 0 < min(steps) < max(steps) <= longest and max(steps) % min(steps) == 0:
        starts = tables[coarse][0]
        tables[1 - coarse] = _means(*tables[1 - coarse], starts, max(steps), min(steps))
    if not len(np.intersect1d(tables[0][0], tables[1][0])):
        spans = " and ".join(_span(times) for times in (first, second))
        raise InputError(
            f"forecasts and actuals have no time in common: they run {spans}. Give both for the "
            "same times."
        )
    every = np.union1d(tables[0][0], tables[1][0])  # Rows without a time become one gap.
    sides = np.full((2, len(every), forecasts.values.shape[1]), np.nan)
    for side, (line, values) in zip(sides, tables, strict=True):
        timed = ~np.isnan(line)
        side[np.searchsorted(every, line[timed])] = values[timed]
    return _Outcome(np.hstack(list(sides)), tuple(notes))


def _refuse_or_note_mixed_kinds(records: Sequence[Record], first: Times, second: Times) -> str:
    """Refuse times of different kinds, unless they are written alike under different headings."""
    if not (first.dated and second.dated):
        i = int(first.dated)
        raise InputError(
            (first, second)[i].doubt
            or f"{records[1 - i].where} has dates and {records[i].where} has none, so their rows "
            "cannot be paired. Give a date and a time in both."
        )
    i = int(second.kind == "zoned")
    cause = f"The times of {records[i].where} have a zone, and those of {records[1 - i].where} none"
    remedy = "Say which they are in, as with time_zone = 'UTC' or 'Europe/Berlin'."
    if (first, second)[i].zone_in_heading and np.array_equal(first.seconds, second.seconds):
        return f"{cause}. They are written alike, and are paired as written. {remedy}"
    raise InputError(f"{cause}. {remedy}")


def _as_starts(times: Times, other: Times) -> Times:
    """Times that run to 24:00 end their periods. Plain ones of the same step are taken to match."""
    if times.marks != "end" or (other.marks is None and other.step == times.step):
        return times
    return replace(times, seconds=times.seconds - times.step, marks="start")


def _latest_issues(times: Times, line: Array) -> Array:
    """The rows to keep: for each time, its last issue before delivery, or else its last of all."""
    if times.issued is None:
        return np.arange(len(line))
    issued = np.nan_to_num(times.issued)
    order = np.lexsort((issued, issued <= times.seconds, line))
    last = np.searchsorted(line[order], line[order], side="right") - 1
    return np.sort(order[(issued[order] == issued[order][last]) | np.isnan(line[order])])


def _listed_twice(line: Array) -> int | None:
    order = np.argsort(line)
    again = order[1:][np.diff(line[order]) == 0]
    return int(again[0]) if len(again) else None


def _means(
    line: Array, values: Array, starts: Array, coarse: float, fine: float
) -> tuple[Array, Array]:
    """The mean over each coarse period. That of a period which lacks a value is NaN."""
    starts = np.unique(starts[~np.isnan(starts)])
    before = starts[np.maximum(np.searchsorted(starts, line, side="right") - 1, 0)]
    periods, which = np.unique(before + (line - before) // coarse * coarse, return_inverse=True)
    order = np.argsort(line)  # The sums do not then depend on the order of the rows.
    sums = np.column_stack([np.bincount(which[order], column[order]) for column in values.T])
    counts = np.bincount(which)[:, None]
    return periods, np.where(counts >= coarse / fine, sums / counts, np.nan)


def _span(times: Times) -> str:
    if not times.dated:
        return f"from {times.labels[0]} to {times.labels[-1]}"
    return f"from {written(np.nanmin(times.seconds))} to {written(np.nanmax(times.seconds))}"
