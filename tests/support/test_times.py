"""A time is the same instant however it is written."""

from datetime import UTC, datetime

import pytest

from spice_pyomo.errors import InputError
from spice_pyomo.support.times import read_times, time_columns, time_zone

INSTANT = datetime(2024, 5, 31, 13, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        ("local", cell)
        for cell in (
            *("2024-05-31T13:00:00.000", "2024/5/31 13:00", "31.05.2024 13:00", "31-05-24 13:00"),
            *("5/31/2024 1:00:00 PM", "5/31/2024 1 PM", "31 May 2024, 13:00", "31-May-24 13:00"),
            *("Friday, May 31, 2024 1:00 p.m.", "Fri May 31 13:00:00 2024", "31MAY2024:13:00:00"),
            *("2024053113", "202405311300", "20240531T130000", "2024-05-31T13", "2024-05-31_13:00"),
            *("31.05.2024 13:00 - 31.05.2024 14:00", "45443.5416666667", "45443,5416666667"),
        )
    ]
    + [
        ("zoned", cell)
        for cell in (
            *("2024-05-31T13:00Z", "2024-05-31 18:30:00+05:30", "2024-05-31 09:00-0400"),
            *("2024-05-31 15:00 CEST", "2024-05-31 14:00 UTC+1", "20240531T1300Z"),
            *("Fri, 31 May 2024 13:00:00 GMT", "2024-05-31T15:00+02:00[Europe/Berlin]"),
            *("1717160400", "1717160400.0", "1717160400000", "1717160400000000000", "1.7171604e9"),
        )
    ],
)
def test_one_instant_in_many_spellings(kind, cell):
    (times,) = read_times({"time": [cell]}, "table")
    assert (times.kind, times.seconds.tolist()) == (kind, [INSTANT])


def test_a_day_and_month_that_could_swap_give_two_readings():
    table = {"date": ["01/02/2024"]}
    february, january = read_times(table, "table")
    assert february.seconds[0] - january.seconds[0] == 30 * 86400
    (chosen,) = read_times(table, "table", day_first=False)
    assert chosen.seconds == january.seconds


@pytest.mark.parametrize(("count", "minutes"), [(24, 60), (48, 30), (96, 15), (288, 5)])
def test_numbered_periods_divide_the_day(count, minutes):
    table = {"Date": ["2024-05-31"] * count, "Period": range(1, count + 1)}
    (times,) = read_times(table, "table")
    assert (times.seconds[0], times.step) == (INSTANT - 13 * 3600, 60 * minutes)


def test_headings_that_only_mention_a_time_hold_values():
    names = ["Day ahead", "Real time", "West", "Long Day", "forecast", "4", "End"]
    assert time_columns({name: ["1.5"] for name in names}) == []


@pytest.mark.parametrize("name", ["Berlin", "Europe/Nowhere", "", 1, "UTC+40"])
def test_unknown_zones(name):
    with pytest.raises(InputError, match="no time zone"):
        time_zone(name)
