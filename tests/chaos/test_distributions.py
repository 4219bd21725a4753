"""Each law's polynomials, quantiles and draws, against chaospy and scipy."""

import subprocess
import sys

import chaospy
import numpy as np
import pytest
from scipy import stats

from spice_pyomo import InputError
from spice_pyomo.chaos import Basis, marginal, product_tensor
from spice_pyomo.chaos.classical import Gamma

CLASSICAL = [
    (stats.uniform(2, 5), chaospy.Uniform(2, 7)),
    (stats.norm(1, 3), chaospy.Normal(1, 3)),
    (stats.beta(2, 5), chaospy.Beta(2, 5)),
    (stats.beta(0.3, 0.7, scale=2), chaospy.Beta(0.3, 0.7, 0, 2)),
    (stats.gamma(a=2.5, scale=2), chaospy.Gamma(2.5, 2)),
]
OTHERS = [
    stats.weibull_min(1.7, scale=8),
    stats.lognorm(0.4),
    stats.laplace(3, 2),
    stats.triang(0.2),
    stats.t(9),
    stats.invgauss(0.15),
    stats.truncnorm(-1, 3),
    stats.poisson(4, loc=-2),
    stats.binom(12, 0.2),
    stats.rv_discrete(values=([-1.5, 0.25, 4], [0.3, 0.5, 0.2]))(loc=2),
]
EVERY = [law for law, _ in CLASSICAL] + OTHERS


def label(law):
    return getattr(getattr(law, "dist", None), "name", "")


@pytest.mark.parametrize(("law", "peer"), CLASSICAL, ids=label)
def test_recurrence_equals_chaospy(law, peer):
    a, b = marginal(law).recurrence(6)
    alpha, beta = peer.ttr(np.arange(7))
    np.testing.assert_allclose(a * law.std() + law.mean(), np.ravel(alpha), atol=1e-10)
    np.testing.assert_allclose((b[1:] * law.std()) ** 2, np.ravel(beta)[1:], rtol=1e-10)


def test_tabulated_law_reproduces_closed_form_to_high_degree():
    tabulated, closed = marginal(stats.chi2(5)), marginal(stats.gamma(2.5))
    assert type(tabulated) is not type(closed)
    np.testing.assert_allclose(tabulated.recurrence(12), closed.recurrence(12), atol=1e-8)


@pytest.mark.parametrize("law", EVERY, ids=label)
def test_moments_quantiles_and_draws_are_those_of_the_law(law):
    made = marginal(law)
    moments = made.mean, made.std**2, made.recurrence(1)[0][1], made.excess_kurtosis
    np.testing.assert_allclose(moments, law.stats("mvsk"), atol=1e-5)
    levels = np.array([1e-6, 0.01, 0.31, 0.52, 0.9, 1 - 1e-6])
    expected = (law.ppf(levels) - law.mean()) / law.std()
    np.testing.assert_allclose(made.quantile(levels), expected, rtol=2e-4, atol=2e-5)
    drawn = made.mean + made.std * made.draw(np.random.default_rng(1), 20_000)
    points = law.ppf([0.1, 0.5, 0.9]) + 1e-9
    np.testing.assert_allclose((drawn[:, None] <= points).mean(0), law.cdf(points), atol=0.015)


def test_mirrored_gamma_is_the_negative_of_gamma():
    mirrored, levels = Gamma(name="mirrored", a=3.0, sign=-1), np.array([0.05, 0.6])
    expected = -(stats.gamma(3).ppf(1 - levels) - 3) / np.sqrt(3)
    np.testing.assert_allclose(mirrored.quantile(levels), expected)
    assert mirrored.recurrence(1)[0][1] == pytest.approx(-2 / np.sqrt(3))


def test_polynomials_of_recorded_data_are_orthonormal_over_it():
    data = np.random.default_rng(0).gamma(2, 10, 500).round()
    law = marginal(data)
    values = Basis([law], 5).evaluate((data[:, None] - data.mean()) / data.std())
    np.testing.assert_allclose(values @ values.T / 500, np.eye(6), atol=1e-10)
    drawn = law.mean + law.std * law.draw(np.random.default_rng(0), 200)
    assert set(drawn.round(9)) <= set(data)


def test_heavy_tails_are_refused_only_where_the_moment_is_needed():
    basis = Basis([marginal(stats.t(5.5))], 2)
    product_tensor(basis, truncate=True)
    with pytest.raises(InputError, match=r"moments up to order 6.*t\(df=5.5\)"):
        product_tensor(basis, truncate=False)
    with pytest.raises(InputError, match="order 4"):
        Basis([marginal(stats.t(4))], 2)
    with pytest.raises(InputError, match="order 4"):
        Basis([marginal(stats.zipf(4.9))], 2)


def test_two_values_carry_only_degree_one():
    coin = marginal(stats.bernoulli(0.3))
    assert Basis([coin], 1).size == 2
    with pytest.raises(InputError, match="Use degree 1"):
        Basis([coin], 2)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("unifrom", "Did you mean 'uniform'"),
        ("beta", "needs a and b"),
        (stats.weibull_min, "needs c"),
        (stats.cauchy(), "no finite variance"),
        (stats.lognorm(-1), "out of range"),
        (stats.lognorm([1, 2]), "array of distributions"),
        (stats.norm(0, -1), "positive scale"),
        ([0.1, 0.1, 0.1], "must vary"),
        ([1.0, np.inf, 2.0], "number 2 is inf"),
        (np.ones((3, 2)), "one-dimensional"),
        (None, "one-dimensional"),
    ],
)
def test_unusable_laws_are_named(law, message):
    with pytest.raises(InputError, match=message):
        marginal(law)


def test_common_laws_need_no_slow_imports():
    script = """
import sys, numpy
from spice_pyomo.chaos import Basis
from spice_pyomo.chaos import marginal
from spice_pyomo.chaos import product_tensor
laws = [marginal("uniform"), marginal("Gaussian")]
product_tensor(Basis(laws, 2), truncate=True)
[law.draw(numpy.random.default_rng(0), 5) for law in laws]
assert not {"scipy", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_gaps_in_a_record_are_dropped_and_counted():
    with pytest.warns(UserWarning, match="Dropped 1 of the 3 rows"):
        assert marginal([1.0, np.nan, 2.0]).quantile(np.array([0.1, 0.9])).tolist() == [-1, 1]
