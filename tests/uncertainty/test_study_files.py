"""Study files: sources, their sizes and laws, storage, and what is refused."""

import copy
import io
import json
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from spice_pyomo import InputError, SpiceWarning, read_case
from spice_pyomo.uncertainty import Uncertainty, read_uncertainty

STUDIES = Path(__file__).parents[1] / "data" / "studies"
CASE14, CASE118 = read_case("case14_ieee"), read_case("case118_ieee")
WIND = {"bus": 7, "forecast_mw": 20, "std_mw": 4}
MIXED = """
participation = {1 = 1, 2 = 3}  # Brückner's shares

[areas]
by = {2 = "a", 3 = "a", 4 = "b"}
epsilon = 0.01
each.b = {std_mw = 2, distribution = "normal"}

[[loads]]
bus = [9, 14]
epsilon = 0.1
distribution = {name = "gamma", a = 4}

[[wind]]
name = "Süd"
bus = 7
forecast_mw = 20
epsilon = 0.25
power_factor = 0.8

[[solar]]
bus = 14
forecast_mw = 5
unit = "mw"
distribution = {name = "uniform", loc = -3, scale = 4}

[[correlation]]
sources = ["load 9", "load 14"]
matrix = [[1, 0.0], [0.0, 1]]
"""


def in_mw(uncertainty, network=CASE14):
    demand = uncertainty.demand(network.grid)
    slopes = (demand.p + 1j * demand.q).toarray()
    return 100 * slopes, 100 * (demand.p_forecast + 1j * demand.q_forecast)


def test_every_kind_of_source_has_its_own_size_and_law():
    uncertainty = read_uncertainty(CASE14, tomllib.loads(MIXED))
    assert uncertainty.names == ("area a", "area b", "load 9", "load 14", "wind Süd", "solar 14")
    load = CASE14.bus[:, 2] + 1j * CASE14.bus[:, 3]
    slopes, forecast = np.zeros((14, 6), complex), np.zeros(14, complex)
    slopes[[1, 2], 0] = 0.01 * load[[1, 2]]
    slopes[3, 1] = 2 * load[3] / load[3].real
    slopes[[8, 13], [2, 3]] = 0.1 * load[[8, 13]]
    slopes[[6, 13], [4, 5]] = -5 - 3.75j, -4 / 12**0.5
    forecast[[6, 13]] = 20 + 15j, 5 - 1
    np.testing.assert_allclose(in_mw(uncertainty)[0], slopes)
    np.testing.assert_allclose(in_mw(uncertainty)[1], forecast)
    xi = uncertainty.sample(50_000)
    np.testing.assert_allclose(stats.skew(xi), [0, 0, 1, 1, 0, 0], atol=0.06)
    np.testing.assert_allclose(stats.kurtosis(xi[:, :2]), [-1.2, 0], atol=0.06)
    assert uncertainty.shares(CASE14.grid).tolist() == [0.25, 0.75, 0, 0, 0]

    doubled = in_mw(uncertainty.scaled(2))
    np.testing.assert_allclose(doubled[0], slopes * [2, 1, 2, 2, 1, 1])
    np.testing.assert_allclose(doubled[1], forecast)


def test_all_means_the_loads_not_listed_elsewhere():
    tables = [{"bus": "all", "epsilon": 0.01}, {"bus": 3, "epsilon": 0.2, "name": "Mill"}]
    uncertainty = read_uncertainty(CASE14, {"loads": tables})
    assert uncertainty.names[-1] == "load Mill"
    expected = CASE14.bus[:, 2] * np.where(CASE14.bus[:, 0] == 3, 0.2, 0.01)
    np.testing.assert_allclose(in_mw(uncertainty)[0].real.sum(axis=1), expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them_in_any_letter_case(tmp_path, encoding):
    text = MIXED.upper().replace("\n", "\r\n")
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    uncertainty = read_uncertainty(CASE14, tmp_path / "study.toml")
    assert uncertainty.names[4] == "wind SÜD"
    clean = read_uncertainty(CASE14, tomllib.loads(MIXED))
    np.testing.assert_array_equal(in_mw(uncertainty)[0], in_mw(clean)[0])
    np.testing.assert_array_equal(uncertainty.sample(5), clean.sample(5))


def test_recorded_data_is_found_beside_the_study(tmp_path):
    (tmp_path / "log.csv").write_text("time;A;B\n00:00;1,5;9\n01:00;-4;9\n02:00;5,5;8\n")
    (tmp_path / "study.toml").write_text(
        '[wind]\nbus = 7\nforecast_mw = 20\nunit = "MW"\n'
        'distribution = {data = "log.csv", column = "a"}'
    )
    uncertainty = read_uncertainty(CASE14, tmp_path / "study.toml")
    slopes, forecast = in_mw(uncertainty)
    output = (forecast[6] - uncertainty.sample(100) @ slopes[6]).real
    assert set(output.round(9)) == {21.5, 16, 25.5}


def test_example_studies():
    wind = read_uncertainty(CASE118, STUDIES / "wind.toml")
    assert stats.skew(wind.sample(20_000)[:, -1]) == pytest.approx(-0.82, abs=0.05)
    reduced = read_uncertainty(CASE118, STUDIES / "correlated.toml")
    assert "5 inputs" in repr(reduced)
    assert "89.5% of variance kept" in repr(reduced)


def stored(uncertainty):
    meta, arrays = uncertainty.to_arrays()
    np.savez(file := io.BytesIO(), **arrays)
    file.seek(0)
    return json.loads(json.dumps(meta, allow_nan=False)), dict(np.load(file, allow_pickle=False))


def elaborate():
    class Ramp(stats.rv_continuous):
        def _cdf(self, x):
            return x**2

        def _ppf(self, q):
            return q**0.5

    study = tomllib.loads(MIXED)
    study["wind"][0]["distribution"] = Ramp(a=0, b=1)()
    study["solar"][0]["distribution"] = np.array([-2.0, 0, 1, 1])
    study["correlation"][0]["matrix"] = np.array([[1, 0.5], [0.5, 1]])
    return read_uncertainty(CASE14, study)


def test_storage_loses_nothing():
    original = elaborate()
    again = Uncertainty.from_arrays(*stored(original))
    for name in ("names", "sources", "areas", "participation", "kept_variance"):
        assert getattr(again, name) == getattr(original, name)
    np.testing.assert_array_equal(again.sample(50), original.sample(50))
    errors = np.ones((1, 6))
    np.testing.assert_array_equal(again.inputs_from(errors), original.inputs_from(errors))
    for new, old in zip(in_mw(again.scaled(2)), in_mw(original.scaled(2)), strict=True):
        np.testing.assert_array_equal(new, old)
    for new, old in zip(again.marginals, original.marginals, strict=True):
        assert repr(new) == repr(old)
        np.testing.assert_array_equal(new.recurrence(4), old.recurrence(4))


def test_damaged_storage_is_refused():
    meta, arrays = stored(elaborate())
    for key in (key for key in arrays if not key.endswith("_rows")):  # any count will do
        with pytest.raises(InputError, match="damaged"):
            Uncertainty.from_arrays(meta, arrays | {key: arrays[key][:-1]})
    for key in meta:
        with pytest.raises(InputError, match="damaged"):
            Uncertainty.from_arrays({k: v for k, v in meta.items() if k != key}, arrays)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({}, "Nothing is uncertain"),
        ({"load": {}}, "Unknown key 'load'. Did you mean 'loads'"),
        ({"wind": [WIND, WIND | {"std_wm": 1}]}, r"\[\[wind\]\] number 2: .* mean 'std_mw'"),
        ({"wind": WIND | {"BUS": 4}}, "bus is given twice"),
        ({"wind": WIND | {"bus": 99}}, "bus 99"),
        ({"wind": WIND | {"epsilon": 0.1}}, "epsilon and std_mw cannot be combined"),
        ({"wind": WIND | {"power_factor": 95}}, "power_factor must be a number from -1 to 1"),
        ({"wind": WIND | {"power_factor": 0}}, "unbounded reactive power"),
        ({"wind": WIND | {"distribution": {"name": "beta", "a": 2}}}, "needs b"),
        ({"wind": WIND | {"distribution": {"name": "gamma", "k": 2}}}, "a, loc, scale"),
        ({"wind": WIND | {"distribution": "weibul_min"}}, "Did you mean 'weibull_min'"),
        ({"wind": [WIND, WIND]}, "wind 7 is declared twice"),
        ({"solar": {"bus": 4}}, "needs forecast_mw"),
        ({"loads": {"bus": 4}}, r"load 4 has no size. In \[loads\]"),
        ({"loads": {"bus": 4, "unit": "mw"}}, "size from the distribution"),
        ({"loads": {"bus": [4, 7], "epsilon": 0.1}}, "no load at bus 7"),
        ({"loads": {"bus": 4.5, "epsilon": 0.1}}, "whole number"),
        ({"areas": {"epsilon": 0.1}}, "how to divide"),
        ({"areas": {"by": 2, "epsilon": 0.1, "each": {3: {}}}}, "Choose from area 1, area 2"),
        (7, "path of a TOML file"),
    ],
)
def test_faults_are_named(study, message):
    with pytest.raises(InputError, match=message):
        read_uncertainty(CASE14, study)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[areas]\nepsilon = 0,03", r"line 2.*epsilon = 0,03.*decimal points"),
        ("[areas]\nby = " + "[" * 5000, "line 2: nested more than 16"),
        ("a" + ".a" * 5000 + " = 1", "line 1: nested more than 16"),
        ("#" * 10_000_001, "limit of 10 MB"),
        ("[areas]\nby = " + "9" * 5000, "not valid TOML"),
        ('# [[[[[[[[[[[[[[[[[[\nsolar = "[[[[[[[[[[[[[[[[[[["', r"study.toml: \[solar\]: Expected"),
    ],
    ids=["comma", "brackets", "dots", "size", "digits", "quoted"],
)
def test_faults_of_the_file_are_named(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_uncertainty(CASE14, tmp_path / "study.toml")


def usable_or_refused(study):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", SpiceWarning)
        try:
            uncertainty = read_uncertainty(CASE14, study)
        except InputError:
            return
        slopes, forecast = in_mw(Uncertainty.from_arrays(*stored(uncertainty)))
        assert np.isfinite(uncertainty.sample(3) @ slopes.T + forecast).all()


def tables_in(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from tables_in(inner)


KEYS = st.sampled_from(
    [
        *("by", "each", "bus", "name", "epsilon", "std_mw", "unit", "distribution", "data"),
        *("column", "a", "scale", "sources", "coefficient", "errors", "components", "1"),
        *("keep_variance", "wind", "correlation"),
    ]
)
WORDS = ["all", "loads", "mw", "relative", "zone", "normal", "beta", "t", "x.csv", "9", "", "²"]
SCALARS = (
    st.sampled_from([*WORDS, 0, 1, 2, 9, -1, 0.5, 1e-300, 10**400, True, None])
    | st.floats()
    | st.dates()
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=6
)
VALID = tomllib.loads(MIXED)
VALID["correlation"].append({"sources": ["areas", "wind"], "coefficient": 0.5, "components": 2})


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.data())
def test_any_changed_study_is_usable_or_refused(data):
    study = copy.deepcopy(VALID)
    tables = list(tables_in(study))
    table = tables[data.draw(st.integers(0, len(tables) - 1))]
    key = data.draw(st.sampled_from(list(table)) | KEYS)
    if data.draw(st.booleans()):
        del table[data.draw(st.sampled_from(list(table)))]
    table[key] = data.draw(VALUES)
    usable_or_refused(study)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.integers(0, len(MIXED)), st.integers(0, 12), st.text("[]{}\"'.,=#\n\\ -019eü\0", max_size=4)
)
def test_any_mistyped_file_is_usable_or_refused(tmp_path_factory, start, removed, typed):
    path = tmp_path_factory.getbasetemp() / "mistyped.toml"
    path.write_text(MIXED[:start] + typed + MIXED[start + removed :], encoding="utf-8")
    usable_or_refused(path)
