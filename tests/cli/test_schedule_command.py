"""The schedule command."""

import pandas as pd
import pytest
from command_line import document, run

import spice_pyomo as sp

LINE = "schedule case30_ieee --ramp 0.25 --profile"
STORE = "bus=5,power_mw=30,energy_mwh=60,efficiency=0.9"
UNUSED = (["--certain", "--epsilon", 0.3], ["--areas", 2, "--no-validate", "--samples", 50])


@pytest.fixture
def profile(tmp_path):
    (path := tmp_path / "day.csv").write_text("load_factor\n0.7\n0.62\n0.8\n1\n0.95\n0.75\n")
    return path


def test_a_plain_day_has_its_store_from_the_line_or_from_the_study(profile, tmp_path):
    found = document(LINE, profile, "--storage", STORE)
    assert found["cost"] == pytest.approx(33_063.11, rel=1e-6) and found["validation"] is None
    study = "[areas]\nby = 2\nepsilon = 0.01\n[[storage]]\n" + STORE.replace(",", "\n")
    (path := tmp_path / "study.toml").write_text(study)
    assert document(LINE, profile, "--uncertainty", path, "--certain")["cost"] == found["cost"]
    for idle in (["--joint"], ["--samples", 50], ["--seed", 0], ["--delta", 0.05], *UNUSED):
        assert "no effect" in run(LINE, profile, *idle, status=2).stderr


def test_a_safe_day_writes_its_tables_its_dispatches_and_its_report(profile, tmp_path):
    (tmp_path / "dispatch_07.m").touch()
    more = f"--storage {STORE} --areas 2 --epsilon 0.01 --samples 500 --out".split()
    done = run(LINE, profile, *more, tmp_path)
    assert "Every period holds" in done.stdout and "dispatch_07.m is from an earlier" in done.stderr
    units = pd.read_csv(tmp_path / "generators.csv").query("period == 'hour 4'")
    again = sp.power_flow(sp.read_case(tmp_path / "dispatch_04.m")).generators
    assert again["pg_mw"].tolist() == pytest.approx(units["pg_mw"].tolist(), abs=1e-4)
    assert pd.read_csv(tmp_path / "validation.csv")["holds"].tolist() == [True] * 6
    report = (tmp_path / "report.html").read_text("utf-8")
    assert report.count("<figure") == 4 and f"{units['pg_mw'].sum():,.2f}" in report


def test_no_schedule_has_its_own_exit_status(profile):
    assert "ramp up is short" in run(LINE, profile, "--ramp", 0.01, status=3).stderr
