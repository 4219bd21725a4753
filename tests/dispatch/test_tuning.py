"""For each heuristic, a case that fails without it."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from truth import ROOT, changed

import spice_pyomo as sp
from benchmarks.heuristics import WITHOUT, outcome
from spice_pyomo.dispatch import tuning

SATURATED = {"saturate": True, "participation": "range"}


@cache
def study(case, areas=3, epsilon=0.01, distribution="uniform"):
    network = sp.read_case(case)
    return network, sp.load_areas(network, areas, epsilon, distribution)


def both(given, name, **options):
    return outcome(given, None, **options), outcome(given, name, **options)


def test_every_constant_has_its_trial_and_its_test():
    source = (ROOT / "spice_pyomo/dispatch/tuning.py").read_text("utf-8")
    tests = "".join(p.read_text("utf-8") for p in ROOT.glob("tests/dispatch/test_*tuning.py"))
    switched = {name for changes in WITHOUT.values() for name in changes}
    lines = re.findall(r"(?m)^([A-Z][A-Z_, ]+)[:=]", source)
    assert [line for line in lines if switched.isdisjoint(re.findall(r"\w+", line))] == []
    assert [name for name in WITHOUT if f'"{name}"' not in tests] == []


def test_few_points_make_a_dispatch_dear():
    many, few = both(study("case30_ieee", distribution="normal"), "POINTS")
    assert many.premium < 0.95 * few.premium


def test_a_joint_risk_needs_more_points():
    more, fewer = both(
        study("case57_ieee", 4, distribution="normal"), "JOINT_POINTS", joint=True, delta=0.01
    )
    assert more.result.iterations < fewer.result.iterations and more.premium < fewer.premium


@pytest.mark.parametrize(
    ("name", "case", "options", "share"),
    [("FIRST_ROUND", "case5_pjm", SATURATED, 0.6), ("PILOT", "case57_ieee", {}, 0.5)],
)
def test_rough_samples_spare_work_at_the_same_cost(name, case, options, share, monkeypatch):
    monkeypatch.setattr(tuning, "FEW_LIMITS", 100)  # so that a small grid stands for a large one
    rough, full = both(study(case), name, **options)
    assert rough.numbers < share * full.numbers
    assert rough.premium == pytest.approx(full.premium, rel=0.01)


@pytest.mark.parametrize("joint", [False, True])
def test_true_flows_keep_a_point_mass_within_its_limit(joint):
    """The farm is at its capacity 16% of the time, where the expansion is a little low."""
    network = changed(sp.read_case("case14_ieee"), "bus", 13, 11, 1.03)
    farm = {"bus": 14, "forecast_mw": 25, "std_mw": 10, "capacity_mw": 35, "distribution": "normal"}
    given = network, sp.read_uncertainty(network, {"wind": farm})
    checked, trusted = (
        each.result.validate(2000).any_rate
        for each in both(given, "CHECKED_REACH", joint=joint, **SATURATED)
    )
    assert checked < 0.06 and trusted > 0.14


def test_needless_margins_are_taken_back():
    tight, loose = both(study("case3_lmbd", epsilon=0.08), "NEEDLESS", **SATURATED)
    assert tight.premium < 0.95 * loose.premium


def test_a_cushion_ends_the_rounds():
    cushioned, bare = both(study("case57_ieee"), "CUSHION", measure="cvar")
    assert cushioned.result.iterations < bare.result.iterations


def test_a_margin_wider_than_its_rating_is_diagnosed():
    network = changed(sp.read_case("case30_ieee"), "branch", 33, 5, 5.0)  # bus 26's only line
    given = network, sp.read_uncertainty(network, {"loads": {"bus": 26, "std_mw": 4}})
    assert "branch 34 (25-26)" in outcome(given, None).error
    with pytest.raises(ValueError, match="inf"):
        outcome(given, "LEAST_RATING")


def test_a_lack_of_room_that_persists_is_named():
    network = changed(sp.read_case("case30_ieee"), "branch", 33, 5, 4.3)
    named, endless = both((network, study("case30_ieee")[1]), "STUCK", max_rounds=6)
    assert "--ignore-flow-limits 34" in named.error and "not settled" in endless.error


def test_a_margin_whose_need_grows_with_it_catches_up():
    def with_a_plateau(values, delta):
        """Just past the voltage limit, until the quantile is half a deviation inside."""
        reach = np.quantile(values, 0.95, axis=1)
        return reach + np.clip(1.06 + 3e-6 - reach, 0, 0.5 * values.std(axis=1))

    given = study("case57_ieee", 4)
    striding, creeping = both(given, "CREEPING", measure=with_a_plateau)
    assert striding.result.iterations < 10 and "not settled" in creeping.error
    assert striding.result.validate(2000).holds


def test_cycling_margins_are_damped():
    damped, cycling = both(study("case57_ieee", epsilon=0.03), "CYCLING", joint=True, saturate=True)
    assert damped.result.validate(4000).holds and "not settled" in cycling.error


@pytest.mark.parametrize(("name", "share"), [("PRICED_ROUNDS", 0.9), ("ENOUGH", 0.98)])
def test_a_joint_risk_is_spent_where_it_saves_most(name, share):
    spent, other = both(study("case118_ieee", 6), name, joint=True, **SATURATED)
    assert spent.premium < share * other.premium


def test_samples_on_an_edge_count_as_failing():
    given = study("case118_ieee", 60, 0.005, "normal")
    fresh = given[1].sample(100_000, seed=3)
    rates = []
    for each in both(given, "EDGE", joint=True, delta=0.025, degree=1):
        tally = each.result.expansion.for_limits(fresh, only_at_risk=True).limit_tally
        rates.append(tally.failing / len(fresh))
    assert rates[0] < 0.025 < rates[1]


def test_a_day_that_is_nearly_settled_takes_fewer_steps_to_the_same_cost():
    network, uncertainty = study("case57_ieee", 4)
    quick, slow = both((network, pd.Series([0.7, 0.8, 1]), uncertainty), "WARMER")
    assert quick.steps < slow.steps
    assert quick.result.cost == pytest.approx(slow.result.cost, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "case"),
    [("NEAR_RATING", "case89_pegase"), ("NEAR_END", "case39_epri"), ("WARM", "case39_epri")],
)
def test_ipopt_takes_fewer_steps_to_the_same_cost(name, case):
    quick, slow = both(study(f"{case}__api", epsilon=0.001), name, saturate=True)
    assert quick.steps < 0.9 * slow.steps
    np.testing.assert_allclose(quick.premium, slow.premium, rtol=0.01)


def test_voltages_are_not_blamed_for_an_overload():
    stiff, soft = both(study("case89_pegase", 10), "STIFF", **SATURATED)
    assert "branch 95" in stiff.error and "voltage" not in stiff.error and "voltage" in soft.error


def test_a_unit_that_stops_is_not_blamed_for_an_overload():
    network = changed(sp.read_case("case30_ieee"), "branch", 33, 5, 3.5)
    unit = np.r_[26, 1, 0, 0, 0, 1, 100, 1, 1, 0, np.zeros(network.gen.shape[1] - 10)]
    network = replace(network, gen=[*network.gen, unit], gencost=network.gencost[[*range(6), 0]])
    given = network, sp.read_uncertainty(network, {"loads": {"bus": 26, "epsilon": 0.05}})
    hard, soft = both(given, "HARD_STOPS", **SATURATED)
    assert (
        "branch 34" in hard.error
        and "generator 7" not in hard.error
        and "generator 7" in soft.error
    )
