"""Each price of a chance-constrained dispatch, against a finite difference of its cost."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import pytest
from truth import changed

import spice_pyomo as sp
from spice_pyomo.dispatch import tuning

NETWORK = sp.read_case("case5_pjm")
STUDY = {
    "loads": [{"bus": 2, "std_mw": 12}, {"bus": 4, "std_mw": 20, "distribution": "normal"}],
    "wind": [{"bus": 3, "forecast_mw": 50, "std_mw": 15}],
}
OPTIONS = {
    "plain": {},
    "saturated": {"saturate": True},
    "optimal": {"participation": "optimal"},
    "outages": {"outages": {"branches": [1, 3], "rating_factor": 1.2}},
}
each_way = pytest.mark.parametrize("way", OPTIONS)


def dispatch(way, network=NETWORK, study=STUDY, **more):
    options = {
        k: sp.outages(network, **v) if k == "outages" else v for k, v in OPTIONS[way].items()
    }
    uncertainty = sp.read_uncertainty(network, study)
    return sp.chance_constrained_opf(network, uncertainty, engine="newton", **options, **more)


solved = cache(dispatch)


def slope(way, table, row, column):
    now = getattr(NETWORK, table)[row, column]
    above, below = (dispatch(way, changed(NETWORK, table, row, column, now + h)) for h in (1, -1))
    return (above.expected_cost - below.expected_cost) / 2


@each_way
def test_a_locational_price(way):
    price = solved(way).solution.buses.loc[1, "price_mw"]
    assert price == pytest.approx(slope(way, "bus", 0, 2), rel=0.05)


@pytest.mark.parametrize("way", list(OPTIONS)[:3])
def test_the_price_of_a_rating(way):
    binding = solved(way).solution.binding
    flows = binding[binding["quantity"].str.startswith("s_")].groupby("element")["price"].sum()
    assert flows.max() == pytest.approx(-slope(way, "branch", flows.idxmax() - 1, 5), rel=0.05)


@pytest.mark.parametrize("way", ["plain", "optimal"])
@pytest.mark.parametrize(("name", "column", "sign"), [("up", 8, -1), ("down", 9, 1)])
def test_the_price_of_a_units_reserve(way, name, column, sign):
    prices = solved(way).solution.generators[f"price_{name}_mw"]
    assert prices.max() > 0.1
    truth = sign * slope(way, "gen", prices.idxmax() - 1, column)
    assert prices.max() == pytest.approx(truth, rel=0.05)


@each_way
def test_the_prices_of_the_errors(way, monkeypatch):
    prices = solved(way).error_prices
    monkeypatch.setattr(tuning, "NEEDLESS", 0.002)  # or the rounds' slack would blur a difference
    slopes = []
    for kind, place in (("loads", 0), ("loads", 1), ("wind", 0)):
        costs, size = [], STUDY[kind][place]["std_mw"]
        for factor in (1.25, 0.75):
            study = deepcopy(STUDY)
            study[kind][place]["std_mw"] = factor * size
            costs.append(dispatch(way, study=study).expected_cost)
        slopes.append((costs[0] - costs[1]) / (0.5 * size))
    # A small price's difference is no larger than what the rounds leave unsettled.
    assert prices.tolist() == pytest.approx(slopes, rel=0.05, abs=0.015 * max(slopes))


def test_the_prices_of_the_errors_follow_a_measure_of_ones_own():
    def three_sigmas(values, delta):
        return values.mean(axis=1) + 3 * values.std(axis=1)

    costs, study = [], deepcopy(STUDY)
    for size in (13, 11):
        study["loads"][0]["std_mw"] = size
        costs.append(dispatch("plain", study=study, measure=three_sigmas).expected_cost)
    price = dispatch("plain", measure=three_sigmas).error_prices["load 2"]
    assert price == pytest.approx((costs[0] - costs[1]) / 2, rel=0.05)


def test_sources_that_are_reduced_have_no_price_of_their_own():
    reduced = {"sources": "loads", "coefficient": 0.7, "components": 1}
    loads = [load | {"distribution": "normal"} for load in STUDY["loads"]]
    prices = dispatch("plain", study=STUDY | {"loads": loads, "correlation": reduced}).error_prices
    assert prices.isna().tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore::spice_pyomo.SpiceWarning")
def test_the_price_of_a_dc_lines_limit():
    def optimum(most):
        line = [5, 4, 1, *[0] * 4, 1, 1, 0, most, *[-40, 40] * 2, 0, 0.02]
        return sp.optimal_power_flow(replace(NETWORK, dcline=[line]), dc_lines="optimal")

    price = optimum(30).binding.set_index("where").loc["DC line 1", "price"]
    assert price == pytest.approx((optimum(29).cost - optimum(31).cost) / 2, rel=0.01)
