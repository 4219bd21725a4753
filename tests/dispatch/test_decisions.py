"""A result and a saved dispatch hold every decision, or say what they lack."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner

import spice_pyomo as sp
from spice_pyomo.cli import commands

NETWORK = sp.read_case("case5_pjm")
STUDY = sp.load_areas(NETWORK, 3, 0.04, "normal")
OPTIMAL = {"method": "direct", "participation": "optimal"}


def solved(**options):
    return sp.chance_constrained_opf(NETWORK, STUDY, engine="newton", **options)


def worst(network, uncertainty, **options):
    """In the samples that `validate` draws."""
    flows = sp.monte_carlo(network, uncertainty, 4000, seed=1, **options)
    return flows.risk()["probability"].max()


@pytest.mark.parametrize("options", [OPTIMAL, {"participation": "range"}, {}], ids=str)
def test_a_dispatch_reads_back_to_the_same_risks(options, tmp_path):
    result = solved(**options)
    result.network.save(tmp_path / "dispatch.m")
    network, rate = sp.read_case(tmp_path / "dispatch.m"), result.validate(4000).limits["rate"][0]
    assert network.sha256 == result.network.sha256 and rate == pytest.approx(0.05, abs=0.01)
    for study in (
        STUDY,
        sp.read_uncertainty(
            network, {"areas": {"by": 3, "epsilon": 0.04, "distribution": "normal"}}
        ),
    ):
        assert worst(network, study) == pytest.approx(rate, abs=5e-4)


def test_stated_factors_come_before_a_dispatchs_own_also_once_saved(tmp_path):
    network = solved(**OPTIMAL).network
    bare, equal = replace(network, participation=None), replace(STUDY, participation="equal")
    assert worst(network, equal) == worst(bare, STUDY) > 0.4
    for study in (STUDY, equal):
        sp.spice(network, study, engine="newton").save(tmp_path / "e.npz")
        assert sp.check_expansion(sp.load_expansion(tmp_path / "e.npz")).errors["max"].max() < 0.01


def test_the_commands_take_a_dispatchs_factors(tmp_path):
    study = "--areas 3 --epsilon 0.04 --engine newton"
    line = f"ccopf case5_pjm {study} --method direct --participation optimal --out {tmp_path}"
    assert CliRunner().invoke(commands, line.split()).exit_code == 0
    text = CliRunner().invoke(commands, f"uq {tmp_path}/dispatch.m {study} --json".split()).stdout
    assert max(row["probability"] for row in json.loads(text)["risk"]) < 0.06


@pytest.mark.parametrize("rows", [[[9, 1]], [[1, -1]], [[1, 1], [1, 2]]])
def test_bad_factors_in_a_case_are_refused(rows):
    with pytest.raises(sp.InputError, match="participation row"):
        replace(NETWORK, participation=rows)


def with_link(limit=0.2):
    m = sp.power_flow_model(NETWORK, STUDY)
    m.link = pyo.Var(initialize=0, bounds=(-limit, limit))
    m.link.fix()
    m.set_points[m.link] = True
    m.pd[5], m.pd[4] = m.pd[5].expr + m.link, m.pd[4].expr - m.link
    return m


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({"saturate": True}, "saturate=True"),
        ({"distributed_slack": True}, "distributed_slack=True"),
        ({"model": with_link()}, r"model=.*link = 0\.2"),
    ],
)
def test_save_says_what_the_file_lacks(options, missing, tmp_path):
    network = solved(**options).network
    with pytest.warns(sp.SpiceWarning, match=missing):
        network.save(tmp_path / "dispatch.m")
    assert "% The file cannot hold" in (tmp_path / "dispatch.m").read_text()
    sp.optimal_power_flow(network).network.save(tmp_path / "anew.m")  # with no warning


def test_a_plain_opf_of_an_edited_model_says_so_too(tmp_path):
    with pytest.warns(sp.SpiceWarning, match=r"link = 0\.2"):
        sp.optimal_power_flow(NETWORK, model=with_link()).network.save(tmp_path / "dispatch.m")


def test_a_case_with_bus_0_says_that_matpower_cannot_run_it(tmp_path):
    case = NETWORK.to_dict()
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] -= 1
    with pytest.warns(sp.SpiceWarning, match="MATPOWER cannot run"):
        sp.read_case(case).save(tmp_path / "zero.m")
    assert sp.read_case(tmp_path / "zero.m").sha256 == sp.read_case(case).sha256


def with_marked_factors(rows):
    m = sp.power_flow_model(NETWORK, STUDY)
    for row in rows:
        m.set_points[m.participation[row]] = True
    return m


def test_marked_factors_sum_to_one_and_reach_the_result():
    result = solved(model=with_marked_factors([2, 3, 5]), method="direct")
    factors = result.uncertainty.participation
    assert [factors[1], factors[4], sum(factors.values())] == pytest.approx([0.2, 0.2, 1])
    assert factors[2] < 0.01
    assert worst(result.network, result.uncertainty) == result.validate(4000).limits["rate"][0]
    rounds = solved(model=with_marked_factors([2, 3, 5]))
    assert rounds.uncertainty.participation == pytest.approx(factors, abs=0.02)


def test_edited_factors_reach_the_result():
    m = sp.power_flow_model(NETWORK, STUDY)
    m.participation.set_values({1: 0, 2: 0, 3: 0.5, 4: 0, 5: 0.5})
    result = solved(model=m)
    assert worst(result.network, STUDY) == result.validate(4000).limits["rate"][0] < 0.06


@pytest.mark.parametrize("form", ["cap", "share"])
def test_a_decision_that_changes_the_spread_gets_a_warning(form):
    study = sp.read_uncertainty(NETWORK, {"wind": {"bus": 2, "forecast_mw": 100, "std_mw": 15}})
    m = sp.power_flow_model(NETWORK, study)
    m.taken = pyo.Var(initialize=0.9, bounds=(0, 0.9))
    m.taken.fix()
    m.set_points[m.taken] = True
    wind = 1 + 0.15 * m.xi[0]
    spilt = (1 - m.taken) * wind if form == "share" else (wind - m.taken + abs(wind - m.taken)) / 2
    m.pd[2] = m.pd[2].expr + spilt
    with pytest.warns(sp.SpiceWarning, match="depends on taken.*nominal effect"):
        sp.chance_constrained_opf(NETWORK, study, model=m, engine="newton", saturate=True)


def test_monte_carlo_needs_no_room_for_an_expansion_and_names_idle_options(monkeypatch):
    def no_room(*_):
        raise sp.InputError("no room")

    monkeypatch.setattr("spice_pyomo.engines.expansion.method.Method.require_room", no_room)
    with warnings.catch_warnings(action="error"):
        plain = sp.chance_constrained_opf(NETWORK, STUDY, uq="mc")
    with pytest.warns(sp.SpiceWarning, match="degree=3 has no effect"):
        assert sp.chance_constrained_opf(NETWORK, STUDY, uq="mc", degree=3).cost == plain.cost
    for option in ({"degree": 3}, {"engine": "ipopt"}):
        with pytest.warns(sp.SpiceWarning, match="has no effect"):
            sp.sweep(NETWORK, STUDY, branches=[1], uq="mc", samples=20, workers=1, **option)
    line = "ccopf case5_pjm --uq mc --engine ipopt --no-validate"
    assert "--engine has no effect" in CliRunner().invoke(commands, line.split()).stderr


def test_the_name_of_a_case_changes_no_physics():
    network = sp.read_case("case240_pserc")
    renamed = sp.read_case(network.to_dict() | {"name": "mine"})
    assert not network.grid.capability.load_q_per_p.any()
    assert not renamed.grid.capability.load_q_per_p.any()
    assert sp.optimal_power_flow(renamed).cost == pytest.approx(3.3297e6, rel=3e-5)  # PGLib's
    case = NETWORK.to_dict()
    case["gen"][1, [1, 2, 3, 4, 8, 9]] = -10, -5, 0, -5, 0, -10
    case["gencost"][1, 5] = 1000
    outputs = sp.optimal_power_flow(sp.read_case(case | {"name": "case5_pjm"})).generators.loc[2]
    np.testing.assert_allclose(outputs[["pg_mw", "qg_mvar"]], [-10, -5], atol=1e-4)
