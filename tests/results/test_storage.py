"""Saved expansions, and tables as CSV."""

import csv
import io
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import spice_pyomo as sp
from spice_pyomo.results.storage.expansion_file import load_expansion
from spice_pyomo.views.csv_files import write_csv

DATA = Path(__file__).parents[1] / "data"
# This file stands for the ones that users hold. Never make it again: add another beside it.
SAVED = DATA / "saved" / "quirks8-v1.npz"
XI = np.array([[0.5, -1.0, 0.8, -0.3]])


def quirks_expansion():
    """The study in SAVED: uniform, beta and recorded inputs, and an added variable."""
    with warnings.catch_warnings(action="ignore", category=sp.SpiceWarning):
        network = sp.read_case(DATA / "cases" / "quirks8.m")
    wind = {"name": "Ridge", "bus": 8, "forecast_mw": 20, "std_mw": 4}
    solar = {"bus": 500, "forecast_mw": 10, "std_mw": 2}
    study = {
        "areas": {"by": {20: "West", 35: "West", 4: "East", 8: "East"}, "epsilon": 0.05},
        "wind": [wind | {"distribution": {"name": "beta", "a": 5, "b": 1.5}}],
        "solar": [solar | {"distribution": np.array([-3.0, -1, 0, 0, 0.5, 1, 1, 1.5])}],
    }
    uncertainty = sp.read_uncertainty(network, study)
    model = sp.power_flow_model(network, uncertainty)
    model.spare = pyo.Var(["unit 2"], bounds=(0.45, None), initialize=0.5)
    model.spare_rule = pyo.Constraint(expr=model.spare["unit 2"] == 0.8 - model.pg[2])
    expansion = sp.spice(network, uncertainty, engine="newton", model=model)
    expansion.options |= {"seed": 7, "samples": 500}
    return expansion


@pytest.fixture(scope="module")
def expansion():
    return quirks_expansion()


def rewritten(folder, header=(), arrays=()):
    """SAVED with some header entries and arrays replaced. None removes an array."""
    with np.load(SAVED) as file:
        members = dict(file) | dict(arrays)
    text = json.dumps(json.loads(members["header"].tobytes()) | dict(header))
    members["header"] = np.frombuffer(text.encode(), np.uint8)
    np.savez(folder / "changed.npz", **{k: v for k, v in members.items() if v is not None})
    return folder / "changed.npz"


def test_a_loaded_expansion_gives_identical_results(expansion, tmp_path):
    expansion.save(tmp_path / "run.result")
    assert [file.name for file in tmp_path.iterdir()] == ["run.result"]
    loaded = load_expansion(tmp_path / "run.result")
    for table in (
        lambda e: e.summary(500),
        lambda e: e.risk(500),
        lambda e: e.moments(),
        lambda e: e.coefficients("spare"),
        lambda e: e.stages,
    ):
        pd.testing.assert_frame_equal(table(loaded), table(expansion), check_exact=True)
    assert loaded.sparsity == expansion.sparsity
    assert loaded.network.sha256 == loaded.options["case_sha256"] == expansion.network.sha256
    assert loaded.network.bus_names[-1] == "=1+1"
    assert loaded.options.items() >= expansion.options.items()
    assert loaded.options["versions"]["numpy"] == np.__version__
    assert "versions" not in expansion.options


def test_a_loaded_dispatch_passes_the_check_against_true_power_flows(tmp_path):
    network = sp.read_case("case5_pjm")
    uncertainty = sp.load_areas(network, {2: 1, 3: 1, 4: 2}, 0.01)
    result = sp.chance_constrained_opf(network, uncertainty, engine="newton")
    result.expansion.save(tmp_path / "run.npz")
    loaded = load_expansion(tmp_path / "run.npz")
    assert sp.check_expansion(loaded).errors.loc["pg_mw", "max"] < 1e-4
    np.testing.assert_array_equal(loaded.network.gencost, network.gencost)


def test_a_second_save_keeps_the_first_versions(tmp_path):
    options = {"versions": {"spice-pyomo": "0.0.1"}, "case_sha256": "abc", "seed": 3}
    load_expansion(rewritten(tmp_path, {"options": options})).save(tmp_path / "again.npz")
    assert load_expansion(tmp_path / "again.npz").options == options


def test_a_file_of_format_1_still_opens():
    loaded = load_expansion(SAVED)
    assert loaded.uncertainty.names == ("area East", "area West", "wind Ridge", "solar 500")
    assert (loaded.options["seed"], loaded.options["versions"]["spice-pyomo"]) == (7, "0.1.0")
    state = loaded.evaluate(XI)
    assert state.vm_pu.loc[0, 8] == pytest.approx(1.00271640659, abs=1e-10)
    assert state.pg_mw.loc[0, 1] == pytest.approx(130.299392592, abs=1e-8)
    assert state.s_to_mva.loc[0, 11] == pytest.approx(10.401343752, abs=1e-8)
    assert state["spare"].loc[0, "unit 2"] == pytest.approx(0.8 - state.pg_mw.loc[0, 2] / 100)
    assert loaded.summary(10).loc[("spare", "unit 2"), "lower"] == 0.45
    truth = sp.monte_carlo(loaded.network, loaded.uncertainty, XI)
    np.testing.assert_allclose(state.vm_pu, truth.vm_pu, atol=1e-5)


def test_the_order_of_the_basis_comes_from_the_file(tmp_path):
    order = np.random.default_rng(0).permutation(15)
    with np.load(SAVED) as file:
        arrays = {
            "basis/factors": file["basis/factors"][order],
            "coefficients": file["coefficients"][:, order],
        }
    shuffled = load_expansion(rewritten(tmp_path, arrays=arrays))
    assert shuffled.coefficients("vr_pu").equals(load_expansion(SAVED).coefficients("vr_pu"))


def test_the_papers_case_with_13_areas_takes_under_4_mb(tmp_path):
    network = sp.read_case("case1354_pegase")
    sp.spice(network, sp.load_areas(network, 13), engine="newton").save(tmp_path / "run.npz")
    assert (tmp_path / "run.npz").stat().st_size < 4e6


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 99}, {}, "format version 99.*Upgrade"),
        ({"format": "other"}, {}, "not a saved expansion"),
        ({"degree": 10**9}, {}, "damaged.*degree"),
        ({"stages": [{}]}, {}, "damaged.*'stage' is missing"),
        ({}, {"uncertainty/law2_weights": None}, "law2_weights' is missing"),
        ({}, {"coefficients": np.zeros((3, 15))}, r"shape \(3, 15\)"),
        ({}, {"coefficients": np.full((23, 15), np.nan)}, "not finite"),
        ({}, {"coefficients": np.zeros(100_000)}, "would unpack to 800,128 bytes"),
        ({}, {"basis/factors": np.zeros((15, 2), int)}, "lacks some of its functions"),
        ({}, {"basis/recurrences": np.ones((4, 2, 3))}, "not those of the inputs' distributions"),
        ({}, {"rows/generator": np.arange(4)}, "other buses or generators"),
        ({}, {"network/bus": np.array([print], dtype=object)}, "other than numbers"),
    ],
)
def test_a_file_that_makes_no_sense_is_refused(tmp_path, header, arrays, message):
    with pytest.raises(sp.InputError, match=message):
        load_expansion(rewritten(tmp_path, header, arrays))


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    for path in (tmp_path / "other.npz", DATA / "cases" / "quirks8.m"):
        with pytest.raises(sp.InputError, match="is not a saved expansion"):
            load_expansion(path)
    with pytest.raises(sp.InputError, match="There is no file"):
        load_expansion(tmp_path)


def test_claims_of_size_are_refused_before_anything_is_allocated(tmp_path):
    path = rewritten(tmp_path, arrays={"network/bus": None})
    claim = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 13)}
    np.lib.format.write_array_header_1_0(claim, shape)
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("network/bus.npy", claim.getvalue())
    with pytest.raises(sp.InputError, match="damaged"):
        load_expansion(path)
    with zipfile.ZipFile(path, "a") as file:
        file.getinfo("network/bus.npy").file_size = 10**9
        file.comment = b"so that the directory is written again"
    with pytest.raises(sp.InputError, match="would unpack to 1,000,000,000 bytes"):
        load_expansion(path)


def test_a_cut_or_a_flipped_byte_never_gives_a_wrong_result(tmp_path):
    data, path, random = SAVED.read_bytes(), tmp_path / "hurt.npz", np.random.default_rng(5)
    for length in [0, 1, len(data) - 1, *random.integers(len(data), size=30)]:
        path.write_bytes(data[:length])
        with pytest.raises(sp.InputError, match="damaged or incomplete"):
            load_expansion(path)
    load_expansion(SAVED).save(path)
    whole, refused = path.read_bytes(), 0
    for place in random.integers(len(data), size=120):
        hurt = bytearray(data)
        hurt[place] ^= random.integers(1, 256)
        path.write_bytes(hurt)
        try:
            loaded = load_expansion(path)
        except sp.InputError:
            refused += 1
        else:  # a byte that nothing reads, such as a date
            loaded.save(path)
            assert path.read_bytes() == whole
    assert refused > 70


def test_a_failed_save_leaves_the_old_file(tmp_path):
    loaded, path = load_expansion(SAVED), tmp_path / "run.npz"
    path.write_bytes(b"old")
    loaded.options["note"] = object()
    with pytest.raises(sp.InputError, match="Keep only numbers"):
        loaded.save(path)
    assert path.read_bytes() == b"old"


def csv_rows(table, folder):
    write_csv(table, folder / "table.csv")
    with open(folder / "table.csv", encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_csv_keeps_text_as_text_and_numbers_as_numbers(tmp_path):
    names = ["=1+1", "+x", "-2", "@a", "\tb", "\rc", " =d", 'é,"f"\r=g', -3, None]
    table = pd.DataFrame({"=name": names, "mw": -1.5}, pd.Index(["-i"] * 10, name="@index"))
    header, *rows = csv_rows(table, tmp_path)
    assert header == ["'@index", "'=name", "mw"]
    expected = [f"'{name}" for name in names[:7]] + [names[7], "-3", ""]
    assert rows == [["'-i", name, "-1.5"] for name in expected]


def test_csv_keeps_every_digit_and_only_named_indexes(expansion, tmp_path):
    values = np.r_[np.random.default_rng(0).normal(size=200_010), -np.inf]
    header, *rows = csv_rows(pd.DataFrame({"x": values}), tmp_path)
    assert header == ["x"]
    assert [float(x) for (x,) in rows] == values.tolist()
    assert csv_rows(pd.DataFrame({"x": [np.nan]}), tmp_path) == [["x"], [""]]
    header, first, *_ = csv_rows(expansion.summary(50), tmp_path)
    assert (header[:3], first[:2]) == (["quantity", "element", "mean"], ["vm_pu", "10"])
