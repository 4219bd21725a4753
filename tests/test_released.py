"""What each release offered and saved. Its record and its files are never made again."""

import json
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from surface import surface
from truth import DATA

import spice_pyomo as sp

SAVED = DATA / "saved"
RELEASES = {v: json.loads((SAVED / f"surface-{v}.json").read_text()) for v in ("0.1.0", "0.2.0")}
pytestmark = pytest.mark.filterwarnings("ignore:.*DC line:spice_pyomo.SpiceWarning")
present = cache(surface)


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


@pytest.mark.parametrize("part", ["names", "tables", "components", "flags", "outputs"])
def test_nothing_released_is_gone(released, part):
    now = present()[part]
    gone = {
        name: missing
        for name, items in released[part].items()
        if (missing := [item for item in items if item not in now.get(name, [])])
    }
    assert gone == {}


def test_columns_keep_their_places_and_flags_their_defaults(released):
    now = present()
    for part in ("tables", "outputs"):
        for name, columns in released[part].items():
            if part == "tables" or name.endswith(".csv"):
                assert now[part][name][: len(columns)] == columns, name
    for flag, (default, *_) in released["flags"].items():
        assert now["flags"][flag][0] == default, flag


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in RELEASES for name in RELEASES[v]["signatures"]]
)
def test_released_calls_mean_the_same(version, name):
    before, now = RELEASES[version]["signatures"][name], present()["signatures"][name]
    positional = [p for p in before if p[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert [p for p in before if p not in now] == []
    added = [p for p in now if p not in before and not p[1].startswith("VAR")]
    assert [p for p in added if p[2] == "required"] == []


def study(v):
    network = sp.read_case(SAVED / f"dispatch-{v}.m")
    return network, sp.read_uncertainty(network, SAVED / f"study-{v}.toml")


@pytest.mark.parametrize("v", ["v1", "v2"])
def test_a_released_dispatch_has_the_power_flow_that_it_had(v):
    network, uncertainty = study(v)
    then = json.loads((SAVED / f"dispatch-{v}.json").read_text())
    assert network.sha256 == then["sha256"]
    np.testing.assert_array_equal(network.forecast, then["forecast"])
    samples = sp.monte_carlo(network, uncertainty, 3)
    np.testing.assert_allclose(samples.inputs, then["inputs"], atol=1e-12)
    np.testing.assert_allclose(samples.vm_pu, then["vm_pu"], atol=1e-8)
    np.testing.assert_allclose(samples.pg_mw, then["pg_mw"], atol=1e-5)


def test_a_released_expansion_of_records_and_a_copula_gives_the_samples_that_it_gave():
    expansion = sp.load_expansion(SAVED / "ring4-v2.npz")
    then = json.loads((SAVED / "dispatch-v2.json").read_text())
    assert expansion.network.sha256 == then["sha256"]
    np.testing.assert_allclose(expansion.sample(3).vm_pu, then["expanded_vm_pu"], atol=1e-12)
    assert sp.check_expansion(expansion).errors.loc["vm_pu", "max"] < 1e-6


@pytest.mark.filterwarnings("ignore:.*release:spice_pyomo.SpiceWarning")
def test_a_released_sweep_of_an_edited_model_resumes(tmp_path):
    out = shutil.copytree(SAVED / "sweep-model-v2", tmp_path / "sweep")

    def resumed(power):
        m = sp.power_flow_model(*study("v2"))
        m.qd[3] = m.qd[3].expr * (m.vr[3] ** 2 + m.vi[3] ** 2) ** power
        return sp.sweep(*study("v2"), branches=[1], samples=200, model=m, out=out).attrs["resumed"]

    assert resumed(0.7) == 2
    with pytest.raises(sp.InputError, match="the model differs"):
        resumed(0.71)


@pytest.mark.filterwarnings("ignore:.*release:spice_pyomo.SpiceWarning")
@pytest.mark.parametrize(("v", "options"), [("v1", {}), ("v2", {"saturate": True})])
def test_a_released_sweep_resumes(tmp_path, v, options):
    out = shutil.copytree(SAVED / f"sweep-{v}", tmp_path / "sweep")
    options = {"branches": [1, 2, 3], "samples": 200} | options
    table = sp.sweep(*study(v), out=out, **options)
    rows = [json.loads(line) for line in (out / "scenarios.jsonl").read_text().splitlines()]
    assert table.attrs["resumed"] == {"v1": 3, "v2": 4}[v]
    assert table["max_loading"].iloc[:3].tolist() == [row["max_loading"] for row in rows[1:4]]
    afresh = sp.sweep(*study(v), **options)
    np.testing.assert_allclose(table["max_loading"], afresh["max_loading"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*release:spice_pyomo.SpiceWarning")
def test_a_released_sweep_on_a_sparse_basis_is_known_by_its_base_case(tmp_path):
    """Its basis had no combined functions. Another processor gives the study another digest."""
    journal = (SAVED / "sweep-sparse-v2/scenarios.jsonl").read_text()
    (tmp_path / "scenarios.jsonl").write_text(
        journal.replace('"uncertainty": "', '"uncertainty": "0')
    )
    network, loads = (
        sp.read_case("case14_ieee"),
        {"bus": "all", "epsilon": 0.05, "distribution": "normal"},
    )

    def resumed(coefficient):
        correlation = {"sources": "loads", "coefficient": coefficient}
        uncertainty = sp.read_uncertainty(network, {"loads": loads, "correlation": correlation})
        options = {"branches": [3, 4], "samples": 500, "basis": "sparse", "per_input": 1}
        return sp.sweep(network, uncertainty, workers=1, out=tmp_path, **options).attrs["resumed"]

    assert resumed(0.3) == 3
    with pytest.raises(sp.InputError, match="the uncertainty differs"):
        resumed(0.301)


def test_a_released_sweep_of_another_study_is_refused(tmp_path):
    out = shutil.copytree(SAVED / "sweep-v2", tmp_path / "sweep")
    network, uncertainty = study("v2")
    other = replace(uncertainty, participation="equal")
    with pytest.raises(sp.InputError, match="the uncertainty differs"):
        sp.sweep(network, other, branches=[1], samples=200, saturate=True, out=out)
