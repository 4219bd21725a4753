"""What release 0.1.0 offered and saved. Its record and its files are never made again."""

import json
import shutil
from functools import cache

import numpy as np
import pytest
from surface import surface
from truth import DATA

import spice_pyomo as sp

SAVED = DATA / "saved"
RELEASED = json.loads((SAVED / "surface-0.1.0.json").read_text())
present = cache(surface)


@pytest.mark.parametrize("part", ["names", "tables", "components", "flags", "outputs"])
def test_nothing_released_is_gone(part):
    now = present()[part]
    gone = {
        name: missing
        for name, items in RELEASED[part].items()
        if (missing := [item for item in items if item not in now.get(name, [])])
    }
    assert gone == {}


def test_columns_keep_their_places_and_flags_their_defaults():
    now = present()
    for part in ("tables", "outputs"):
        for name, columns in RELEASED[part].items():
            if part == "tables" or name.endswith(".csv"):
                assert now[part][name][: len(columns)] == columns, name
    for flag, (default, *_) in RELEASED["flags"].items():
        assert now["flags"][flag][0] == default, flag


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_calls_mean_the_same(name):
    before, now = RELEASED["signatures"][name], present()["signatures"][name]
    positional = [p for p in before if p[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert [p for p in before if p not in now] == []
    added = [p for p in now if p not in before and not p[1].startswith("VAR")]
    assert [p for p in added if p[2] == "required"] == []


def study():
    network = sp.read_case(SAVED / "dispatch-v1.m")
    return network, sp.read_uncertainty(network, SAVED / "study-v1.toml")


def test_a_released_dispatch_has_the_power_flow_that_it_had():
    network, uncertainty = study()
    then = json.loads((SAVED / "dispatch-v1.json").read_text())
    assert network.sha256 == then["sha256"]
    np.testing.assert_array_equal(network.forecast, then["forecast"])
    samples = sp.monte_carlo(network, uncertainty, 3)
    np.testing.assert_allclose(samples.inputs, then["inputs"], atol=1e-12)
    np.testing.assert_allclose(samples.vm_pu, then["vm_pu"], atol=1e-8)
    np.testing.assert_allclose(samples.pg_mw, then["pg_mw"], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*release:spice_pyomo.SpiceWarning")
def test_a_released_sweep_resumes(tmp_path):
    out = shutil.copytree(SAVED / "sweep-v1", tmp_path / "sweep")
    table = sp.sweep(*study(), branches=[1, 2, 3], samples=200, out=out)
    assert table.attrs["resumed"] == 3
    rows = [json.loads(line) for line in (out / "scenarios.jsonl").read_text().splitlines()]
    assert table["max_loading"].iloc[:3].tolist() == [row["max_loading"] for row in rows[1:4]]
    afresh = sp.sweep(*study(), branches=[1, 2, 3], samples=200)
    np.testing.assert_allclose(table["max_loading"], afresh["max_loading"], rtol=1e-6)
