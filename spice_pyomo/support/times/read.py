"""Put a table's columns of times together, in every way that they can be read.

- Dates and times, or Year, Month, Day, Hour and Minute, start a period. Dates with points have the
  day first.
- A heading with "end" or "ending", hours from 1 to 24, and times that run to 24:00 end one.
- A Period beside a date is one of the day's 24, 48, 96, 144, 288 or 1,440, by the highest number.
- Seconds or milliseconds since 1970 are instants, as are times with an offset, or with a zone in
  their heading or in a column "time zone".
- A local hour that comes twice is two hours, told apart by the rows' order or else both dropped.
- Days of 23 or 25 numbered hours count from midnight. Without a zone, clocks change at 02:00.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import tzinfo
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support.arrays import Array
from spice_pyomo.support.times.cells import (
    CLOCK,
    DAY_AND_MONTH,
    UnreadableError,
    cell_texts,
    holds_dates,
    joined_date,
    parse_count,
    parse_date,
    parse_each,
    parse_moment,
    parse_offset,
)
from spice_pyomo.support.times.columns import DELIVERY, END, ISSUE, START, Cells, Column, classify
from spice_pyomo.support.times.instants import DAY, HOUR, Times, commonest_gap
from spice_pyomo.support.times.zones import heading_zone, placed_in_zone, wall_times

_BARE_CLOCK = re.compile(r"([0-2]?\d\.?)?[0-5]\d|\d")
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)


class _Reading(NamedTuple):
    times: Times
    zone: tzinfo | None  # that the headings name
    since: Array | None = None  # seconds from midnight to each numbered period


def read_times(
    table: Cells, where: str, *, zone: tzinfo | None = None, day_first: bool | None = None
) -> list[Times]:
    """Every reading that the table allows: none without times, and several if they are ambiguous.

    `zone` is that of times that name none, and `day_first` settles dates such as 01/02/2024.
    """
    columns = classify(table)
    columns = [column for column in columns if column.part != "index"] or columns
    issue = [column for column in columns if ISSUE.search(column.words)]
    own = [c for c in columns if c not in issue and c.part != "lead"]
    if issue and not own and len(issue) < len(columns):
        raise InputError(
            f"{where} has issue times and lead times, but no delivery times. Add those as a column."
        )
    leads = [column.name for column in columns if column.part == "lead"]
    if own and leads and not issue and not any(DELIVERY.search(c.words) for c in own):
        warnings.warn(
            f"{where} has the lead times {leads[0]!r}, and {own[0].name!r} is taken as the time of "
            "delivery. If it is, head it 'delivery time'. If not, add such a column.",
            SpiceWarning,
            stacklevel=2,
        )
    own, issue = (own, issue) if own else (issue, [])
    if not own:
        return []
    text = {column.name: cell_texts(table[column.name]) for column in own + issue}
    readings, doubt = [], ""
    # Where dates are written with points, the day comes first.
    dates = [m for c in text.values() if (m := DAY_AND_MONTH.search(next(filter(None, c), "")))]
    settled = day_first is not None or all(date[2] == "." for date in dates)
    for first in (day_first is not False, day_first is False):
        try:
            found = _read(own, text, zone, first)
            issued = _read(issue, text, zone, first)[:1] if issue else []
        except UnreadableError as error:
            doubt = doubt or (
                f"{where}: {error.args[0]!r:.60} cannot be read as a time. Write it as in "
                "2024-05-31 13:00."
            )
            continue
        for times, headed, since in found:
            assumes = {**times.assumes, **({"day_first": first} if dates else {})}
            made = issued[0].times.seconds if issued else None
            times = replace(times, issued=made, assumes=assumes)
            readings.append(placed_in_zone(times, since, zone, headed, where))
        if settled:
            break
    return readings or [_labelled(own, text, doubt)]


def _labelled(columns: list[Column], text: Mapping[str, list[str]], doubt: str) -> Times:
    named = columns[0].part != "index"
    cells = [text[column.name] for column in columns]
    plain = cache(lambda cell: re.sub(r"^0+(?=\d)|\.0*$|(?<=:\d\d):00$", "", cell))
    labels = [" ".join(map(plain, row)) for row in zip(*cells, strict=True)]
    return Times("label" if named else "index", np.full(len(labels), np.nan), labels, doubt=doubt)


def _read(
    columns: list[Column], text: Mapping[str, list[str]], zone: tzinfo | None, day_first: bool
) -> list[_Reading]:
    """Readings from a date and whatever says the time of day. There are none without a date."""

    def rank(column: Column) -> tuple[int, ...]:
        own, ends = text[column.name], bool(END.search(column.words))
        zoned = bool(heading_zone(column) or re.search(r":\d\d ?(z|[-+][\d:]+)$", own[0]))
        delivery = bool(DELIVERY.search(column.words))
        return zoned or not ends, delivery, zoned, not ends, len(set(own))

    ranked = sorted(columns, key=rank, reverse=True)
    dates = [c for c in ranked if c.part == "moment" and holds_dates(text[c.name], c.words)]
    # A time of day goes with the date: it is a start, and in the same zone.
    dated = heading_zone(dates[0]) if dates else None
    fitting = sorted(ranked, key=lambda c: (bool(END.search(c.words)), heading_zone(c) != dated))
    best = {column.part: column for column in reversed(fitting)}
    cells = {part: text[column.name] for part, column in best.items()}
    if dates:
        stamps = text[dates[0].name]
    elif "month" in cells:
        count = len(cells["month"])
        parts = cells.get("year", ["2000"] * count), cells["month"], cells.get("day", ["1"] * count)
        stamps = list(map(cache(joined_date), *parts))
    else:
        return []
    if "zone" in cells:
        stamps = [f"{s}|{z}" for s, z in zip(stamps, cells["zone"], strict=True)]
    date, clock, offset = parse_each(
        partial(parse_moment, cache(partial(parse_date, day_first))), stamps
    ).T
    source = dates[0] if dates else best["month"]
    # A "time" beside the date is a clock, as in 1330 or 13.30, or else it counts periods.
    if spare := [c for c in ranked if c.part == "moment" and c not in dates]:
        given = text[spare[0].name]
        is_clock = all(map(_BARE_CLOCK.fullmatch, set(given))) and max(map(len, given)) > 2
        part = "clock" if is_clock else "period"
        if is_clock:
            given = [re.sub(r"\.?(\d\d)$", r":\1", cell.zfill(3)) for cell in given]
        best.setdefault(part, spare[0])
        cells.setdefault(part, given)
    # Periods count on through a change of clocks, so a zone that changes is not that of midnight.
    zones = cells.get("zone", [])
    if zones and np.isnan(offset).all() and ("clock" in cells or len(set(zones)) == 1):
        offset = parse_each(lambda cell: parse_offset(cell) if cell else np.nan, zones)
    counted: list[tuple[Array, dict[str, bool]]] = []
    if np.nan_to_num(clock).any():
        pass
    elif "clock" in cells:
        source = best["clock"]
        _, clock, own = parse_each(partial(parse_moment, None), cells["clock"]).T
        offset = np.where(np.isnan(own), offset, own)
    elif "minute" in cells and "hour" in cells:
        source = best["hour"]
        units = (("hour", HOUR), ("minute", 60), ("second", 1))
        clock = np.sum(
            [unit * parse_each(parse_count, cells[p]) for p, unit in units if p in cells], axis=0
        )
        if np.nanmax(clock) > DAY:  # The hours count from 1.
            counted = [(clock - HOUR, {})]
    elif "hour" in cells or "period" in cells:
        source, counted = best.get("hour") or best["period"], _counted(best, cells)
    elif commonest_gap(date) == DAY:
        counted = [(np.zeros(len(date)), {})]

    kind: Literal["zoned", "local"] = "local" if np.isnan(offset).all() else "zoned"
    if kind == "zoned" and (bare := np.isnan(offset) & ~np.isnan(date)).any():
        raise UnreadableError(f"{stamps[int(bare.argmax())]}, without the others' zone")
    date = date - np.nan_to_num(offset)
    headed = heading_zone(source) or dated
    readings = []
    for since, assumes in counted:
        starts = wall_times(date, since, headed or zone) if kind == "local" else date + since
        readings.append(
            _Reading(Times(kind, starts, marks="start", assumes=assumes), headed, since)
        )
    if readings:
        return readings
    times = Times(kind, np.round(date + clock))
    if END.search(source.words):
        times = replace(times, seconds=times.seconds - times.step, marks="start")
    elif START.search(source.words) or (clock == DAY).any():
        times = replace(times, marks="start" if START.search(source.words) else "end")
    rivals = [c for c in dates[1:] if rank(c)[:-1] == rank(source)[:-1] and text[c.name] != stamps]
    if rivals and source in dates and CLOCK.search(text[rivals[0].name][0]):
        doubt = (
            f"The times are taken from {source.name!r}, and not from {rivals[0].name!r}. Head the "
            "right column 'delivery time'."
        )
        times = replace(times, doubt=doubt)
    return [_Reading(times, headed)]


def _counted(
    best: Mapping[str, Column], cells: Mapping[str, list[str]]
) -> list[tuple[Array, dict[str, bool]]]:
    """Seconds from midnight to the start of numbered hours or periods, and what that assumes."""
    within: Any = 0
    if "period" in cells:
        period = parse_each(parse_count, cells["period"])
        if (fractions := period % 1 > 0).any():
            raise UnreadableError(cells["period"][fractions.argmax()])
        period += np.nanmin(period) == 0
        most = np.nanmax(period)
        if "hour" not in cells:
            count = next((n for n in _PERIODS_A_DAY if most <= n * 25 / 24), None)
            if count is None:
                raise UnreadableError(f"period {most:g}")
            return [((period - 1) * DAY / count, {})]
        if most in (2, 4, 6, 12):  # These divide an hour. Others count through the day.
            within = (period - 1) * HOUR / most
        elif most > 25:
            return _counted({}, {"period": cells["period"]})
    hour, words = parse_each(parse_count, cells["hour"]), best["hour"].words
    if np.nanmax(hour) > 25:
        raise UnreadableError(f"hour {np.nanmax(hour):g}")
    if np.nanmin(hour) == 0 or START.search(words):
        endings = [False]
    else:
        endings = [True] if np.nanmax(hour) >= 24 or END.search(words) else [False, True]
    return [((hour - ending) * HOUR + within, {"hour_ending": ending}) for ending in endings]
