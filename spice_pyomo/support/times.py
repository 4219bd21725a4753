"""The times of a table's rows: which columns hold them, and which instants they stand for."""

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, partial
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support.arrays import Array
from spice_pyomo.support.csv_table import MOMENT

HOUR, DAY = 3600, 86400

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
        "zone": "zone timezone tz",
        "lead": "lead horizon",
    }.items()
    for word in words.split()
}
_ISSUE = re.compile(r"\b(issu|creat|publi|init|origin|generated|updat|run\b|ref|made|as ?of\b)")
_START = re.compile(r"\b(start|begin|from\b|von\b)")
_END = re.compile(r"\b(end|ende|ending|he|to|until|bis)\b")
_DELIVERY = re.compile(r"\b(deliver|valid|target)")
_FILLER = re.compile(r"local|settlement|trading|opr|operating|forecast|of|at|in|h|m?s|seconds|\d+")
_OFFSETS = {  # Hours east of Greenwich
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2},
    **{"eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "aest": 10, "aedt": 11},
}
_OFFSET = re.compile(r"([a-z]*) ?(?:([-+])(\d\d?):?(\d\d)?)?")
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[_ ,:]+)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\b\.?)?(.*)"
)
_BARE_CLOCK = re.compile(r"([0-2]?\d\.?)?[0-5]\d|\d")
_DAY_AND_MONTH = re.compile(r"(?<![\d./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:([0-2]\d)([0-5]\d)?([0-5]\d)?)?")
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.0*)?")
_MISSING = ("", "nan", "nat", "none", "<na>")
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
_SPREADSHEET_DAYS = (20_000, 80_000)  # 1954 to 2119, as spreadsheets count days
_SPREADSHEET_1970 = 25_569


@dataclass(frozen=True, eq=False)
class Times:
    """One way to read the times of a table's rows.

    `seconds` count from 1970, in UTC if `kind` is "zoned" and on the wall clock if it is "local".
    They are NaN where a row has no time. Rows without a date have only `labels`: their kind is
    "index" if these merely number the rows, and else "label".
    """

    kind: Literal["zoned", "local", "label", "index"]
    seconds: Array
    labels: Sequence[str] = ()
    # Of a wall-clock time that comes twice: 1 for the earlier, 2 for the later, -1 if unknown.
    fold: Array | None = None
    issued: Array | None = None
    marks: Literal["start", "end"] | None = None  # of the periods, where the table shows it
    assumes: Mapping[str, bool] = field(default_factory=dict)  # "day_first", "hour_ending"
    zone_in_heading: bool = False
    doubt: str = ""  # what to tell a user who relies on these times

    @property
    def dated(self) -> bool:
        return self.kind in ("zoned", "local")

    @property
    def step(self) -> float:
        """The length of a period in seconds: the commonest gap between times, or 0 if none."""
        return _step(self.seconds)


class _Column(NamedTuple):
    name: str
    words: str
    part: str


class _Reading(NamedTuple):
    times: Times
    zone: tzinfo | None  # that the headings name
    since: Array | None = None  # seconds from midnight to each numbered period


class _UnreadableError(Exception):
    """Its argument is the cell."""


def time_columns(table: Cells) -> list[str]:
    """The columns that say when, by their headings or their first cells. This loads no pandas."""
    return [column.name for column in _classified(table)]


def read_times(
    table: Cells, where: str, *, zone: tzinfo | None = None, day_first: bool | None = None
) -> list[Times]:
    """Every reading that the table allows: none without times, and several if they are ambiguous.

    `zone` is that of times that name none, and `day_first` settles dates such as 01/02/2024.
    """
    columns = _classified(table)
    columns = [column for column in columns if column.part != "index"] or columns
    issue = [column for column in columns if _ISSUE.search(column.words)]
    own = [c for c in columns if c not in issue and c.part != "lead"]
    if issue and not own and len(issue) < len(columns):
        raise InputError(
            f"{where} has issue times and lead times, but no delivery times. Add those as a column."
        )
    own, issue = (own, issue) if own else (issue, [])
    if not own:
        return []
    text = {column.name: _text(table[column.name]) for column in own + issue}
    readings, doubt = [], ""
    # Where dates are written with points, the day comes first.
    dates = [m for c in text.values() if (m := _DAY_AND_MONTH.search(next(filter(None, c), "")))]
    settled = day_first is not None or all(date[2] == "." for date in dates)
    for first in (day_first is not False, day_first is False):
        try:
            found = _read(own, text, zone, first)
            issued = _read(issue, text, zone, first)[:1] if issue else []
        except _UnreadableError as error:
            doubt = doubt or (
                f"{where}: {error.args[0]!r:.60} cannot be read as a time. Write it as in "
                "2024-05-31 13:00."
            )
            continue
        for reading in found:
            times = reading.times
            assumes = {**times.assumes, **({"day_first": first} if dates else {})}
            made = issued[0].times.seconds if issued else None
            times = replace(times, issued=made, assumes=assumes)
            readings.append(_placed(reading._replace(times=times), zone, where))
        if settled:
            break
    return readings or [_labelled(own, text, doubt)]


def time_zone(name: Any) -> tzinfo:
    """The zone of a name such as Europe/Berlin, UTC or UTC+1."""
    try:
        if not (isinstance(name, str) and name.strip()):
            raise ValueError
        if name.upper() in ("CET", "EET", "WET") or "/" in name:  # These change their clocks.
            return ZoneInfo(name if "/" in name else name.upper())
        return timezone(timedelta(seconds=_offset(name.lower().strip())))
    except (KeyError, OSError, ValueError):
        raise InputError(
            f"{name!r:.60} is no time zone. Give one such as 'Europe/Berlin', 'UTC' or 'UTC-5'."
        ) from None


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


def written(seconds: float) -> str:
    """As in 2024-05-31 13:00."""
    return f"{datetime(1970, 1, 1) + timedelta(seconds=seconds)}".removesuffix(":00")


def _classified(table: Cells) -> list[_Column]:
    found = []
    for name, cells in table.items():
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
        words = " ".join(re.findall(r"[^\W_]+", spaced))
        first = [cell for cell in _text(cells[:20]) if cell]
        known = (_ISSUE, _START, _END, _DELIVERY)
        parts = {
            _PARTS.get(word)
            for word in re.findall(r"[^\W_]+", re.sub(r"\w+/\w+", "", spaced))
            if word in _PARTS
            or not (
                word in _OFFSETS or _FILLER.fullmatch(word) or any(p.match(word) for p in known)
            )
        }
        if first and all(re.match(r"\d\d?:\d\d[^/]*$", cell) for cell in first):
            part = "clock"
        elif first and all(map(_is_moment, first)):
            part = "moment"
        elif first and parts and None not in parts:
            part = max(map(str, parts), key=("period", "moment", *_PARTS.values()).index)
            part = "period" if parts == {"period", "moment"} else part
        elif not name or (name == "column 1" and first == list(map(str, range(len(first))))):
            part = "index"  # as pandas writes it
        else:
            continue
        found.append(_Column(name, words, part))
    return found


def _is_moment(cell: str) -> bool:
    dated = MOMENT.fullmatch(cell.upper()) or re.search(r"\d\d.*\D\d\d?:\d\d", cell)
    return bool(dated or _EPOCH.fullmatch(cell))


def _text(cells: Any) -> list[str]:
    cells = list(map(str, cells))
    texts = {cell: cell.strip().lower() for cell in set(cells)}
    texts |= {cell: "" for cell, text in texts.items() if text in _MISSING}
    return list(map(texts.__getitem__, cells))


def _labelled(columns: list[_Column], text: Mapping[str, list[str]], doubt: str) -> Times:
    named = columns[0].part != "index"
    cells = [text[column.name] for column in columns]
    plain = cache(lambda cell: re.sub(r"^0+(?=\d)|\.0*$|(?<=:\d\d):00$", "", cell))
    labels = [" ".join(map(plain, row)) for row in zip(*cells, strict=True)]
    return Times("label" if named else "index", np.full(len(labels), np.nan), labels, doubt=doubt)


def _read(
    columns: list[_Column], text: Mapping[str, list[str]], zone: tzinfo | None, day_first: bool
) -> list[_Reading]:
    """Readings from a date and whatever says the time of day. There are none without a date."""

    def merit(column: _Column) -> tuple[bool, ...]:
        zoned = _heading_zone(column) or re.search(r":\d\d ?(z|[-+][\d:]+)$", text[column.name][0])
        words = column.words
        return not _END.search(words), bool(_DELIVERY.search(words)), bool(zoned)

    ranked = sorted(columns, key=lambda c: (merit(c), len(set(text[c.name]))), reverse=True)
    best = {column.part: column for column in reversed(ranked)}
    cells = {part: text[column.name] for part, column in best.items()}
    dates = [c for c in ranked if c.part == "moment" and _holds_dates(text[c.name], c.words)]
    if dates:
        stamps = text[dates[0].name]
    elif "month" in cells:
        count = len(cells["month"])
        parts = cells.get("year", ["2000"] * count), cells["month"], cells.get("day", ["1"] * count)
        stamps = list(map(cache(_joined_date), *parts))
    else:
        return []
    if "zone" in cells:
        stamps = [f"{s}|{z}" for s, z in zip(stamps, cells["zone"], strict=True)]
    date, clock, offset = _each(partial(_moment, cache(partial(_date, day_first))), stamps).T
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
    counted: list[tuple[Array, dict[str, bool]]] = []
    if np.nan_to_num(clock).any():
        pass
    elif "clock" in cells:
        source = best["clock"]
        _, clock, own = _each(partial(_moment, None), cells["clock"]).T
        offset = np.where(np.isnan(own), offset, own)
    elif "minute" in cells and "hour" in cells:
        source = best["hour"]
        units = (("hour", HOUR), ("minute", 60), ("second", 1))
        clock = np.sum([unit * _each(_count, cells[p]) for p, unit in units if p in cells], axis=0)
        if np.nanmax(clock) > DAY:  # The hours count from 1.
            counted = [(clock - HOUR, {})]
    elif "hour" in cells or "period" in cells:
        source, counted = best.get("hour") or best["period"], _counted(best, cells)
    elif _step(date) == DAY:
        counted = [(np.zeros(len(date)), {})]

    kind: Literal["zoned", "local"] = "local" if np.isnan(offset).all() else "zoned"
    if kind == "zoned" and (bare := np.isnan(offset) & ~np.isnan(date)).any():
        raise _UnreadableError(f"{stamps[int(bare.argmax())]}, without the others' zone")
    date = date - np.nan_to_num(offset)
    headed = _heading_zone(source) or (_heading_zone(dates[0]) if dates else None)
    readings = []
    for since, assumes in counted:
        starts = _wall(date, since, headed or zone) if kind == "local" else date + since
        readings.append(
            _Reading(Times(kind, starts, marks="start", assumes=assumes), headed, since)
        )
    if readings:
        return readings
    times = Times(kind, np.round(date + clock))
    if _END.search(source.words):
        times = replace(times, seconds=times.seconds - times.step, marks="start")
    elif _START.search(source.words) or (clock == DAY).any():
        times = replace(times, marks="start" if _START.search(source.words) else "end")
    rivals = [c for c in dates[1:] if merit(c) == merit(source) and text[c.name] != stamps]
    if rivals and source in dates and _CLOCK.search(text[rivals[0].name][0]):
        doubt = (
            f"The times are taken from {source.name!r}, and not from {rivals[0].name!r}. Head the "
            "right column 'delivery time'."
        )
        times = replace(times, doubt=doubt)
    return [_Reading(times, headed)]


def _counted(
    best: Mapping[str, _Column], cells: Mapping[str, list[str]]
) -> list[tuple[Array, dict[str, bool]]]:
    """Seconds from midnight to the start of numbered hours or periods, and what that assumes."""
    within: Any = 0
    if "period" in cells:
        period = _each(_count, cells["period"])
        if (fractions := period % 1 > 0).any():
            raise _UnreadableError(cells["period"][fractions.argmax()])
        period += np.nanmin(period) == 0
        most = np.nanmax(period)
        if "hour" not in cells:
            count = next((n for n in _PERIODS_A_DAY if most <= n * 25 / 24), None)
            if count is None:
                raise _UnreadableError(f"period {most:g}")
            return [((period - 1) * DAY / count, {})]
        if most in (2, 4, 6, 12):  # These divide an hour. Others count through the day.
            within = (period - 1) * HOUR / most
        elif most > 25:
            return _counted({}, {"period": cells["period"]})
    hour, words = _each(_count, cells["hour"]), best["hour"].words
    if np.nanmax(hour) > 25:
        raise _UnreadableError(f"hour {np.nanmax(hour):g}")
    if np.nanmin(hour) == 0 or _START.search(words):
        endings = [False]
    else:
        endings = [True] if np.nanmax(hour) >= 24 or _END.search(words) else [False, True]
    return [((hour - ending) * HOUR + within, {"hour_ending": ending}) for ending in endings]


def _wall(midnight: Array, since: Array, zone: tzinfo | None) -> Array:
    """Wall-clock times of periods that are numbered straight through a day of 23 or 25 hours."""
    import pandas as pd

    last = pd.Series(since).groupby(midnight).transform("max").to_numpy()
    hours = np.round((last + _step(since)) / HOUR, 3)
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


def _placed(reading: _Reading, zone: tzinfo | None, where: str) -> Times:
    """Tell apart the times that come twice, and go over to UTC if the zone is known."""
    times, headed, since = reading
    if times.kind == "zoned":
        return times
    wall, fold = times.seconds, _folds(times, since)
    if not headed and zone is None:
        return replace(times, fold=fold)
    zone = headed or zone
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


def _step(seconds: Array) -> float:
    gaps, counts = np.unique(np.diff(np.unique(seconds[~np.isnan(seconds)])), return_counts=True)
    return float(gaps[counts.argmax()]) if len(gaps) else 0.0


def _heading_zone(column: _Column) -> tzinfo | None:
    names = "|".join(name for name in _OFFSETS if name not in ("z", "west"))
    pattern = rf"(?<![a-z])(?i:{names})(?![a-z])(?: ?[-+][\d:]+)?|[A-Z][a-z]+/[A-Z]\w+"
    for name in re.findall(pattern, column.name):
        try:
            return time_zone(name)
        except InputError:  # as for "Date/Time"
            pass
    return None


def _holds_dates(cells: list[str], words: str) -> bool:
    """Whether a column of times is more than a count of steps."""
    first = next(filter(None, cells), "")
    if not re.fullmatch(r"-?\d+([.,]\d*)?", first):
        return bool(re.search(r"\d\D+\d|\d{8}", first))
    number = float(first.replace(",", "."))
    is_date = "dat" in words or any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells[:50])
    return number > 1e7 or (is_date and _SPREADSHEET_DAYS[0] < number < _SPREADSHEET_DAYS[1])


def _each(convert: Callable[[str], Any], cells: Sequence[str]) -> Array:
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    values = []
    for cell in places:
        try:
            values.append(convert(cell))
        except (KeyError, OverflowError, ValueError, Warning):
            raise _UnreadableError(cell) from None
    return np.array(values, dtype=float)[np.fromiter(map(places.__getitem__, cells), int)]


def _count(cell: str) -> float:
    """Markets mark a repeated hour as in 2* or 02X."""
    number = float(re.sub(r"^he? ?|[*xab]$", "", cell) or "nan")
    if number < 0 or number == math.inf:
        raise ValueError
    return number


def _joined_date(year: str, month: str, day: str) -> str:
    year, month, day = (part.removesuffix(".0") for part in (year, month, day))
    return (
        f"{'20' * (len(year) == 2)}{year}-{month:0>2}-{day:0>2}" if year and month and day else ""
    )


def _moment(date: Callable[[str], Any] | None, cell: str) -> tuple[float, float, float]:
    """Midnight, the seconds since then, and the offset from UTC or NaN. No `date` is for clocks."""
    cell, _, zone = cell.partition("|")
    if not cell:
        return math.nan, math.nan, math.nan
    if compact := _COMPACT.fullmatch(cell.removesuffix(".0")):
        cell = "{} {}:{}:{}".format(*compact.groups("00"))
    elif re.fullmatch(r"[\d]+([.,]\d*)?(e\+?\d+)?", cell):
        number = float(cell.replace(",", "."))
        if not (number > 1e8 or _SPREADSHEET_DAYS[0] < number < _SPREADSHEET_DAYS[1]):
            raise ValueError
        if number < 1e8:
            return _in_day(round((number - _SPREADSHEET_1970) * DAY), math.nan)
        # Seconds, milliseconds and so on since 1970.
        return _in_day(round(number / 1000 ** int(math.log10(number / 5e6) // 3)), 0)
    if not (found := _CLOCK.search(cell)):
        if date is None:
            raise ValueError
        return date(cell)
    hour, minute, second, half, rest = found.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock = hours * HOUR + int(minute) * 60 + float(second.replace(",", ".") or 0)
    if clock > DAY or int(minute) > 59:
        raise ValueError
    # Of a span, as in "00:00 - 01:00", the start is taken.
    rest = re.sub(r"(?:- |–|to |/(?=\d)).*" if date else r"[-–].*|to .*", "", rest)
    year = re.search(r"(?:^| )(\d{4})$", rest)
    zone = re.sub(r"\[.*\]|[()]", "", rest[: year.start()] if year else rest).strip() or zone
    midnight = date(cell[: found.start()] + (f" {year[1]}" if year else ""))[0] if date else 0
    return midnight, clock, _offset(zone) if zone else math.nan


def _date(day_first: bool, text: str) -> tuple[float, float, float]:
    import pandas as pd

    if found := _DAY_AND_MONTH.search(text):
        day, month = found.group(1, 3) if day_first else found.group(3, 1)
        year = datetime.strptime(found[4], "%y" if len(found[4]) == 2 else "%Y").year
        text = f"{datetime(year, int(month), int(day)):%Y-%m-%d}{text[found.end() :]}"
    if not re.search(r"\d{4}|\d\W*[a-z]{3,9}\W*\d|[a-z]{3}\W*\d+\W+\d", text):
        raise ValueError
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # pandas only warns of a zone that it does not know.
        stamp = pd.Timestamp(text.upper())
    if not 1700 < stamp.year < 2200:
        raise ValueError
    offset = math.nan if stamp.tz is None else stamp.utcoffset().total_seconds()
    return _in_day(stamp.replace(tzinfo=UTC).timestamp(), offset)


def _in_day(seconds: float, offset: float) -> tuple[float, float, float]:
    return seconds - seconds % DAY, seconds % DAY, offset


def _offset(zone: str) -> float:
    found = _OFFSET.fullmatch(zone)
    if not found:
        raise ValueError
    name, sign, hours, minutes = found.groups("")
    offset = int(f"{sign}1") * (int(hours or 0) * HOUR + int(minutes or 0) * 60)
    if not -12 * HOUR <= offset <= 14 * HOUR:
        raise ValueError
    return offset if sign else _OFFSETS[name] * HOUR
