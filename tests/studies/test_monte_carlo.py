import numpy as np
import pytest
from truth import limited_flow, loaded, matpower_case, polar_flow

import spice_pyomo as sp
from benchmarks.lightsim import Peer


def test_equals_lightsim2grid(paper_study):
    network, uncertainty = paper_study
    samples, peer = sp.monte_carlo(network, uncertainty, 50), Peer(network, uncertainty.areas, 0.03)
    sweep = peer.solve(samples.inputs, outputs=True)
    voltages = sweep.get_voltages()[:, :1354]
    np.testing.assert_allclose(samples.vm_pu, abs(voltages), atol=1e-8)
    np.testing.assert_allclose(samples.va_deg, np.angle(voltages, deg=True), atol=1e-5)
    np.testing.assert_allclose(samples.s_to_mva, peer.apparent_power(voltages)[1], atol=1e-4)
    np.testing.assert_allclose(samples.pg_mw, sweep.get_gen_results()[..., 0], atol=1e-3)
    np.testing.assert_allclose(samples.qg_mvar, sweep.get_gen_results()[..., 1], atol=1e-3)


def test_samples_with_no_solution_are_counted_and_hard_ones_solved():
    network = sp.read_case("case14_ieee")
    uncertainty = sp.load_areas(network, 1, 1.0)
    xi = np.array([[0.1], [2.7], [9.0], [-0.5]])
    with pytest.warns(sp.SpiceWarning, match="1 of 4 samples have no power flow"):
        samples = sp.monte_carlo(network, uncertainty, xi)
    assert samples.converged.tolist() == [True, True, False, True]
    assert samples.vm_pu.loc[2].isna().all()
    expected = abs(polar_flow(loaded(network, uncertainty, 1.0, xi[1])))
    np.testing.assert_allclose(samples.vm_pu.loc[1], expected, atol=1e-7)
    assert samples.summary().loc[("vm_pu", 14), "mean"] == pytest.approx(samples.vm_pu[14].mean())
    with pytest.raises(sp.SolveError, match="None of the 1 samples"):
        sp.monte_carlo(network, uncertainty, xi[2:3])


def test_a_sample_does_not_depend_on_its_neighbours(small_study):
    xi = small_study[1].sample(40)
    together = sp.monte_carlo(*small_study, xi).vm_pu.to_numpy()
    assert np.array_equal(sp.monte_carlo(*small_study, xi[7:8]).vm_pu.to_numpy()[0], together[7])


def test_statistics_without_the_samples(small_study):
    kept, tallied = (sp.monte_carlo(*small_study, 700, keep_samples=keep) for keep in (True, False))
    np.testing.assert_allclose(
        tallied.summary(quantiles=()), kept.summary(quantiles=()), atol=1e-10
    )
    assert tallied.risk()["probability"].equals(kept.risk()["probability"])
    with pytest.raises(sp.InputError, match="keep_samples=True"):
        tallied["vm_pu"]


@pytest.mark.parametrize(("case", "epsilon"), [("case118", 0.1), ("case24_ieee_rts", 0.15)])
def test_reactive_limits_in_each_sample_equal_switching_by_hand(case, epsilon):
    network = matpower_case(case)
    uncertainty = sp.load_areas(network, 3, epsilon)
    samples = sp.monte_carlo(network, uncertainty, 8, enforce_q_limits=True)
    switched = set()
    for row, xi in enumerate(samples.inputs):
        voltages, buses = limited_flow(loaded(network, uncertainty, epsilon, xi))
        np.testing.assert_allclose(samples.vm_pu.loc[row], abs(voltages), atol=1e-6)
        switched.add(buses)
    assert len(switched) > 1


def test_wind_forecast_displaces_generation_once():
    network = matpower_case("case9")
    uncertainty = sp.read_uncertainty(
        network, {"wind": [{"bus": 5, "forecast_mw": 30, "std_mw": 6}]}
    )
    outputs = sp.monte_carlo(network, uncertainty, [[0.0], [1.0]]).pg_mw
    np.testing.assert_allclose(outputs[2], [163 - 10, 163 - 12])
    optimum = sp.optimal_power_flow(network, uncertainty)
    nominal = sp.monte_carlo(optimum.network, uncertainty, [[0.0]]).pg_mw.loc[0]
    np.testing.assert_allclose(nominal, optimum.generators["pg_mw"], atol=1e-4)
    assert optimum.generators["pg_mw"].sum() - optimum.losses_mw == pytest.approx(315 - 30)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (0, "at least 1"),
        (2.5, "whole number"),
        (np.zeros((4, 2)), r"\(M, 3\)"),
        ([[0, np.nan, 0]], "Row 0"),
    ],
)
def test_bad_samples(small_study, samples, message):
    with pytest.raises(sp.InputError, match=message):
        sp.monte_carlo(*small_study, samples)
