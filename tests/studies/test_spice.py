import numpy as np
import pytest
from truth import DATA, changed, matpower_case

import spice_pyomo as sp
from benchmarks.lightsim import Peer


def flow_error(accuracy):
    return accuracy.errors.loc[["s_from_mva", "s_to_mva"], "max"].max()


@pytest.mark.parametrize(
    ("case", "areas", "options", "jacobian"),
    [
        ("case14_ieee", 3, {"degree": 1}, "exact"),
        ("case14_ieee", 3, {"truncate": False}, "exact"),
        ("case14_ieee", 2, {"degree": 3}, "exact"),
        ("case24_ieee_rts", 3, {"distributed_slack": True}, "exact"),
        ("case118_ieee", 6, {}, "mean"),
    ],
)
def test_engines_agree_without_cutoff(case, areas, options, jacobian):
    network = sp.read_case(case)
    uncertainty = sp.load_areas(network, areas, 0.03)
    ipopt, newton = (
        sp.spice(network, uncertainty, cutoff=0, engine=engine, **options)
        for engine in ("ipopt", "newton")
    )
    assert ipopt.stages["jacobian"].iloc[-1] == jacobian
    for name, scale in (("vr_pu", 1), ("vi_pu", 1), ("pg_mw", 100), ("qg_mvar", 100)):
        np.testing.assert_allclose(
            ipopt.coefficients(name), newton.coefficients(name), atol=1e-8 * scale
        )


def test_a_head_start_saves_ipopt_steps_and_changes_no_coefficient(monkeypatch):
    network = sp.read_case("case118_ieee")
    study = network, sp.load_areas(network, 6, 0.05)
    ahead = sp.spice(*study)
    monkeypatch.setattr("spice_pyomo.engines.power_flow.ipopt._HEAD_START", 0)
    alone = sp.spice(*study)
    assert (ahead.stages["iterations"] < alone.stages["iterations"]).iloc[1:].all()
    for name in ("vr_pu", "vi_pu"):
        np.testing.assert_allclose(ahead.coefficients(name), alone.coefficients(name), atol=1e-8)


def test_dropped_coefficients_leave_the_problem(engine):
    network = sp.read_case("case30_ieee")
    uncertainty = sp.load_areas(network, 4, 0.03)
    first = sp.spice(network, uncertainty, degree=1, engine=engine)
    full = sp.spice(network, uncertainty, cutoff=0, engine=engine)
    sparse = sp.spice(network, uncertainty, cutoff=1e-4, safeguard=False, engine=engine)
    named = 0
    for name in ("vr_pu", "vi_pu"):
        slopes = first.coefficients(name).iloc[1:, 1:].abs()  # bus 1 is the reference
        for label, column in sparse.coefficients(name).iloc[1:, 5:].items():
            i, j = label.split(" * ")
            small = slopes[i] * slopes[j] < 1e-4 * slopes.max(axis=1)
            assert (column == 0).equals(small)
            named += small.sum()
    last = sparse.stages.iloc[-1]
    assert last["dropped"] == named > 20
    assert last["variables"] == full.stages["variables"].iloc[-1] - named
    assert sparse.sparsity["voltages"] == sparse.sparsity["dropped"] == named / (60 * 10)
    assert list(sparse.stages.index) == ["power flow", "degree 1", "degree 2"]


def test_error_on_the_papers_case_against_lightsim2grid(paper_study):
    network, uncertainty = paper_study
    xi, peer = uncertainty.sample(300, seed=3), Peer(network, uncertainty.areas, 0.03)
    voltages = peer.voltages(xi)
    errors = []
    for degree in (1, 2, 3):
        expansion = sp.spice(network, uncertainty, degree=degree, engine="newton")
        ours = expansion.evaluate(xi)
        flows = np.array([ours.s_from_mva, ours.s_to_mva]) - peer.apparent_power(voltages)
        errors.append(
            [np.sqrt(np.mean((ours.vm_pu.to_numpy() - abs(voltages)) ** 2)), abs(flows).max()]
        )
        assert sp.check_expansion(expansion).trusted == (degree > 1)
    assert errors[1][0] < 1e-6 and errors[1][1] < 0.1
    assert (np.diff(np.log10(errors), axis=0) < -0.7).all()
    assert expansion.sparsity["with_injections"] == pytest.approx(0.39, abs=0.02)


@pytest.mark.parametrize(
    ("areas", "cutoff"), [(10, 1e-10), (10, 1e-6), (10, 1e-4), (13, 1e-10), (4, 1e-6)]
)
def test_the_safeguard_keeps_the_accuracy_that_the_rule_loses(paper_study, areas, cutoff):
    network = paper_study[0]
    uncertainty = sp.load_areas(network, areas, 0.03)
    exact, guarded, bare = (
        sp.check_expansion(sp.spice(network, uncertainty, engine="newton", **options)).errors
        for options in ({"cutoff": 0}, {"cutoff": cutoff}, {"cutoff": cutoff, "safeguard": False})
    )
    assert (guarded <= 1.2 * exact).all(axis=None)
    assert (bare > 5 * exact).any(axis=None)


def test_the_safeguard_solves_again_when_its_forecast_was_wrong(monkeypatch, engine):
    from spice_pyomo.engines.expansion import safeguard

    monkeypatch.setattr(
        safeguard, "negligible_coefficients", lambda _, start, dropped, probes: (dropped, start)
    )
    network = sp.read_case("case30_ieee")
    uncertainty = sp.load_areas(network, 4, 0.03)
    guarded = sp.spice(network, uncertainty, cutoff=1e-3, engine=engine)
    assert guarded.stages["dropped"].iloc[-2] > 0 == guarded.stages["dropped"].iloc[-1]
    exact = sp.spice(network, uncertainty, cutoff=0, engine=engine)
    np.testing.assert_allclose(
        guarded.coefficients("vi_pu"), exact.coefficients("vi_pu"), atol=1e-8
    )


def test_the_safeguard_lets_harmless_coefficients_go(engine):
    """An island that no input reaches strongly has second-degree terms near zero."""
    network = matpower_case("case16ci")
    study = {"loads": [{"bus": 5, "epsilon": 0.1}, {"bus": [6, 7], "epsilon": 1e-6}]}
    expansion = sp.spice(network, sp.read_uncertainty(network, study), engine=engine)
    assert expansion.stages["dropped"].iloc[-1] > 0
    assert sp.check_expansion(expansion).errors.loc["vm_pu", "max"] < 1e-8


@pytest.mark.parametrize(
    ("case", "study"),
    [("case118_ieee", "wind"), ("case118_ieee", "correlated"), ("matpower:case33bw", "feeder")],
)
def test_other_uncertainty_against_monte_carlo(case, study, engine):
    network = sp.read_case(case)
    uncertainty = sp.read_uncertainty(network, DATA / "studies" / f"{study}.toml")
    accuracy = sp.check_expansion(sp.spice(network, uncertainty, engine=engine), 500)
    assert accuracy.trusted
    assert accuracy.errors.loc["vm_pu", "rms"] < 3e-6
    assert flow_error(accuracy) < 5e-4 * network.bus[:, 2].sum() and flow_error(accuracy) < 0.05


def test_a_uniform_expansion_serves_gaussian_inputs(small_study):
    xi = np.random.default_rng(0).normal(size=(500, 3))
    ours = sp.spice(*small_study, engine="newton").evaluate(xi)
    np.testing.assert_allclose(ours.vm_pu, sp.monte_carlo(*small_study, xi).vm_pu, atol=3e-5)


def test_held_voltages_do_not_ripple_past_their_limit():
    network = sp.optimal_power_flow(sp.read_case("case30_ieee")).network
    summary = sp.spice(network, sp.load_areas(network, 3, 0.1), engine="newton").summary(1000)
    at_limit = summary.loc["vm_pu"].loc[[1, 11, 13]]
    np.testing.assert_allclose(at_limit["mean"], 1.06, atol=1e-6)
    assert (at_limit["std"] < 1e-8).all() and not at_limit["p_above"].any()


@pytest.mark.parametrize(
    ("epsilon", "distribution", "degree", "options"),
    [
        (4.0, "uniform", 1, {}),
        (2.2, "normal", 2, {}),
        (2.2, "normal", 2, {"cutoff": 0.1, "safeguard": False}),
    ],
)
def test_no_expansion_past_the_loadability(engine, epsilon, distribution, degree, options):
    network = sp.read_case("case14_ieee")
    with pytest.raises(
        sp.SolveError, match=rf"degree-{degree} expansion has no solution.*Lower epsilon"
    ):
        sp.spice(
            network, sp.load_areas(network, 1, epsilon, distribution), engine=engine, **options
        )


def test_a_collapsed_operating_point_is_refused():
    network = changed(sp.read_case("case14_ieee"), "bus", 13, 3, 93.0)
    with pytest.warns(sp.SpiceWarning, match="no real operating point"):
        assert sp.power_flow(network, engine="newton").buses["vm_pu"].min() < 0.7
    for study in (sp.spice, sp.monte_carlo):
        with pytest.raises(sp.SolveError, match=r"no real operating point.*optimal_power_flow"):
            study(network, sp.load_areas(network, 2, 0.01))


def test_work_too_large_for_memory_is_refused(paper_study):
    network = paper_study[0]
    with pytest.raises(sp.InputError, match=r"needs about [\d,.]+ GB.*fewer inputs"):
        sp.spice(
            network, sp.load_areas(network, 300, 0.01), degree=4, engine="newton", basis="full"
        )
    with pytest.raises(sp.InputError, match="keep_samples=False"):
        sp.monte_carlo(network, sp.load_areas(network, 1, 0.01), 20_000_000)


@pytest.mark.parametrize(
    "options",
    [{"degree": 0}, {"degree": 1.5}, {"cutoff": -1}, {"cutoff": float("nan")}, {"engine": 3}],
)
def test_bad_options(small_study, options):
    with pytest.raises(sp.InputError, match=next(iter(options))):
        sp.spice(*small_study, **options)
