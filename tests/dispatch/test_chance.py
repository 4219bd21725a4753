from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from truth import changed, matpower_case, narrowed_cost

import spice_pyomo as sp
from benchmarks.lightsim import Peer
from spice_pyomo.dispatch.states import State


@cache
def study(case, areas=3, epsilon=0.01):
    network = sp.read_case(case)
    return network, sp.load_areas(network, areas, epsilon)


@cache
def solved(case="case30_ieee", **options):
    return sp.chance_constrained_opf(*study(case), **{"engine": "newton"} | options)


def premium(result):
    return result.expected_cost - result.deterministic_cost


def assert_at_delta(result, delta, samples=20_000):
    validation = result.validate(samples)
    error = np.sqrt(delta * (1 - delta) / samples)
    assert validation.holds and not validation.unsolved
    assert delta - 4 * error < validation.limits["rate"].max() < delta + 3 * error


@pytest.mark.parametrize("delta", [0.05, 0.01])
@pytest.mark.parametrize("case", ["case30_ieee", "case57_ieee", "case118_ieee"])
def test_the_worst_limit_fails_at_delta(case, delta):
    result = solved(case, delta=delta)
    assert result.iterations <= 5 and result.cost > result.deterministic_cost
    assert result.deterministic_cost == pytest.approx(sp.optimal_power_flow(study(case)[0]).cost)
    assert_at_delta(result, delta)


def test_lightsim2grid_counts_the_same_violations():
    result, uncertainty = solved("case118_ieee", delta=0.05), study("case118_ieee")[1]
    peer = Peer(result.network, uncertainty.areas, 0.01)
    sweep = peer.solve(uncertainty.sample(4000, seed=1), outputs=True)
    rates = result.validate(4000, seed=1).limits.set_index(["quantity", "side", "element"])["rate"]
    rates = rates.sort_index()
    gen, branch = result.network.gen, result.network.branch
    above = (sweep.get_gen_results()[..., 1] > gen[:, 3] + 1e-4).mean(axis=0)
    np.testing.assert_allclose(rates["qg_mvar", "upper"], above, atol=1e-3)
    flows = peer.apparent_power(sweep.get_voltages()[:, :118])[1]
    np.testing.assert_allclose(
        rates["s_to_mva", "upper"], (flows > branch[:, 5] + 1e-4).mean(0), atol=1e-3
    )
    assert 0.04 < above.max() < 0.06


def test_validation_equals_counting_by_hand():
    result = solved()
    validation = result.validate(3000, seed=5)
    samples = sp.monte_carlo(result.network, result.uncertainty, 3000, seed=5)
    failing = np.zeros(3000, dtype=bool)
    for row in validation.limits.itertuples():
        beyond = (samples[row.quantity][row.element] - row.limit) * (
            1 if row.side == "upper" else -1
        )
        failing |= beyond > (1e-6 if row.quantity == "vm_pu" else 1e-4)
    assert validation.any_rate == failing.mean()
    worst = validation.limits.iloc[0]
    exact = stats.binomtest(round(worst["rate"] * 3000), 3000).proportion_ci()
    assert (worst["rate_low"], worst["rate_high"]) == pytest.approx(exact)
    assert not replace(result, delta=dict.fromkeys(result.delta, 0.02)).validate(3000).holds


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "ipopt"},
        {"uq": "mc"},
        {"degree": 1},
        {"update": "cumulative"},
        {"method": "direct"},
    ],
    ids=str,
)
def test_variants_reach_the_same_cost(options):
    result = solved(**options)
    assert premium(result) == pytest.approx(premium(solved()), rel=0.01)
    assert result.validate(5000).holds


def test_delta_by_kind():
    delta = {"voltage": 0.05, "active": 0.05, "reactive": 0.2, "flow": 0.01}
    result = sp.chance_constrained_opf(*study("case30_ieee"), delta=delta, engine="newton")
    rates = result.validate(20_000).limits.groupby("quantity")["rate"].max()
    assert rates["qg_mvar"] == pytest.approx(0.2, abs=0.012)
    assert rates["s_from_mva"] == pytest.approx(0.01, abs=0.003)


@pytest.mark.parametrize(
    ("rule", "share"), [("equal", 0.5), ("capacity", 92 / 363), ({1: 1, 2: 3}, 0.75)]
)
def test_participation(rule, share):
    result = sp.chance_constrained_opf(*study("case30_ieee"), participation=rule, engine="newton")
    outputs = sp.monte_carlo(result.network, result.uncertainty, [[0, 0, 0], [1, 1, 1]]).pg_mw[2]
    assert outputs[1] - outputs[0] == pytest.approx(share * 0.01 * 283.4)
    assert_at_delta(result, 0.05)


def test_the_papers_study_names_generator_46_and_then_converges():
    network, uncertainty = study("case1354_pegase", 10)
    with pytest.raises(sp.SolveError, match="ignore-q-limits 1754") as failure:
        sp.chance_constrained_opf(network, uncertainty, engine="newton")
    assert "generator 46 at bus 1754: reactive range is short by 20" in str(failure.value)
    result = sp.chance_constrained_opf(
        network, uncertainty, delta=0.01, engine="newton", ignore_q_limits=[1754]
    )
    assert result.iterations <= 5
    by_hand = narrowed_cost(result, 0.01, ignore_q_limits=[1754]) - 1.2588e6  # PGLib's plain cost
    assert result.cost - result.deterministic_cost == pytest.approx(by_hand, rel=0.02)
    # The released figure has no outside source, but shows a drift that 4,096 flows would not.
    assert result.cost - result.deterministic_cost == pytest.approx(9_807, rel=0.01)
    assert_at_delta(result, 0.01, 10_000)


@pytest.mark.parametrize("options", [{}, {"update": "cumulative"}, {"method": "direct"}], ids=str)
def test_a_rating_that_only_the_mean_fits_is_named(options):
    network = changed(sp.read_case("case30_ieee"), "branch", 33, 5, 4.3)  # bus 26's only line
    with pytest.raises(sp.SolveError, match=r"branch 34 \(25-26\)(.|\n)*ignore_flow_limits=\[34\]"):
        sp.chance_constrained_opf(
            network, sp.load_areas(network, 3, 0.01), engine="newton", **options
        )


def test_the_round_limit_is_a_failure():
    with pytest.raises(sp.SolveError, match="not settled after 1 round"):
        solved(max_rounds=1)
    assert solved(max_rounds=solved().iterations).cost == solved().cost


def test_cycling_is_damped(monkeypatch):
    """Margins that flip between two sizes, as when the OPF jumps between two optima."""
    real, calls = State._assess, []

    def flipping(*arguments):
        found = real(*arguments)
        calls.append(None)
        stretch = 1.5 if len(calls) % 2 else 1.0
        moved = {
            n: found.nominal + stretch * (getattr(found, n) - found.nominal)
            for n in ("aim", "reach")
        }
        return replace(found, **moved)

    monkeypatch.setattr(State, "_assess", flipping)
    result = sp.chance_constrained_opf(*study("case30_ieee"), engine="newton")
    assert result.rounds["damped"].iloc[[0, -1]].tolist() == [False, True]
    assert result.iterations < 8 and result.validate(5000).holds
    assert 1 <= premium(result) / premium(solved()) < 1.52  # no wider than the wider margins


def test_direct_with_free_factors_costs_no_more():
    fixed, free = solved(method="direct"), solved(method="direct", participation="optimal")
    assert free.expected_cost < fixed.expected_cost - 10
    assert sum(free.uncertainty.participation.values()) == pytest.approx(1)
    assert_at_delta(free, 0.05)
    again = sp.chance_constrained_opf(study("case30_ieee")[0], free.uncertainty, engine="newton")
    assert premium(again) == pytest.approx(premium(free), rel=0.03)


@pytest.mark.parametrize(
    ("multipliers", "sigmas"), [("gaussian", 1.2816), ("distribution-free", 3.0)]
)
@pytest.mark.filterwarnings("ignore:With gaussian multipliers")
def test_direct_keeps_the_stated_number_of_deviations(multipliers, sigmas):
    result = solved(method="direct", multipliers=multipliers, delta=0.1)
    risk = sp.monte_carlo(result.network, result.uncertainty, 20_000).risk()
    assert risk["sigmas"].min() == pytest.approx(sigmas, rel=0.025)


@pytest.mark.parametrize("method", ["iterative", "direct"])
@pytest.mark.parametrize("case", ["case9Q", "case30pwl", "case24_ieee_rts"])
def test_expected_cost_is_the_mean_over_true_power_flows(case, method):
    network = matpower_case(case)
    uncertainty = sp.load_areas(network, 2, 0.02, participation="capacity")
    result = sp.chance_constrained_opf(network, uncertainty, method=method, engine="newton")
    xi = uncertainty.sample(2000)
    samples = sp.monte_carlo(result.network, uncertainty, np.r_[xi, -xi])
    outputs = np.hstack([samples.pg_mw, samples.qg_mvar]).T
    costs = [
        np.interp(x, row[4::2], row[5::2]) if row[0] == 1 else np.polyval(row[4:], x)
        for row, x in zip(network.gencost, outputs, strict=False)
    ]
    assert result.expected_cost == pytest.approx(np.sum(costs, axis=0).mean(), rel=2e-5)
    assert result.validate(5000).holds


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0.95}, "delta must be"),
        ({"delta": {"voltage": 0.1}}, "no value for active"),
        ({"participation": "optimal", "update": "cumulative"}, 'need update="recompute"'),
        ({"method": "direct", "uq": "mc"}, "belong to"),
        ({"update": "cumulativ"}, "Did you mean"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.chance_constrained_opf(*study("case30_ieee"), **options)
