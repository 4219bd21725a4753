"""Tables against pandas, quadrature and identities."""

import itertools

import chaospy
import numpy as np
import pytest
from truth import matpower_case

import spice_pyomo as sp


@pytest.fixture(scope="module")
def expansion():
    network = matpower_case("quirks8")
    return sp.spice(network, sp.load_areas(network, 2, 0.1), engine="newton")


def gauss_points(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    points = np.array(list(itertools.product(nodes * np.sqrt(3), repeat=2)))
    return points, np.outer(weights, weights).ravel() / 4


def test_summary_equals_pandas_on_the_samples(expansion):
    samples = expansion.sample(999, seed=4)
    summary, streamed = samples.summary(), samples.summary(quantiles=())
    np.testing.assert_allclose(streamed, summary[streamed.columns], atol=1e-9)
    assert summary.equals(expansion.summary(999, seed=4))
    for name, ours in summary.groupby("quantity"):
        table, ours = samples[name], ours.droplevel(0)
        described = table.describe([0.01, 0.05, 0.5, 0.95, 0.99]).T.drop(columns="count")
        np.testing.assert_allclose(ours[described.columns], described, atol=1e-9)
        np.testing.assert_allclose(
            ours["p_above"], (table > ours["upper"] + 1e-4).mean(), atol=2e-3
        )


def test_flows_obey_their_identities(expansion):
    s = expansion.sample(20)
    np.testing.assert_allclose(s.s_to_mva, np.hypot(s.p_to_mw, s.q_to_mvar))
    np.testing.assert_allclose(s.losses_mw[0], (s.p_from_mw + s.p_to_mw).sum(axis=1))
    np.testing.assert_allclose(s.s_from_mva[3], 100 * s.i_from_pu[3] * s.vm_pu[20])


def test_risk_counts_each_side():
    network = sp.optimal_power_flow(sp.read_case("case30_ieee")).network
    samples = sp.monte_carlo(network, sp.load_areas(network, 3, 0.05), 1000)
    risk = samples.risk()
    assert risk["probability"].is_monotonic_decreasing
    assert risk["probability"].between(0.01, 0.99).any()
    for row in risk.head(6).itertuples():
        values = samples[row.quantity][row.element]
        beyond = values < row.limit - 1e-4 if row.side == "lower" else values > row.limit + 1e-4
        assert row.probability == pytest.approx(beyond.mean(), abs=1e-12)


def test_exact_moments_equal_quadrature(expansion):
    points, weights = gauss_points(5)
    x, y = points.T
    legendre = [x**0, x, y, (x * x - 1) * np.sqrt(5) / 2, x * y, (y * y - 1) * np.sqrt(5) / 2]
    v = (expansion.coefficients("vr_pu") + 1j * expansion.coefficients("vi_pu")) @ np.array(
        legendre
    )
    series, tap = 1 / (0.06 + 0.18j), 0.98  # branch 5, from bus 20 to bus 4
    current = (series + 0.02j) * v.loc[20] / tap**2 - series * v.loc[4] / tap
    for row, phasor in ((("v2_pu", 8), v.loc[8]), (("i2_from_pu", 5), current)):
        values = abs(phasor.to_numpy()) ** 2
        mean = weights @ values
        deviation = np.sqrt(weights @ (values - mean) ** 2)
        np.testing.assert_allclose(expansion.moments().loc[row], [mean, deviation], rtol=1e-9)


def test_power_balances_at_every_input(expansion):
    s = expansion.sample(20)  # bus 20 has generators 2 and 3, and 22 MW of load in one area
    surplus = s.pg_mw[2] + s.pg_mw[3] - s.p_to_mw[1] - s.p_from_mw[[3, 4, 5, 6]].sum(axis=1)
    area = sorted(set(expansion.uncertainty.areas.values())).index(expansion.uncertainty.areas[20])
    np.testing.assert_allclose(surplus, 22 * (1 + 0.1 * s.inputs[:, area]), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "element", "power"),
    [("vm_pu", 8, 2), ("va_deg", 6, 1), ("qg_mvar", 2, 1), ("p_to_mw", 5, 1), ("q_from_mvar", 2, 1),
     ("s_from_mva", 6, 2), ("i_to_pu", 7, 2), ("losses_mw", 0, 1)],
)  # fmt: skip
def test_sobol_indices_equal_chaospys_on_true_power_flows(expansion, name, element, power):
    points, weights = gauss_points(6)
    values = (
        sp.monte_carlo(expansion.network, expansion.uncertainty, points)[name][element] ** power
    )
    law = chaospy.Iid(chaospy.Uniform(-np.sqrt(3), np.sqrt(3)), 2)
    basis = chaospy.generate_expansion(3, law)
    fit = chaospy.fit_quadrature(basis, points.T, weights, values.to_numpy())
    for total, theirs in ((False, chaospy.Sens_m), (True, chaospy.Sens_t)):
        ours = expansion.sobol(name, total=total).loc[element]
        np.testing.assert_allclose(ours, theirs(fit, law), atol=1e-3)


def test_a_limit_names_the_farm_that_drives_it():
    network = sp.read_case("case14_ieee")
    farm = {"name": "Hill", "bus": 14, "forecast_mw": 10, "std_mw": 8}
    uncertainty = sp.read_uncertainty(
        network, {"areas": {"by": 2, "epsilon": 0.005}, "wind": [farm]}
    )
    risk = sp.spice(network, uncertainty, engine="newton").risk(500)
    row = risk.query("quantity == 'vm_pu' and element == 14 and side == 'lower'").iloc[0]
    assert row["driver"] == "wind Hill" and row["driver_share"] > 0.99


def test_histograms_and_their_distance(expansion):
    a = expansion.evaluate(np.repeat([[1.7, 1.7], [-1.7, -1.7]], [30, 10], axis=0))
    b = expansion.evaluate(np.repeat([[1.7, 1.7], [-1.7, -1.7]], [10, 10], axis=0))
    distance = a.tv_distance(b, "vm_pu")
    assert distance[8] == pytest.approx(0.25) and distance[10] == pytest.approx(0)
    assert np.isnan(a.tv_distance(b, "s_from_mva")[1])  # that branch has no rating
    counts = a.histogram("vm_pu", 8)
    np.testing.assert_allclose(counts.index.length, 0.005 * 0.2)
    assert counts[a.vm_pu.loc[0, 8]] == 30 and counts.sum() == 40


def test_angles_do_not_wrap_within_a_distribution():
    case = matpower_case("case9").to_dict()
    case["bus"][:, 8] = 180 + 3.7
    network = sp.read_case(case)
    angles = sp.monte_carlo(network, sp.load_areas(network, 2, 0.1), 200).va_deg[5]
    assert angles.abs().min() < 180 < angles.abs().max() and angles.std() < 2


def test_unknown_names_are_explained(expansion):
    with pytest.raises(sp.InputError, match="Did you mean 'vm_pu'"):
        expansion.summary(quantities=["vm_p"])
    with pytest.raises(sp.InputError, match="no bus 7 in service"):
        expansion.sample(5).histogram("vm_pu", 7)
