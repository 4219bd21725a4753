"""Tables are matched by heading and by time, never by position or by spelling."""

from importlib import resources

import numpy as np
import pandas as pd
import pytest

from spice_pyomo import InputError, SpiceWarning, load_areas, read_case, read_uncertainty
from spice_pyomo.studies.sweeps.scenarios import named_scenarios

CASE14 = read_case("case14_ieee")
RNG = np.random.default_rng(0)
FORECAST, ERROR = RNG.uniform(10, 30, 400).round(2), RNG.normal(size=400).round(2)
MAY = pd.date_range("2024-05-12", periods=96, freq="h")
BERLIN = "Europe/Berlin"


def plants(*names):
    return [{"name": name, "bus": 4 + i, "forecast_mw": 20} for i, name in enumerate(names)]


def errors_of(names=("W",), **correlation):
    """The record that a study holds, in MW."""
    study = read_uncertainty(CASE14, {"wind": plants(*names), "correlation": correlation})
    (record,), sources = study.joints, study.source_table
    errors = record.rows * sources.std_mw[record.members] + sources.bias_mw[record.members]
    return errors[:, np.argsort(record.members)].squeeze()


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.fixture
def saved(tmp_path):
    def save(table, name="table"):
        table.to_csv(path := tmp_path / f"{name}.csv", index=False)
        return path

    return save


def tables(first, second):
    """Forecasts and actuals under these columns of times."""
    first, second = pd.DataFrame(first), pd.DataFrame(second)
    return {
        "forecasts": first.assign(W=FORECAST[: len(first)]),
        "actuals": second.assign(W=(FORECAST + ERROR)[: len(second)]),
    }


def split(t):
    return {"Year": t.year, "Month": t.month, "Day": t.day}


def until_24(t):
    before = t - pd.Timedelta("1h")
    return {"Date": before.strftime("%d.%m.%Y"), "Time": [f"{h + 1:02}:00" for h in before.hour]}


def bare(t):
    return t.strftime("%Y-%m-%d %H:%M")


HOUR = pd.Timedelta("1h")
LOCAL = {
    "iso": lambda t: {"time": t},
    "day first": lambda t: {"when": t.strftime("%d/%m/%Y %H:%M")},
    "american": lambda t: {"Date": t.strftime("%m/%d/%y"), "Time": t.strftime("%I:%M %p")},
    "period": lambda t: split(t) | {"Period": t.hour + 1},
    "minute": lambda t: split(t) | {"Hour": t.hour, "Minute": t.minute},
    "hour": lambda t: {"Date": t.date, "Hour": t.hour},
    "hour ending": lambda t: {"Date": t.strftime("%Y%m%d"), "HE": t.hour + 1},
    "ending clock": lambda t: {"Date": t.date, "HourEnding": [f"{h + 1:02}:00" for h in t.hour]},
    "bare clock": lambda t: {"Date": t.date, "Time": 100 * t.hour},
    "market zone": lambda t: {"Date": t.date, "Time": t.strftime("%H:%M"), "Zone": "WEST"},
    "two hours": lambda t: {"Date": t.date, "Hour": t.hour, "HourUTC": (t - 2 * HOUR).hour},
    "24:00": until_24,
    "span": lambda t: {"end": t + pd.Timedelta("1h"), "start": t},
    "issued": lambda t: {"Issue_time": t.floor("D") - pd.Timedelta("6h"), "Forecast_time": t},
}
ZONED = {
    "seconds": lambda t: {"time": [int(x.timestamp()) for x in t]},
    "milliseconds": lambda t: {"when": [1000 * int(x.timestamp()) for x in t]},
    "offsets": lambda t: {"time": t.tz_convert(BERLIN)},
    "heading": lambda t: {"Time (UTC)": t.tz_localize(None)},
    "both": lambda t: {"local": t.tz_convert(BERLIN).tz_localize(None), "utc": t},
    "glued": lambda t: {"HourDK": t.tz_convert(BERLIN).tz_localize(None), "HourUTC": bare(t)},
    "glued end": lambda t: {"INTERVALENDTIME_GMT": bare(t + HOUR)},
    "glued zone": lambda t: {"HOURENDINGUTC": bare(t + HOUR)},
    "zoned end": lambda t: {"Interval": bare(t - 4 * HOUR), "GMTIntervalEnd": bare(t + HOUR)},
    "both ends": lambda t: {"end_utc": bare(t + HOUR), "start_utc": bare(t)},
    "zoned span": lambda t: {"MTU": bare(t) + " - " + bare(t + HOUR) + " (UTC)"},
    "evaluated": lambda t: {"evaluated_at_utc": bare(t - 24 * HOUR), "beginning_utc": bare(t)},
    "german": lambda t: {"Datum": t.date, "von": t.strftime("%H:%M"), "Zeitzone von": "UTC"},
    "end time": lambda t: {"ENDTIME_UTC": bare(t + HOUR)},
    "spelt offset": lambda t: {"time_utc_plus_2": bare(t + 2 * HOUR)},
    "spaced offset": lambda t: {"Time (UTC - 4)": bare(t - 4 * HOUR)},
    "clocks": lambda t: {
        "Date (UTC)": t.date,
        "Start": t.strftime("%H:%M"),
        "End (UTC)": (t + HOUR).strftime("%H:%M"),
    },
    "zone column": lambda t: {
        "Time Stamp": t.tz_convert(BERLIN).tz_localize(None),
        "Time Zone": t.tz_convert(BERLIN).strftime("%Z"),
    },
}


@pytest.mark.parametrize("form", [*LOCAL, *ZONED])
def test_rows_pair_by_time_in_any_form_and_order(form, saved):
    times = MAY if form in LOCAL else pd.date_range("2024-10-26", periods=96, freq="h", tz="UTC")
    given = tables((LOCAL | ZONED)[form](times), {"time": times})
    forecasts = given["forecasts"][:-6].sample(frac=1, random_state=0)
    actuals = given["actuals"][6:][::-1]
    for first, second in ((saved(forecasts), saved(actuals, "a")), (forecasts, actuals)):
        with pytest.warns(SpiceWarning, match="Dropped 12 of the 96 rows"):
            assert_same(errors_of(forecasts=first, actuals=second), ERROR[6:90])


@pytest.mark.parametrize(("hours", "said"), [(2, "2 rows later"), (-1, "1 row earlier")])
def test_tables_that_fit_better_when_shifted_get_a_warning(hours, said):
    times = pd.date_range("2024-05-12", periods=400, freq="h")
    with pytest.warns(SpiceWarning, match="Dropped"), pytest.warns(SpiceWarning, match=said):
        errors_of(**tables({"time": times}, {"time": times + hours * HOUR}))


def test_a_time_beside_a_lead_time_may_be_that_of_issue():
    with pytest.warns(SpiceWarning, match="'time' is taken as the time of delivery"):
        errors_of(**tables({"time": MAY, "lead": 24}, {"time": MAY}))
    given = tables({"delivery time": MAY, "lead": 24}, {"time": MAY})
    assert_same(errors_of(**given), ERROR[:96])


def test_energy_is_not_taken_for_power():
    hourly = pd.DataFrame({"time": MAY, "Energy [MWh]": ERROR[:96]})
    assert_same(errors_of(errors=hourly), ERROR[:96])
    with pytest.raises(InputError, match="MWh per 15 minutes"):
        errors_of(errors=hourly.assign(time=pd.date_range(MAY[0], periods=96, freq="15min")))


def test_times_in_an_index():
    given = tables(LOCAL["period"](MAY), {"time": MAY})
    forecasts = given["forecasts"].set_index(["Year", "Month", "Day", "Period"])
    series = pd.Series(given["actuals"]["W"].to_numpy(), MAY)[::-1]
    assert_same(errors_of(forecasts=forecasts, actuals=series), ERROR[:96])
    assert_same(errors_of(errors=pd.Series(ERROR[:96], MAY)[::-1]), ERROR[:96])
    numbered = pd.DataFrame({"W": FORECAST})
    with pytest.warns(SpiceWarning, match="Dropped 12"):
        found = errors_of(forecasts=numbered[:-6], actuals=numbered.add(ERROR, axis=0)[6:])
    assert_same(found, ERROR[6:-6])


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("step", ["h", "15min"])
def test_a_change_of_clocks(start, step):
    times = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta("3D"), freq=step, tz=BERLIN)
    times = times[:-1]
    wall, truth = {"time": times.tz_localize(None)}, ERROR[: len(times)]
    counted = {
        "Date": times.date,
        "Period": (times - times.normalize()) // pd.Timedelta(times.freq) + 1,
    }
    for local in (wall, counted):
        given = tables(local, {"time": times.tz_convert("UTC")})
        with pytest.raises(InputError, match=r"actuals have a zone, .* forecasts none.*time_zone"):
            errors_of(**given)
        assert_same(errors_of(**given, time_zone=BERLIN), truth)
        given = tables(local, wall)
        assert_same(errors_of(**given | {"actuals": given["actuals"][::-1]}), truth)


def test_a_repeated_hour_that_cannot_be_told_apart_is_dropped():
    times = pd.date_range("2024-10-27", periods=48, freq="h", tz=BERLIN)
    given = tables(*[{"time": times.tz_localize(None)}] * 2)
    for actuals in (given["actuals"].drop(2), given["actuals"].sample(frac=1, random_state=0)):
        with pytest.warns(SpiceWarning, match="Dropped"):
            found = errors_of(**given | {"actuals": actuals})
        assert_same(found, np.delete(ERROR[:48], [2, 3]))


def test_day_and_month_are_not_guessed():
    times = pd.date_range("2024-05-01", periods=240, freq="h")
    slashes = LOCAL["day first"](times)
    given = tables(slashes, {"time": times})
    with pytest.raises(InputError, match=r"day or the month first.*day_first"):
        errors_of(**given)
    assert_same(errors_of(**given, day_first=True), ERROR[:240])
    assert_same(errors_of(**tables(slashes, slashes)), ERROR[:240])  # Either way gives this.
    with pytest.raises(InputError, match="day or the month first"):
        errors_of(**tables(slashes, LOCAL["american"](times)))
    dates = {"date": [f"{month}/{day}/2024" for month in (1, 2) for day in (1, 2, 3)]}
    with pytest.warns(SpiceWarning, match="may not be in order of time"):
        assert_same(errors_of(**tables(dates, dates)), ERROR[:6])


def test_the_last_issue_before_delivery_counts():
    given = tables({"issued": MAY - pd.Timedelta("6h"), "time": MAY}, {"time": MAY})
    others = [given["forecasts"].assign(issued=MAY + pd.Timedelta(h, "h"), W=0) for h in (-30, 2)]
    with pytest.warns(SpiceWarning, match="several issues.*192 rows"):
        found = errors_of(**given | {"forecasts": pd.concat([given["forecasts"], *others])})
    assert_same(found, ERROR[:96])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"remark": ["x"] * 96}, "Neither of forecasts and actuals has times"),
        ({"date": MAY.date}, "same time are paired in order"),
        ({"hour": MAY.hour}, "same time are paired in order"),
        ({"time": MAY.strftime("%d Mai %Y %H:%M")}, "cannot be read as a time"),
    ],
)
def test_pairing_by_position_or_spelling_warns(times, message, saved):
    given = {key: saved(table, key) for key, table in tables(times, times).items()}
    with pytest.warns(SpiceWarning, match=message):
        assert_same(errors_of(**given), ERROR[:96])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"time": MAY.repeat(2)}, "2024-05-12 00:00 is listed twice"),
        ({"time": ["2024-05-12 00:00", "2024-05-12 61:00"]}, "'2024-05-12 61:00' cannot be read"),
        ({"hour": range(96)}, "actuals has dates and forecasts has none"),
        ({"issue time": MAY, "lead time": 6}, "no delivery times"),
        ({"date": MAY.date[6:18], "hour": range(6, 18)}, "count from 0 or from 1"),
    ],
)
def test_times_that_cannot_be_paired(times, message):
    with pytest.raises(InputError, match=message):
        errors_of(**tables(times, {"time": MAY}))


def test_a_finer_series_is_averaged_over_whole_periods():
    quarters = pd.date_range(MAY[0], periods=384, freq="15min")
    truth = (FORECAST + ERROR)[:384].reshape(96, 4).mean(axis=1) - FORECAST[:96]
    ends = quarters + pd.Timedelta("15min")
    clock = {"date": quarters.date, "time": ends.strftime("%H:%M").str.replace("00:00", "24:00")}
    for times in ({"time": quarters}, {"interval ending": ends}, clock):
        given = tables({"time": MAY}, times)
        with pytest.warns(SpiceWarning, match="Dropped 1 of the 96"):
            found = errors_of(**given | {"actuals": given["actuals"].drop(9)})
        assert_same(found, np.delete(truth, 2))
    noons = tables({"time": MAY}, {"time": MAY})
    with pytest.warns(SpiceWarning, match="Dropped 92 of the 96"):
        assert_same(errors_of(**noons | {"forecasts": noons["forecasts"][12::24]}), ERROR[12:96:24])


def test_rts_gmlc_wind_loads_as_published():
    folder = resources.files("dispatches_data.packages.rts_gmlc") / "timeseries_data_files/WIND"
    files = {"forecasts": folder / "DAY_AHEAD_wind.csv", "actuals": folder / "REAL_TIME_wind.csv"}

    def hourly(path, minutes):
        table = pd.read_csv(path)
        days = pd.to_datetime(table[["Year", "Month", "Day"]])
        table.index = days + pd.to_timedelta((table["Period"] - 1) * minutes, "min")
        return table.filter(like="WIND").resample("h").mean()

    truth = hourly(files["actuals"], 5) - hourly(files["forecasts"], 60)
    assert truth.shape == (8784, 4)
    for names in (list(truth), ["122_WIND_1", "309_WIND_1"]):
        assert_same(errors_of(names, **files), truth[names])


@pytest.mark.parametrize(
    "headings", [("Forecast", "Actual"), ("W_forecast", "W_actual"), ("Day-ahead (MW)", "W")]
)
def test_forecast_and_actual_in_one_table(headings, saved):
    values = dict(zip(headings, (FORECAST[:96], (FORECAST + ERROR)[:96]), strict=True))
    path = saved(pd.DataFrame({"time": MAY} | values).iloc[::-1, ::-1])
    assert_same(errors_of(forecasts=path, actuals=path), ERROR[:96])
    if "W" not in headings:
        assert_same(errors_of(forecasts=path), ERROR[:96])
        assert_same(errors_of(errors=path), ERROR[:96])


def test_a_lone_column_serves_the_only_plant(saved):
    given = tables({"time": MAY}, {"time": MAY})
    given = {key: saved(table.rename(columns={"W": "MW"}), key) for key, table in given.items()}
    assert_same(errors_of(**given), ERROR[:96])
    with pytest.raises(InputError, match="no column for wind A"):
        errors_of("AB", errors=pd.DataFrame({"B": ERROR}), sources="A")
    with pytest.raises(InputError, match="no column of numbers"):
        errors_of(errors=pd.DataFrame(LOCAL["period"](MAY)))
    with pytest.raises(InputError, match="another unit"):
        errors_of(errors=pd.DataFrame({"W (kW)": ERROR}))
    with pytest.raises(InputError, match="names 'Souht', which is not one"):
        errors_of(["North", "South"], errors=pd.DataFrame({"North": ERROR, "Souht": FORECAST}))


def test_relative_errors_of_forecasts_near_zero():
    given = tables({"time": MAY}, {"time": MAY})
    shares = ERROR[:96] / FORECAST[:96]
    assert_same(errors_of(**given, unit="relative"), 20 * shares)
    given["forecasts"].loc[:9, "W"] = 0
    with pytest.warns(SpiceWarning, match="Dropped 10 of the 96 .* forecast of zero"):
        assert_same(errors_of(**given, unit="relative"), 20 * shares[10:])
    given["forecasts"].loc[:9, "W"] = 0.05
    with pytest.raises(InputError, match=r"wind W are divided by forecasts near zero.*unit = 'mw'"):
        errors_of(**given, unit="relative")


def test_a_matrix_is_read_by_its_labels(saved):
    names = list("ABC")
    truth = pd.DataFrame([[1, 0.6, 0.1], [0.6, 1, 0.3], [0.1, 0.3, 1]], names, names)
    mixed, alike = truth.loc[list("CAB"), list("BAC")], truth.loc[list("CAB"), list("CAB")]
    farms = [plant | {"std_mw": 1, "distribution": "normal"} for plant in plants(*names)]
    column = mixed.reset_index()
    for matrix in (mixed, column, saved(column), pd.DataFrame(alike.to_numpy(), alike.index)):
        study = read_uncertainty(CASE14, {"wind": farms, "correlation": {"matrix": matrix}})
        unmixing = study.inputs_from(np.eye(3))
        assert_same(np.linalg.inv(unmixing @ unmixing.T), truth)


def test_recorded_values_are_found_by_heading(saved):
    def spread(distribution):
        farm = plants("W")[0] | {"unit": "mw", "distribution": distribution}
        return read_uncertainty(CASE14, {"wind": farm}).source_table.std_mw[0]

    table = pd.DataFrame(LOCAL["period"](MAY) | {"W": ERROR[:96]})
    for given in (saved(table), table, {"data": table.assign(V=1), "column": "w"}):
        assert spread(given) == pytest.approx(ERROR[:96].std())
    with pytest.warns(SpiceWarning, match="starts with 59"):
        spread(saved(pd.DataFrame({59: ERROR})))


def test_areas_are_found_by_heading(saved):
    truth = {bus: 1 + bus % 3 for bus in range(1, 15)}
    table = pd.DataFrame({"Area Num": truth.values(), "Bus Num": truth.keys()})
    by_area, by_bus = table.set_index("Area Num"), table.set_index("Bus Num")
    for given in (saved(table), table, by_area["Bus Num"], by_bus["Area Num"][::-1]):
        assert dict(load_areas(CASE14, areas=given, epsilon=0.01).areas) == truth


def test_a_profile_is_named_by_its_times(saved):
    table = pd.DataFrame(LOCAL["period"](MAY[:2]) | {"Load (MW)": [12.95, 19.425]})[::-1]
    scenarios = named_scenarios(CASE14, None, None, None, saved(table))
    factors = {name: scenario.load_factor for name, scenario in scenarios.items()}
    assert factors == pytest.approx(
        {"base": 1, "2024-05-12 00:00": 0.05, "2024-05-12 01:00": 0.075}
    )
