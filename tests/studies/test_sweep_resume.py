"""Keeping finished scenarios, resuming from them, and the command."""

import json
import os
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import replace

import pandas as pd
import psutil
import pytest
from click.testing import CliRunner
from truth import ROOT

import spice_pyomo as sp
from spice_pyomo.cli import commands
from spice_pyomo.studies.sweeps.study import Study


@pytest.fixture(scope="module")
def network():
    return sp.read_case("case14_ieee")


def sweep(network, out, epsilon=0.03, **options):
    options = {"branches": [2, 3, 14, 4], "samples": 100, "workers": 1} | options
    return sp.sweep(network, sp.load_areas(network, 2, epsilon), out=out, **options)


def test_only_what_a_kill_left_unfinished_is_studied_again(network, tmp_path, monkeypatch):
    whole, journal = sweep(network, tmp_path), tmp_path / "scenarios.jsonl"
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join(lines[:3]) + lines[3][:70])
    studied, study = [], Study.__call__
    monkeypatch.setattr(Study, "__call__", lambda self, s: studied.append(s.row) or study(self, s))
    for resumed in (2, 5):
        table = sweep(network, tmp_path)
        pd.testing.assert_frame_equal(table, whole, check_exact=True)
        assert (studied, table.attrs["resumed"]) == ([3, 14, 4], resumed)
    assert list(sweep(network, tmp_path, branches=[5, 2]).row[1:]) == [5, 2]
    assert studied[3:] == [5]


def test_rows_of_other_releases_are_pointed_out(network, tmp_path, monkeypatch):
    path = tmp_path / "scenarios.jsonl"
    with monkeypatch.context() as earlier:
        earlier.setattr("spice_pyomo.studies.sweeps.journal.VERSION", "0.1.5")
        sweep(network, tmp_path, branches=[2])
    with pytest.warns(sp.SpiceWarning, match=r"^2 of the rows .* release 0\.1\.5, and"):
        sweep(network, tmp_path, branches=[2, 3, 4])
    path.write_text(path.read_text().replace(f', "release": "{sp.__version__}"', "", 1))
    with pytest.warns(sp.SpiceWarning, match=r"^2 of the rows .* release 0\.1\.0 or 0\.1\.5, and"):
        assert sweep(network, tmp_path, branches=[3, 4]).attrs["resumed"] == 3


def test_rows_that_an_older_release_added_matter_only_if_they_are_used(network, tmp_path):
    path = tmp_path / "scenarios.jsonl"
    sweep(network, tmp_path, branches=[2, 3])
    path.write_text(path.read_text().rpartition(', "release"')[0] + "}\n")
    with warnings.catch_warnings(action="error"):
        sweep(network, tmp_path, branches=[2])
    with pytest.warns(sp.SpiceWarning, match=r"^1 of the rows .* release 0\.1\.0, and"):
        sweep(network, tmp_path, branches=[3])


def test_changed_inputs_are_named_and_nothing_is_lost(network, tmp_path):
    sweep(network, tmp_path, branches=[2])
    stored = (tmp_path / "scenarios.jsonl").read_bytes()
    for case, options, message in (
        (network, {"seed": 1}, "seed was 0 and is now 1"),
        (network, {"epsilon": 0.031}, ": the uncertainty differs\\."),
        (replace(network, branch=network.branch[:-1]), {}, "the case differs"),
    ):
        with pytest.raises(sp.InputError, match=message):
            sweep(case, tmp_path, **options)
    assert (tmp_path / "scenarios.jsonl").read_bytes() == stored


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my notes\n", "not the record"),
        ('{"format": "spice-pyomo sweep", "version": 2, "inputs": {}}\n', "newer release"),
    ],
)
def test_a_foreign_file_is_left_alone(network, tmp_path, text, message):
    (tmp_path / "scenarios.jsonl").write_text(text)
    with pytest.raises(sp.InputError, match=message):
        sweep(network, tmp_path)
    assert (tmp_path / "scenarios.jsonl").read_text() == text


def test_the_command_prints_writes_and_resumes(network, tmp_path):
    line = "sweep case14_ieee --areas 2 --samples 100 --branches 2-3,14,4 --top 1 --out"
    first = CliRunner().invoke(commands, [*line.split(), str(tmp_path)])
    expected = sweep(network, None)
    assert first.exit_code == 0, first.output
    assert "branch 2 (1-5)  " not in first.stdout
    assert "\nbranch 3 (2-3)  " in first.stdout
    assert "branch 14 (7-8): Cuts off bus 8" in first.stdout
    written = pd.read_csv(tmp_path / "sweep.csv", index_col="scenario")
    pd.testing.assert_series_equal(written.max_loading, expected.max_loading)

    second = CliRunner().invoke(commands, [*line.split(), str(tmp_path), "--json"])
    rows = json.loads(second.stdout)["scenarios"]
    assert [row["at_risk"] for row in rows] == expected.at_risk.tolist()
    assert "Took 5 of 5 rows" in second.stderr
    assert (
        CliRunner().invoke(commands, ["sweep", "case14_ieee", "--branches", "5-2"]).exit_code == 2
    )


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_a_stopped_script_leaves_its_rows_and_no_processes(network, tmp_path, how):
    script, journal = tmp_path / "unguarded.py", tmp_path / "scenarios.jsonl"
    script.write_text(
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"  # also if `&`
        "from spice_pyomo.cli import main\nprint('began', flush=True)\nmain()\n"
    )
    loads = ",".join(str(1 - i / 1000) for i in range(200))
    line = f"sweep case14_ieee --areas 2 --samples 100 --workers 2 --branches all --loads {loads}"
    with subprocess.Popen(
        [sys.executable, script, *line.split(), "--out", tmp_path],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)},  # this tree, whatever is installed
        start_new_session=True,
    ) as run:
        try:
            wait_until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 8)
            children = psutil.Process(run.pid).children(recursive=True)
            os.killpg(run.pid, signal.SIGINT) if how == "ctrl-c" else run.kill()
            output, errors = run.communicate(timeout=60)
        finally:
            run.kill()
    assert len(children) >= 2
    wait_until(lambda: all(map(has_ended, children)))
    assert output == "began\n"
    if how == "ctrl-c":
        assert run.returncode == 130
        assert [text for text in errors.splitlines() if text[0] != "["] == ["Interrupted."]
    table = sweep(network, tmp_path, branches=range(2, 8))
    assert table.attrs["resumed"] >= 5
    pd.testing.assert_frame_equal(table, sweep(network, None, branches=range(2, 8)))
