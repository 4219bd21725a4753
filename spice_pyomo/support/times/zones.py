"""Place wall-clock times in a zone, through the hours that its clocks skip or repeat."""

import re
from dataclasses import replace
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support.arrays import Array
from spice_pyomo.support.times.cells import OFFSETS, parse_offset
from spice_pyomo.support.times.columns import Column
from spice_pyomo.support.times.instants import DAY, HOUR, Times, commonest_gap, written


def time_zone(name: Any) -> tzinfo:
    """The zone of a name such as Europe/Berlin, UTC or UTC+1."""
    try:
        if not (isinstance(name, str) and name.strip()):
            raise ValueError
        if name.upper() in ("CET", "EET", "WET") or "/" in name:  # These change their clocks.
            return ZoneInfo(name if "/" in name else name.upper())
        return timezone(timedelta(seconds=parse_offset(name.lower().strip())))
    except (KeyError, OSError, ValueError):
        raise InputError(
            f"{name!r:.60} is no time zone. Give one such as 'Europe/Berlin', 'UTC' or 'UTC-5'."
        ) from None


def heading_zone(column: Column) -> tzinfo | None:
    names = "|".join(name for name in OFFSETS if name not in ("z", "west"))
    word = rf"(?<![a-z])(?i:{names})(?![a-z])|(?<=[a-z])(?:UTC|GMT)"
    pattern = rf"(?:{word})(?: ?[-+][\d:]+)?|[A-Z][a-z]+/[A-Z]\w+"
    heading = re.sub(r"[ _]*(?:\+|plus)[ _]*(?=\d)", "+", column.name)
    heading = re.sub(r"[ _]*(?:[-\u2212\u2013]|minus)[ _]*(?=\d)", "-", heading)
    for name in re.findall(pattern, heading):
        try:
            return time_zone(name)
        except InputError:  # as for "Date/Time"
            pass
    return None


def on_one_line(*tables: Times) -> list[Array]:
    """The tables' seconds, with room made for each hour that a wall clock repeats.

    Such an hour is NaN in a table that does not show which of the two it means.
    """
    repeated = np.unique(np.concatenate([_repeated_hours(times) for times in tables]))
    lines = []
    for times in tables:
        hours = times.seconds // HOUR
        fold = np.zeros(len(hours)) if times.fold is None else times.fold
        inside = np.isin(hours, repeated)
        line = times.seconds + HOUR * (np.searchsorted(repeated, hours) + (inside & (fold == 2)))
        lines.append(np.where(inside & (fold < 1), np.nan, line))
    return lines


def wall_times(midnight: Array, since: Array, zone: tzinfo | None) -> Array:
    """Wall-clock times of periods that are numbered straight through a day of 23 or 25 hours."""
    import pandas as pd

    last = pd.Series(since).groupby(midnight).transform("max").to_numpy()
    hours = np.round((last + commonest_gap(since)) / HOUR, 3)
    if zone is not None:
        start, end = (_in_utc(midnight + days * DAY, zone)[0] for days in (0, 1))
        odd = (hours != 24) & (hours * HOUR == end - start)
        local = pd.to_datetime((start + since)[odd], unit="s", utc=True).tz_convert(zone)
        wall = midnight + since
        wall[odd] = _seconds(local.tz_localize(None))
        return wall
    # Without a zone, clocks are taken to change at 02:00 on a Sunday of spring or autumn.
    sunday = (midnight // DAY % 7 == 3) & _in_spring_or_autumn(midnight)
    short = (hours == 23) & sunday & (midnight < np.nanmax(midnight)) & (np.nanmax(hours) >= 24)
    shift = 1.0 * (short & (since >= 2 * HOUR)) - ((hours == 25) & (since >= 3 * HOUR))
    return np.asarray(midnight + since + HOUR * shift)


def placed_in_zone(
    times: Times, since: Array | None, zone: tzinfo | None, headed: tzinfo | None, where: str
) -> Times:
    """Tell apart the times that come twice, and go over to UTC if the zone is known.

    The zone that the headings name, `headed`, overrules `zone`.
    """
    if times.kind == "zoned":
        return times
    wall, fold = times.seconds, _folds(times, since)
    zone = headed or zone
    if zone is None:
        return replace(times, fold=fold)
    early, late = _in_utc(wall, zone)
    doubt = times.doubt
    if (skipped := np.isnan(early) & ~np.isnan(wall)).any():
        doubt = (
            f"{where} has a row for {written(wall[skipped][0])}, which the clocks of {zone} skip. "
            "If it is on standard time all year, give that offset as its zone, as in 'UTC+1'."
        )
    seconds = np.select([(early == late) | (fold == 1), fold == 2], [early, late], np.nan)
    issued = None if times.issued is None else times.issued + np.nanmedian(early - wall)
    times = replace(times, kind="zoned", seconds=seconds, fold=None, issued=issued, doubt=doubt)
    return replace(times, zone_in_heading=bool(headed))


def _folds(times: Times, since: Array | None) -> Array:
    """Of two rows with one time, the periods' numbers or the table's direction show the earlier."""
    wall, zeros = times.seconds, np.zeros(len(times.seconds))
    issued = zeros if times.issued is None else times.issued
    since = zeros if since is None else since
    gaps = np.sign(np.nan_to_num(np.diff(wall)))
    trend = gaps.sum() / max(np.count_nonzero(gaps), 1)
    order = np.lexsort((np.arange(len(wall)) * np.sign(trend), since, issued, wall))
    same = np.pad((np.diff(wall[order]) == 0) & (np.diff(issued[order]) == 0), 1)
    pairs = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    earlier, later = order[pairs], order[pairs + 1]
    told = (since[earlier] != since[later]) | (abs(trend) > 0.5)
    fold = zeros.copy()
    fold[earlier], fold[later] = np.where(told, 1, -1), np.where(told, 2, -1)
    return fold


def _in_utc(wall: Array, zone: tzinfo | None) -> tuple[Array, Array]:
    """The earlier and the later instant at which a zone's clocks show these times."""
    import pandas as pd

    index = pd.to_datetime(wall, unit="s")
    early, late = (
        _seconds(index.tz_localize(zone, np.full(len(wall), summer), "NaT").tz_convert(None))
        for summer in (True, False)
    )
    return np.minimum(early, late), np.maximum(early, late)


def _seconds(index: Any) -> Array:
    return np.asarray((index.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _repeated_hours(times: Times) -> Array:
    """The hours since 1970 that come twice, if all of them do so as when clocks go back."""
    if times.fold is None:
        return np.empty(0)
    hours = np.unique(times.seconds[(times.fold != 0) & ~np.isnan(times.seconds)] // HOUR)
    at_night = ((hours + 1) % 24 <= 4) & _in_spring_or_autumn(hours * HOUR)
    return hours if at_night.all() and (np.diff(hours) > 300 * 24).all() else np.empty(0)


def _in_spring_or_autumn(seconds: Array) -> Array:
    months = np.nan_to_num(seconds).astype("datetime64[s]").astype("datetime64[M]").astype(int)
    return np.isin(months % 12 + 1, (3, 4, 9, 10, 11))
