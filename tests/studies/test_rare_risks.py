"""Small probabilities, against bisection on separate power flows and against plain samples."""

import warnings
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import brentq
from truth import changed, loaded, matpower_case, polar_flow

import spice_pyomo as sp
from spice_pyomo.propagation.rare import estimate
from spice_pyomo.support import chance

CASE9 = matpower_case("case9")


def rare(network, uncertainty, **options):
    return sp.assess_risk(network, uncertainty, rare=True, engine="newton", samples=2000, **options)


def row(found, quantity, element, side):
    return found.table.set_index(["quantity", "element", "side"]).loc[quantity, element, side]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("law", "exact"),
    [(stats.norm(), p) for p in (1e-4, 1e-6, 1e-9, 1e-12)]
    + [(stats.gamma(8), 1e-8), (stats.beta(2, 4), 1e-7), (stats.logistic(), 1e-5)],
)
@pytest.mark.filterwarnings("ignore:Do not trust")
def test_with_one_input_the_interval_holds_what_bisection_finds(law, exact, degree):
    areas = sp.load_areas(CASE9, 1, 0.05, law)

    def voltage(error):
        return abs(polar_flow(loaded(CASE9, areas, 0.05, [error]))[8])

    limit = round(voltage((law.isf(exact) - law.mean()) / law.std()), 5)
    edge = brentq(lambda error: voltage(error) - (limit - 1e-6), 0, 12)
    truth = law.sf(law.mean() + edge * law.std())
    found = row(
        rare(changed(CASE9, "bus", 8, 12, limit), areas, degree=degree), "vm_pu", 9, "lower"
    )
    assert truth == pytest.approx(exact, rel=0.2, abs=0) and found["estimate"] == "rare"
    assert found["probability_low"] < truth < found["probability_high"] < 1.5 * truth


def test_a_flow_that_reverses_fails_both_ways():
    """Branch 4 carries all that its bus injects, so the rating bounds the farm's error."""
    network = changed(changed(CASE9, "gen", 2, [1, 8, 9], 0), "branch", 3, 5, 50)
    farm = {"bus": 3, "forecast_mw": 0.5, "std_mw": 10, "distribution": "normal"}
    study = sp.read_uncertainty(network, {"wind": farm})
    flow = lambda x: sp.monte_carlo(network, study, [[x]]).s_from_mva[4].item() - 50  # noqa: E731
    tails = stats.norm.sf([brentq(flow, 1, 7), -brentq(flow, -7, -1)])
    found = row(rare(network, study), "s_from_mva", 4, "upper")
    assert tails.min() > 0.2 * tails.sum()
    assert found["probability_low"] < tails.sum() < found["probability_high"]


def test_a_voltage_that_falls_only_once_its_unit_saturates_is_found():
    areas = sp.load_areas(CASE9, 1, 0.03, "normal")
    at = sp.monte_carlo(CASE9, areas, [[4.0]]).qg_mvar[2].item()
    network = changed(changed(CASE9, "gen", 1, 3, at), "bus", 1, 12, 1.022)
    low = lambda x: sp.monte_carlo(network, areas, [[x]], saturate=True).vm_pu[2].item() - 1.022  # noqa: E731
    found = row(rare(network, areas, saturate=True), "vm_pu", 2, "lower")
    assert found["sigmas"] > 20
    assert found["probability_low"] < stats.norm.sf(brentq(low, 0, 7.5)) < found["probability_high"]


@pytest.mark.parametrize("options", [{}, {"saturate": True}], ids=str)
@pytest.mark.filterwarnings("ignore:1 rare risk did not converge")  # of 1e-10, in a far corner
def test_a_copula_of_skewed_and_bounded_inputs_agrees_with_plain_samples(options):
    farm = {"forecast_mw": 20, "std_mw": 4}
    farms = [
        farm | {"bus": 5, "distribution": stats.gamma(3)},
        farm | {"bus": 7, "distribution": "uniform"},
    ]
    sources = {"wind": farms, "correlation": {"sources": "wind", "coefficient": 0.6}}
    study = sp.read_uncertainty(CASE9, sources | {"areas": {"by": 2, "epsilon": 0.04}})
    drawn = sp.monte_carlo(CASE9, study, 5000, **options)
    flows = np.maximum(drawn.s_from_mva, drawn.s_to_mva)
    network = CASE9
    for branch in (2, 5, 8):
        network = changed(network, "branch", branch - 1, 5, flows[branch].quantile(0.997))
    found, plain = (
        rare(network, study, **options),
        sp.monte_carlo(network, study, 200_000, seed=5, **options),
    )
    truths = plain.risk().query("5e-4 < probability < 0.02")
    assert len(truths) >= 3
    for truth in truths.itertuples():
        own = row(found, truth.quantity, truth.element, truth.side)
        assert own["estimate"] == "rare" and own["probability_low"] < truth.probability_high
        assert own["probability_high"] > truth.probability_low
        assert own["expected_excess"] == pytest.approx(truth.expected_excess, rel=0.35)
    union = plain.limit_tally.failing / len(plain)
    assert found.any_limit.estimate == "rare" and found.any_limit.low < union < found.any_limit.high


def test_bounded_inputs_are_said_not_to_reach_a_limit_only_if_they_cannot():
    areas = sp.load_areas(CASE9, 2, 0.05)
    lowest = abs(polar_flow(loaded(CASE9, areas, 0.05, [3**0.5] * 2))[8])
    beyond, within = (rare(changed(CASE9, "bus", 8, 12, lowest + d), areas) for d in (-1e-5, 2e-5))
    assert row(beyond, "vm_pu", 9, "lower")[["estimate", "probability_high"]].tolist() == [
        "unreachable",
        0,
    ]
    assert beyond.any_limit.estimate == "unreachable"
    # The corner that fails is a triangle, whose sides follow from the slopes there.
    edges = [3**0.5 - 1e-3 * np.eye(2)[i] for i in range(2)]
    slopes = [(abs(polar_flow(loaded(CASE9, areas, 0.05, x))[8]) - lowest) / 1e-3 for x in edges]
    found, area = row(within, "vm_pu", 9, "lower"), 1.9e-5**2 / np.prod(slopes) / 2
    assert found["probability_low"] < area / 12 < found["probability_high"] < 2 * area / 12


def test_a_limit_that_lies_beyond_voltage_collapse_is_marked():
    wide = replace(CASE9, bus=np.c_[CASE9.bus[:, :11], [[2, 0.2]] * 9])
    wide = changed(changed(wide, "branch", ..., 5, 0), "gen", ..., [3, 8], 1e4)
    with pytest.warns(sp.SpiceWarning, match="did not converge"):
        found = rare(
            changed(wide, "gen", ..., [4, 9], -1e4),
            sp.load_areas(CASE9, 1, 0.25, "normal"),
            check=0,
        )
    own = row(found, "vm_pu", 9, "lower")
    assert own["estimate"] == "unconverged" and own["probability_high"] > found.any_limit.low > 0


def test_an_estimate_from_too_few_flows_is_marked(monkeypatch):
    monkeypatch.setattr(estimate, "_BATCHES", 1)
    monkeypatch.setattr(estimate, "_BATCH", 16)
    with pytest.warns(sp.SpiceWarning, match="did not converge"):
        found = rare(changed(CASE9, "bus", 8, 12, 0.975), sp.load_areas(CASE9, 2, 0.05, "normal"))
    assert row(found, "vm_pu", 9, "lower")["estimate"] == "unconverged"


RECORDS = np.random.default_rng(0).normal(size=(50, 2))
TWO = [{"bus": bus, "forecast_mw": 9} for bus in (5, 7)]
NORMAL = [farm | {"std_mw": 1, "distribution": "normal"} for farm in TWO]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"wind": TWO, "correlation": {"sources": "wind", "errors": RECORDS}}, "are records"),
        ({"wind": TWO[0] | {"std_mw": 1, "distribution": RECORDS[:, 0]}}, "are records"),
        ({"wind": NORMAL, "correlation": {"coefficient": 0.5, "components": 1}}, "Keep them all"),
    ],
)
def test_a_study_that_says_nothing_of_its_tails_is_refused(study, message):
    with pytest.raises(sp.InputError, match=message):
        rare(CASE9, sp.read_uncertainty(CASE9, study))


def test_every_count_has_its_exact_interval_and_zero_is_shown_as_a_bound():
    network = changed(CASE9, "bus", 8, 12, 0.99)
    samples = sp.monte_carlo(network, sp.load_areas(CASE9, 2, 0.05), 10_000, saturate=True)
    for table in (samples.risk().iloc[[0, -1]], samples.saturation().head(1)):
        for own in table.itertuples():
            truth = stats.binomtest(round(own.probability * 10_000), 10_000).proportion_ci()
            assert (own.probability_low, own.probability_high) == pytest.approx(tuple(truth))
    shown = [
        chance(*pair) for pair in ((0, own.probability_high), (0.0123, 1), (3e-7, 1), (0, 2e-14))
    ]
    assert shown == ["< 0.04%", "1.23%", "3.0e-07", "< 2e-14"]


def test_a_limit_that_no_polynomial_follows_is_found_on_both_sides():
    areas = sp.load_areas(CASE9, 2, 0.01, "normal")
    model = sp.power_flow_model(CASE9, areas)
    model.own = pyo.Constraint(expr=abs(model.xi[0]) <= 4.5)
    found = rare(CASE9, areas, model=model).any_limit
    assert found.estimate == "rare" and found.low < 2 * stats.norm.sf(4.5) < found.high


def test_any_limit_counts_a_collapse_that_no_limit_points_to():
    free = changed(changed(CASE9, "bus", ..., [11, 12], [np.inf, 0]), "branch", ..., 5, 0)
    free = changed(
        changed(free, "gen", ..., [3, 4, 8, 9], [np.inf, -np.inf] * 2), "bus", 8, 11, 1.3
    )
    load = sp.read_uncertainty(free, {"loads": {"bus": 9, "std_mw": 55, "distribution": "normal"}})
    scores = np.linspace(0, 7, 281)
    with warnings.catch_warnings(action="ignore"):
        edge = scores[sp.monte_carlo(free, load, scores[:, None]).converged].max()
        found = rare(free, load).any_limit
    assert found.low < stats.norm.sf(edge) and stats.norm.sf(edge + 0.025) < found.high < 1e-3


def test_a_limit_that_fails_only_in_a_narrow_window_is_found():
    areas = sp.load_areas(CASE9, 1, 0.01, "normal")
    model = sp.power_flow_model(CASE9, areas)
    model.own = pyo.Constraint(expr=(model.xi[0] - 4.03) ** 2 >= 0.04)
    found = rare(CASE9, areas, model=model).any_limit
    assert found.low < stats.norm.sf(3.83) - stats.norm.sf(4.23) < found.high
