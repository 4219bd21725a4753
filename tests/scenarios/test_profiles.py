"""Profiles: the periods' lengths, and the grid and the study in each."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from truth import changed

import spice_pyomo as sp
from spice_pyomo.scenarios.profiles import Profile

CASE = changed(sp.read_case("case14_ieee"), "bus", slice(8, None), 6, 2)
FARM = {"name": "North", "bus": 9, "forecast_mw": 20, "capacity_mw": 40, "distribution": "normal"}


def study(network=CASE, **farm):
    areas = {"by": "area", "epsilon": 0.05}
    return sp.read_uncertainty(network, {"areas": areas, "wind": FARM | (farm or {"epsilon": 0.2})})


@pytest.mark.parametrize(
    ("heading", "times", "hours"),
    [
        ("time", "2030-01-15 23:30|2030-01-15 23:45|2030-01-16 00:45", [0.25, 1, 1]),
        ("time", "2030-10-27 02:00+02:00|2030-10-27 02:00+01:00|2030-10-27 04:00+01:00", [1, 2, 2]),
        ("time", "01/02/2030 22:00|01/02/2030 23:00|02/02/2030 00:00", [1, 1, 1]),
        ("time", "22:00|23:30|1:30", [1.5, 2, 2]),
        ("time", "11:00 AM|12:00 PM|2:00 PM", [1, 2, 2]),
        ("hour", "0|4|6", [4, 2, 2]),
        ("minute", "0|15|30", [0.25] * 3),
        ("hour,minute", "0,45|1,0|2,15", [0.25, 1.25, 1.25]),
        ("day,hour", "1,0|2,6|3,12", [30] * 3),
        ("hour ending", "8|16|24", [8, 8, 8]),
        ("time", "00:00-06:00|06:00-08:00|08:00-24:00", [6, 2, 16]),
        ("start,end", "00:00,06:00|06:00,24:00", [6, 18]),
        ("StartTime,EndTime", "00:00,06:00|06:00,08:00", [6, 2]),
        ("start,stop", "00:00,00:14|00:15,00:29", [0.25, 0.25]),
        ("period,start,finish", "1,00:00,06:00|2,06:00,08:00", [6, 2]),
        ("date,start,end", "2030-01-01,18:00,00:00|2030-01-02,00:00,01:00", [6, 1]),
        ("date,time", "2030-01-01,00:00-06:00|2030-01-01,06:00-08:00", [6, 2]),
        ("date,hour ending", "2030-01-01,23|2030-01-01,24|2030-01-02,1", [1, 1, 1]),
        ("MTU", "01.01.2030 00:00 - 01.01.2030 06:00|01.01.2030 06:00 - 01.01.2030 08:00", [6, 2]),
        ("time", "2030-01-01 00:00-05:00|2030-01-01 02:00-05:00", [2, 2]),
        ("time", "18:00|06:00", [12, 12]),
        ("period", "1|2|3", [1, 1, 1]),
    ],
)
def test_the_times_give_the_lengths(tmp_path, heading, times, hours):
    (path := tmp_path / "day.csv").write_text(
        f"{heading},load\n" + times.replace("|", ",1\n") + ",1\n"
    )
    assert Profile(path, CASE, None).hours().tolist() == hours


def test_unequal_periods_with_ends_alone_say_what_the_first_is_taken_to_last():
    with pytest.warns(sp.SpiceWarning, match="taken to last 2 h"):
        hours = Profile(pd.DataFrame({"hour ending": [6, 8, 24], "load": 1}), CASE, None).hours()
    assert hours.tolist() == [2, 2, 16]


@pytest.mark.parametrize("end", ["01:00", "07:00"])
def test_periods_that_do_not_follow_each_other_are_refused(end):
    times = {"start": ["00:00", "06:00"], "end": [end, "08:00"], "load": 1}
    with pytest.raises(sp.InputError, match=f"ends at {end}, but the next begins at 06:00"):
        Profile(pd.DataFrame(times), CASE, None).hours()
    times["end"][0] = "05:59"
    assert Profile(pd.DataFrame(times), CASE, None).hours().tolist() == [6, 2]
    times["end"][1] = "07:59"
    assert Profile(pd.DataFrame(times), CASE, None).hours().tolist() == [6, 2]


def test_a_frames_index_gives_them_too():
    times = pd.date_range("2030-03-31 01:00", periods=3, freq="30min", tz="Europe/Paris")
    assert Profile(pd.Series(1.0, times), CASE, None).hours().tolist() == [0.5] * 3


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"hour": [2, 1], "load": 1}, "must rise"),
        ({"time": [0, 15], "load": 1}, "in what unit"),
        ({"a": ["00:00", "06:00"], "b": ["06:00", "08:00"], "load": 1}, "Head them start and end"),
        (
            {
                "date": ["2030-01-01", "2030-01-02"],
                "time": ["00:00-06:00", "06:00-08:00"],
                "load": 1,
            },
            "the next begins at 2030-01-02 06:00",
        ),
        ({"load": [1, np.nan]}, "not a finite number"),
        ({"area 3": [1, 1]}, "area 3"),
        ({"load_mw": [200, 210], "area 1": 1}, "total demand"),
        ({"North": [10, -1]}, "North must be a number"),
        ({"North": [10, 41]}, "At hour 2.*forecast of wind North .* to 40"),
        ({"wind Nort": [1.2, 0.6]}, "one column of loads"),
        ({"North factor": [1.2, 0.6]}, "one column of loads"),
        ({"North": [10, 9], "wind North MW": 3}, "Keep one"),
    ],
)
def test_a_doubtful_profile_is_refused(columns, message):
    with pytest.raises(sp.InputError, match=message):
        sp.schedule(CASE, pd.DataFrame(columns), study())


def test_a_period_has_the_study_that_its_numbers_would_give():
    columns = {"load": [0.9], "area 2 MW": [35.0], "North": [36], "wind North std": [6]}
    (level,) = Profile(pd.DataFrame(columns), CASE, study()).levels
    bus = CASE.bus.copy()
    bus[:8, 2:4] *= 0.9
    bus[8:, 2:4] *= 35 / bus[8:, 2].sum()
    network = sp.read_case(CASE.to_dict() | {"bus": bus})
    truth = sp.monte_carlo(network, study(network, forecast_mw=36, std_mw=6), 50)
    found = sp.monte_carlo(level.network(CASE, study()), level.uncertainty(CASE, study()), 50)
    np.testing.assert_allclose(found.s_from_mva, truth.s_from_mva, atol=1e-6)


def test_a_periods_study_takes_a_further_profile():
    def at(network, uncertainty, **columns):
        (level,) = Profile(pd.DataFrame(columns, [0]), network, uncertainty).levels
        return level.network(network, uncertainty), level.uncertainty(network, uncertainty)

    twice = at(*at(CASE, study(), load=0.5, North=30), load=1.5, North=36)[1].source_table
    once = at(CASE, study(), load=0.75, North=36)[1].source_table
    np.testing.assert_allclose(twice.slope_mva, once.slope_mva)
    np.testing.assert_allclose(twice.forecast_mva, once.forecast_mva)


def test_the_size_of_an_areas_error_is_that_of_the_profile():
    (level,) = Profile(pd.DataFrame({"load": [0.5], "area 1 std": [3]}), CASE, study()).levels
    sizes = level.uncertainty(CASE, study()).source_table.std_mw
    assert sizes[:2] == pytest.approx([3, 0.5 * 0.05 * CASE.bus[8:, 2].sum()])


@pytest.mark.parametrize("dispatch", ["opf", "opf-each"])
def test_a_sweep_takes_the_same_profile_and_resumes(dispatch, tmp_path):
    profile = pd.DataFrame({"area 2": [0.8, 0.8], "North": [0, 36]})
    options = {"profile": profile, "dispatch": dispatch, "samples": 2000, "out": tmp_path}
    table = sp.sweep(CASE, study(), workers=1, **options)
    assert sp.sweep(CASE, study(), workers=1, **options).attrs["resumed"] == 3
    for name, forecast in (("hour 1", 0), ("hour 2", 36)):
        network = changed(CASE, "bus", slice(8, None), slice(2, 4), 0.8 * CASE.bus[8:, 2:4])
        own = study(network, forecast_mw=forecast, epsilon=0.2)
        if dispatch == "opf":
            base = sp.optimal_power_flow(CASE, study()).network
            moved = replace(base, bus=np.c_[network.bus[:, :7], base.bus[:, 7:]])
            network = changed(
                moved, "gen", slice(2), 1, base.gen[:2, 1] - 0.1 * CASE.bus[8:, 2].sum()
            )
        else:
            network = sp.optimal_power_flow(network, own).network
        truth = sp.monte_carlo(network, own, 2000)
        assert table.loc[name, "min_vm_pu"] == pytest.approx(truth.vm_pu.min(axis=None), abs=2e-5)
