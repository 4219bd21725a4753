"""All limits at once, and errors that were really recorded."""

import itertools
import json
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from truth import ROOT

import spice_pyomo as sp
from spice_pyomo.cli import commands
from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.rules.tails import Tails

wind = runpy.run_path(str(ROOT / "models/recorded_wind.py"))


@pytest.fixture(scope="module")
def study():
    network = sp.read_case("case57_ieee")
    return network, sp.load_areas(network, 4, 0.01, "normal")


@pytest.mark.parametrize("options", [{}, {"engine": "ipopt"}, {"saturate": True}, {"uq": "mc"}])
def test_the_joint_rate_is_just_under_delta(study, options):
    result = sp.chance_constrained_opf(
        *study, delta=0.1, joint=True, **{"engine": "newton"} | options
    )
    xi = study[1].sobol_points(8192, seed=7)  # which count a rate of 10% to about 0.1 points
    flows = sp.monte_carlo(result.network, study[1], xi, saturate="saturate" in options)
    failing = np.zeros(len(xi), dtype=bool)
    for limit in flows.risk().query("probability > 0").itertuples():
        excess = (flows[limit.quantity][limit.element] - limit.limit) * (
            1 if limit.side == "upper" else -1
        )
        failing |= excess > (1e-6 if limit.quantity == "vm_pu" else 1e-4)
    assert 0.09 < failing.mean() < 0.102
    checked = result.validate(xi)
    assert checked.holds and checked.any_rate == failing.mean()
    assert result.risk_shares["probability"].sum() >= result.rounds["any_rate"].iloc[-1]


def test_prices_beat_one_level(study, monkeypatch):
    def extra():
        result = sp.chance_constrained_opf(*study, joint=True, engine="newton")
        return result.cost - result.deterministic_cost

    priced = extra()
    monkeypatch.setattr(tuning, "PRICED_ROUNDS", 0)
    assert priced < 0.97 * extra()


def test_validation_judges_the_joint_rate(study):
    result = sp.chance_constrained_opf(*study, joint=True, engine="newton")
    xi = 1.1 * study[1].sample(6000)
    wider, singly = (
        result.validate(xi),
        replace(result, risk_shares=None, delta=dict.fromkeys(result.delta, 0.075)).validate(xi),
    )
    assert wider.any_interval[0] > 0.05 and not wider.holds and singly.holds


def test_a_limit_at_a_plants_capacity_uses_none_of_the_risk():
    network = sp.read_case("case39_epri")
    farm = {"bus": 16, "forecast_mw": 300, "std_mw": 150, "capacity_mw": 310}
    study = sp.read_uncertainty(network, {"wind": farm | {"distribution": "normal"}})
    each, joint = (
        sp.chance_constrained_opf(network, study, joint=joint, saturate=True, engine="newton")
        for joint in (False, True)
    )
    assert each.validate().any_rate < 0.055 and joint.validate().holds
    assert joint.cost - each.cost < 0.03 * (each.cost - each.deterministic_cost)


def test_limits_that_fail_together_pool_their_prices():
    """Three limits of price 1 fail in the same samples, and one of price 2 in others."""
    values = np.tile(-np.log(np.arange(1, 102)), (4, 1))
    samples = np.arange(101) + np.array([[0], [0], [0], [200]])
    counts = Tails(samples, values).cheapest(np.array([1, 1, 1, 2.0]), 100)
    assert len(set(counts[:3])) == 1 and counts[0] / counts[3] == pytest.approx(1.5, rel=0.25)


@pytest.mark.parametrize(
    "options", [{"method": "direct"}, {"update": "cumulative"}, {"delta": {"flow:1": 0.1}}]
)
def test_what_a_joint_risk_refuses(study, options):
    with pytest.raises(sp.InputError, match="joint risk is one number"):
        sp.chance_constrained_opf(*study, joint=True, **options)


@pytest.mark.parametrize("delta", [0.01, 0.002])
def test_the_promise_holds_on_the_records_themselves(delta):
    network, (forecasts, actuals) = sp.read_case("case73_ieee_rts"), wind["hourly_wind"]()
    records = wind["study"](network, forecasts, {"forecasts": forecasts, "actuals": actuals})
    result = sp.chance_constrained_opf(network, records, delta=delta, **wind["OPTIONS"])
    checked = result.validate(records.inputs_from(actuals - forecasts))
    # The rounds draw each record about twice, but not exactly so: a few records either way.
    assert checked.samples == 8784
    assert abs(checked.limits["rate"].max() - delta) * 8784 < 4


def farms(errors, **more):
    plants = [{"name": name, "bus": bus, "forecast_mw": 20} for name, bus in (("A", 7), ("B", 21))]
    return {"wind": plants, "correlation": {"errors": errors, "sources": "wind"}, **more}


ERRORS = np.random.default_rng(0).gamma(2, size=(1040, 2)) @ [[1, 0.5], [0, -1]]


def test_records_are_held_out_in_blocks_of_time():
    network = sp.read_case("case30_ieee")
    uncertainty = sp.read_uncertainty(network, farms(ERRORS, loads={"bus": 5, "epsilon": 0.01}))
    result = sp.chance_constrained_opf(
        network, uncertainty, hold_out=0.25, engine="newton", saturate=True
    )
    every = uncertainty.inputs_from(np.c_[np.zeros(1040), ERRORS])[:, 1:]

    def rows(xi):
        return np.abs(xi[:, None, 1:] - every).sum(axis=2).argmin(axis=1)

    held = rows(result.held_out)
    runs = [len(list(run)) for _, run in itertools.groupby(held - np.arange(len(held)))]
    assert runs == [20] * 13 and result.held_out[:, 0].std() == pytest.approx(1, abs=0.15)
    assert set(rows(result.uncertainty.sample(3000))).isdisjoint(held)
    assert result.validate(result.held_out).samples == 260
    with pytest.warns(sp.SpiceWarning, match="too few inputs"):
        result.validate(result.held_out[:50])
    with pytest.warns(sp.SpiceWarning, match="too few records for a risk of 0.005"):
        sp.chance_constrained_opf(network, uncertainty, delta=0.005, engine="newton", saturate=True)
    with pytest.raises(sp.InputError, match="needs recorded errors"):
        sp.chance_constrained_opf(network, sp.load_areas(network, 2), hold_out=0.25)


@pytest.mark.parametrize("form", ["records", "copula"])
def test_the_joint_distribution_is_saved_and_swept(form, tmp_path):
    network, given = sp.read_case("case30_ieee"), farms(ERRORS)
    if form == "copula":
        own = {"std_mw": 3, "distribution": stats.beta(2, 5), "capacity_mw": 24}
        given = {
            "wind": [plant | own for plant in given["wind"]],
            "correlation": {"coefficient": 0.7},
        }
    uncertainty = sp.read_uncertainty(network, given)
    expansion = sp.spice(network, uncertainty, engine="newton")
    expansion.save(tmp_path / "e.npz")
    again, true = sp.load_expansion(tmp_path / "e.npz"), sp.monte_carlo(network, uncertainty, 500)
    np.testing.assert_allclose(again.sample(500).vm_pu, true.vm_pu, atol=1e-5)
    np.testing.assert_allclose(
        again.moments().loc["v2_pu", "std"], (true.vm_pu**2).std(), rtol=0.1, atol=1e-8
    )
    base = sp.sweep(network, uncertainty, loads=[1.01], samples=500, workers=1).iloc[0]
    assert base["min_vm_pu"] == pytest.approx(true.vm_pu.min(axis=None), abs=1e-4)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(ERRORS, columns=["A", "B"]).to_csv("errors.csv", index=False)
    plants = "".join(
        f'[[wind]]\nname = "{n}"\nbus = {b}\nforecast_mw = 20\n' for n, b in (("A", 7), ("B", 21))
    )
    (tmp_path / "s.toml").write_text(f'{plants}[[correlation]]\nerrors = "errors.csv"\n')
    line = "ccopf case30_ieee --uncertainty s.toml --joint --hold-out 0.25 --engine newton"
    text = CliRunner().invoke(commands, f"{line} --out run".split(), catch_exceptions=False).stdout
    assert "the joint risk holds" in text and "On 260 records held out" in text
    assert "How the risk is shared" in (tmp_path / "run/report.html").read_text("utf-8")
    assert len(pd.read_csv("run/risk_shares.csv")) and len(pd.read_csv("run/held_out.csv"))
    found = json.loads(CliRunner().invoke(commands, f"{line} --json".split()).stdout)
    assert found["held_out"]["samples"] == 260 and found["validation"]["joint"]
