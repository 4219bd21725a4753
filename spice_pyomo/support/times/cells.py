"""Parse the text of a cell as a date, a time of day, a count or an offset from UTC."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from spice_pyomo.support.arrays import Array
from spice_pyomo.support.times.instants import DAY, HOUR

OFFSETS = {  # Hours east of Greenwich
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2},
    **{"eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "aest": 10, "aedt": 11},
}
_OFFSET = re.compile(r"([a-z]*) ?(?:([-+])(\d\d?):?(\d\d)?)?")
CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[_ ,:]+)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\b\.?)?(.*)"
)
DAY_AND_MONTH = re.compile(r"(?<![\d./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:([0-2]\d)([0-5]\d)?([0-5]\d)?)?")
_MISSING = ("", "nan", "nat", "none", "<na>")
_SPREADSHEET_DAYS = (20_000, 80_000)  # 1954 to 2119, as spreadsheets count days
_SPREADSHEET_1970 = 25_569


class UnreadableError(Exception):
    """Its argument is the cell."""


def cell_texts(cells: Any) -> list[str]:
    cells = list(map(str, cells))
    texts = {cell: cell.strip().lower() for cell in set(cells)}
    texts |= {cell: "" for cell, text in texts.items() if text in _MISSING}
    return list(map(texts.__getitem__, cells))


def holds_dates(cells: list[str], words: str) -> bool:
    """Whether a column of times is more than a count of steps."""
    first = next(filter(None, cells), "")
    if not re.fullmatch(r"-?\d+([.,]\d*)?", first):
        return bool(re.search(r"\d\D+\d|\d{8}", first))
    number = float(first.replace(",", "."))
    is_date = "dat" in words or any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells[:50])
    return number > 1e7 or (is_date and _SPREADSHEET_DAYS[0] < number < _SPREADSHEET_DAYS[1])


def parse_each(convert: Callable[[str], Any], cells: Sequence[str]) -> Array:
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    values = []
    for cell in places:
        try:
            values.append(convert(cell))
        except (KeyError, OverflowError, ValueError, Warning):
            raise UnreadableError(cell) from None
    return np.array(values, dtype=float)[np.fromiter(map(places.__getitem__, cells), int)]


def parse_count(cell: str) -> float:
    """Markets mark a repeated hour as in 2* or 02X."""
    number = float(re.sub(r"^he? ?|[*xab]$", "", cell) or "nan")
    if number < 0 or number == math.inf:
        raise ValueError
    return number


def joined_date(year: str, month: str, day: str) -> str:
    year, month, day = (part.removesuffix(".0") for part in (year, month, day))
    return (
        f"{'20' * (len(year) == 2)}{year}-{month:0>2}-{day:0>2}" if year and month and day else ""
    )


def parse_moment(date: Callable[[str], Any] | None, cell: str) -> tuple[float, float, float]:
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
    if not (found := CLOCK.search(cell)):
        if date is None:
            raise ValueError
        return date(cell)
    hour, minute, second, half, rest = found.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock = hours * HOUR + int(minute) * 60 + float(second.replace(",", ".") or 0)
    if clock > DAY or int(minute) > 59:
        raise ValueError
    # Of a span, as in "00:00 - 01:00 (UTC)", the start is taken, and the zone.
    zone = "utc" if re.search(r":\d\d ?\(?(utc|gmt|z)\)?$", rest) else zone
    rest = re.sub(r"(?:- |–|to |/(?=\d)).*" if date else r"[-–].*|to .*", "", rest)
    year = re.search(r"(?:^| )(\d{4})$", rest)
    zone = re.sub(r"\[.*\]|[()]", "", rest[: year.start()] if year else rest).strip() or zone
    midnight = date(cell[: found.start()] + (f" {year[1]}" if year else ""))[0] if date else 0
    return midnight, clock, parse_offset(zone) if zone else math.nan


def parse_date(day_first: bool, text: str) -> tuple[float, float, float]:
    import pandas as pd

    if found := DAY_AND_MONTH.search(text):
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


def parse_offset(zone: str) -> float:
    found = _OFFSET.fullmatch(zone)
    if not found:
        raise ValueError
    name, sign, hours, minutes = found.groups("")
    offset = int(f"{sign}1") * (int(hours or 0) * HOUR + int(minutes or 0) * 60)
    if not -12 * HOUR <= offset <= 14 * HOUR:
        raise ValueError
    return offset if sign else OFFSETS[name] * HOUR
