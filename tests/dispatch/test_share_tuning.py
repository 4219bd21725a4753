"""For each heuristic of the optimal shares, a case that fails without it."""

from unittest.mock import patch

import pytest

import spice_pyomo as sp
from benchmarks.heuristics import outcome
from spice_pyomo.dispatch.response.shares import Shares


def both(study, name, **options):
    """With the heuristic, and then without."""
    return (outcome(study, each, participation="optimal", **options) for each in (None, name))


def areas(case, count, epsilon):
    network = sp.read_case(case)
    return network, sp.load_areas(network, count, epsilon)


def one_farm(forecast=200, deviation=60):
    network = sp.read_case("case24_ieee_rts")
    farm = {"bus": 3, "forecast_mw": forecast, "std_mw": deviation, "distribution": "normal"}
    return network, sp.read_uncertainty(network, {"wind": farm})


@pytest.mark.parametrize(
    ("name", "study"), [("CONE_REACH", areas("case5_pjm", 2, 0.03)), ("WORTHWHILE", one_farm())]
)
def test_shares_that_miss_a_limit_or_a_unit_are_dearer(name, study):
    usual, other = (each.result.expected_cost for each in both(study, name))
    assert usual < other - 100


@pytest.mark.parametrize(
    ("name", "study", "rounds"),
    [("FREE_ROUNDS", one_farm(150, 40), 12), ("CONE_FLOOR", areas("case73_ieee_rts", 3, 0.02), 7)],
)
def test_shares_that_take_turns_do_not_settle(name, study, rounds):
    usual, other = both(study, name, max_rounds=rounds)
    assert usual.result and "not settled" in other.error


def test_fewer_units_in_the_opf_lead_to_the_same_cost():
    costs, counts = [], []
    with patch.object(Shares, "release", autospec=True, side_effect=Shares.release) as spy:
        for found in both(areas("case73_ieee_rts", 3, 0.02), "NEW_SHARES"):
            costs.append(found.result.expected_cost)
            counts.append(spy.call_args.args[0].active.sum())
    assert counts[0] < 0.7 * counts[1] and costs[0] == pytest.approx(costs[1], rel=1e-5)


def test_idle_units_step_in_for_a_lost_one():
    study = areas("case24_ieee_rts", 2, 0.02)
    lost = sp.outages(study[0], branches=[], generators=[23])
    usual, other = (each.result for each in both(study, "BACKUP", outages=lost, saturate=True))
    assert usual.expected_cost < other.expected_cost and 2 * usual.iterations < other.iterations
