"""Outages on the command line."""

import json
from dataclasses import replace

import pandas as pd
import pytest
from command_line import document, run

import spice_pyomo as sp

pytestmark = pytest.mark.filterwarnings("ignore:.*could not be secured")
CCOPF = "ccopf case5_pjm --areas 2 --epsilon 0.01 --engine newton --samples 200"
SWEEP = "sweep case5_pjm --areas 2 --samples 100"


def passed(monkeypatch, function, line, *more):
    """The options with which a command calls a study."""
    calls = []

    def record(*_, **options):
        if "outages" in options:
            calls.append(options)
            raise sp.InputError("Far enough.")
        return study(*_, **options)

    study = getattr(sp, function)
    monkeypatch.setattr(sp, function, record)
    run(line, *more, status=2)
    return calls[0]


BRANCHES = [((row,), ()) for row in range(1, 7)]


@pytest.mark.parametrize(
    ("function", "line"),
    [("optimal_power_flow", "opf case5_pjm"), ("chance_constrained_opf", CCOPF), ("sweep", SWEEP)],
)
@pytest.mark.parametrize(
    ("flags", "lost", "limits"),
    [
        ("--outages all", BRANCHES, ("C", 1, 0)),
        ("--rating b", BRANCHES, ("B", 1, 0)),
        ("--voltage-band 0", BRANCHES, ("C", 1, 0)),
        ("--outages all --branches 2,1+3", [*BRANCHES, ((1, 3), ())], ("C", 1, 0)),
        ("--generators 1+2 --rating-factor 1.2", [((), (1, 2))], ("C", 1.2, 0)),
        ("--branches 1-2 --outages x.csv --voltage-band .1", BRANCHES[:3], ("C", 1, 0.1)),
    ],
)
def test_the_flags_make_a_list(monkeypatch, tmp_path, function, line, flags, lost, limits):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.csv").write_text("branch\n3\n")
    options = passed(monkeypatch, function, f"{line} {flags} --workers 1")
    outages = options["outages"]
    assert [(outage.branches, outage.generators) for outage in outages] == lost
    assert (outages.rating, outages.rating_factor, outages.voltage_band) == limits
    assert options["workers"] == 1


def test_rows_alone_give_a_sweep_no_list(monkeypatch):
    options = passed(monkeypatch, "sweep", f"{SWEEP} --branches 1-2,3+4 --generators all")
    assert options["outages"] is None
    assert (options["branches"], options["generators"]) == ([1, 2, (3, 4)], "all")


def test_opf_passes_on_how_the_units_answer(monkeypatch):
    line = "opf case5_pjm --branches 3 --saturate --participation 3=1,5=2"
    options = passed(monkeypatch, "optimal_power_flow", line)
    assert (options["saturate"], options["participation"]) == (True, {3: 1, 5: 2})


def test_opf_prices_security_and_writes_its_outages(tmp_path):
    line, network = "opf case5_pjm --branches 3 --generators 5", sp.read_case("case5_pjm")
    outages = sp.outages(network, branches=[3], generators=[5])
    plain, secure = sp.optimal_power_flow(network), sp.optimal_power_flow(network, outages=outages)
    found = document(line, "--out", tmp_path)
    assert found["deterministic_cost"] == pytest.approx(plain.cost)
    assert found["cost"] == found["secure_cost"] == pytest.approx(secure.cost)
    assert [row["status"] for row in found["outages"]] == ["secure", "insecure"]
    written = pd.read_csv(tmp_path / "outages.csv")
    assert written["shortfall"].tolist() == pytest.approx(secure.outages["shortfall"].tolist())
    for text in (run(line).stdout, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "2 outages: 1 secure, 1 set aside" in text
        assert f"{secure.cost - plain.cost:,.2f} per hour" in text
        assert f"{secure.outages['shortfall'][1]:,.2f} M" in text
    stale = run("opf case5_pjm --out", tmp_path).stderr
    assert "outages.csv is from an earlier run" in stale and "report.html is from an" in stale


def test_the_plain_opf_lifts_the_same_limits():
    line = "opf case5_pjm --ignore-flow-limits 6"
    plain = document(line)["cost"]
    assert document(line, "--branches", 5)["deterministic_cost"] == pytest.approx(plain)
    assert plain < 17_000


def test_ccopf_validates_its_outages_and_says_which_fails(tmp_path, monkeypatch):
    validate, teams = sp.ChanceResult.validate, []

    def failing(result, *arguments, **options):
        teams.append(options["workers"])
        checked = validate(result, *arguments, **options)
        return replace(checked, holds=False, outages=checked.outages.assign(holds=[True, False]))

    monkeypatch.setattr(sp.ChanceResult, "validate", failing)
    result = run(f"{CCOPF} --branches 2,3 --workers 1 --json --out", tmp_path)
    found = json.loads(result.stdout)
    assert teams == [1]
    assert "This dispatch is unsafe after 1 outage (branch 3 (1-5)): a limit" in result.stderr
    assert found["deterministic_cost"] < found["secure_cost"] < found["cost"]
    for name, rows in (("outages", found), ("outage_validation", found["validation"])):
        written = pd.read_csv(tmp_path / f"{name}.csv")
        assert list(written) == list(rows["outages"][0])
        assert written["name"].tolist() == ["branch 2 (1-4)", "branch 3 (1-5)"]


def test_a_sweep_holds_the_emergency_rating_and_writes_a_report(tmp_path):
    line = f"{SWEEP} --branches 3 --rating A"
    normal = document(line)["scenarios"][1]
    eased = document(f"{line} --rating-factor 2 --out", tmp_path)["scenarios"][1]
    assert eased["max_loading"] == pytest.approx(normal["max_loading"] / 2)
    assert "may carry 2 times rating A" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("opf case5_pjm --branches 3+", "3+7"),
        ("opf case5_pjm --branches 1-2+3", "3+7"),
        ("opf case5_pjm --branches 3+9", "Row 9"),
        ("opf case5_pjm --outages none.con", "none.con"),
        ("opf case5_pjm --rating D", "--rating"),
        ("opf case5_pjm --workers 1", "share out the outages"),
        (f"{CCOPF} --workers 1", "share out the outages"),
        (f"{CCOPF} --outages all --method direct", "iterative"),
        (f"{SWEEP} --rating-factor 120", "1.2 for 120%"),
    ],
)
def test_bad_input_has_status_2(line, message):
    assert message in run(line, status=2).stderr


@pytest.mark.parametrize("flag", ["--saturate", "--participation capacity"])
def test_opf_warns_of_flags_that_need_outages(flag):
    assert "no effect" in run(f"opf case5_pjm {flag}").stderr
