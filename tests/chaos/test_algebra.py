"""Bases, products, moments and sensitivities, against quadrature and known functions."""

import itertools

import chaospy
import numpy as np
import pytest
from scipy import special, stats

from spice_pyomo import InputError
from spice_pyomo.chaos import (
    Basis,
    basis_size,
    marginal,
    product_tensor,
    small_coefficients,
    sobol_indices,
    square_moments,
    tensor_size,
)

UNIFORM = marginal("uniform")
MIXED = [stats.uniform(), stats.beta(2, 5), stats.gamma(3)]


def mixed_rule():
    """A Gauss rule from scipy for the MIXED laws, exact to degree 15 in each."""
    (u, wu), (b, wb) = special.roots_sh_legendre(8), special.roots_sh_jacobi(8, 6, 2)
    g, wg = special.roots_genlaguerre(8, 2)
    points = np.array(list(itertools.product(u, b, g)))
    weights = np.prod(list(itertools.product(wu, wb, wg)), axis=1)
    xi = (points - [law.mean() for law in MIXED]) / [law.std() for law in MIXED]
    return xi, weights / weights.sum()


def mixed_basis(degree):
    return Basis([marginal(law) for law in MIXED], degree)


def random_complex(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


def test_basis_is_orthonormal_and_graded():
    xi, weights = mixed_rule()
    basis = mixed_basis(4)
    values = basis.evaluate(xi)
    assert values.flags.c_contiguous
    np.testing.assert_allclose(values * weights @ values.T, np.eye(35), atol=1e-11)
    np.testing.assert_array_equal(values[1:4], xi.T)
    np.testing.assert_array_equal(values[:10], mixed_basis(2).evaluate(xi))
    words = [w for d in range(5) for w in itertools.combinations_with_replacement(range(3), d)]
    assert basis.factors.tolist() == [[*w, *[-1] * (4 - len(w))] for w in words]
    assert basis.degrees.tolist() == [len(w) for w in words]


def test_basis_and_sobol_indices_equal_chaospy():
    joint = chaospy.J(chaospy.Uniform(-(3**0.5), 3**0.5), chaospy.Normal(0, 1))
    theirs = chaospy.generate_expansion(3, joint, normed=True)
    basis = Basis([UNIFORM, marginal("normal")], 3)
    xi = np.random.default_rng(0).normal(size=(30, 2))
    distance = abs(basis.evaluate(xi)[:, None] - theirs(*xi.T)).max(axis=2)
    match = distance.argmin(axis=1)
    assert sorted(match) == list(range(10))
    assert distance.min(axis=1).max() < 1e-10

    coefficients = np.random.default_rng(1).normal(size=(1, 10))
    function = chaospy.sum(theirs[match] * coefficients[0])
    first, total = sobol_indices(basis, coefficients)
    np.testing.assert_allclose(first[0], chaospy.Sens_m(function, joint), atol=1e-9)
    np.testing.assert_allclose(total[0], chaospy.Sens_t(function, joint), atol=1e-9)


def test_sobol_indices_of_the_ishigami_function():
    nodes, weights = special.roots_legendre(16)
    grid = np.array(list(itertools.product(range(16), repeat=3)))
    x, y, z = np.pi * nodes[grid].T
    function = np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)
    basis = Basis([UNIFORM] * 3, 12)
    coefficients = basis.evaluate(3**0.5 * nodes[grid]) @ (function * weights[grid].prod(1) / 8)
    first, total = sobol_indices(basis, np.array([coefficients, np.eye(basis.size)[0]]))
    np.testing.assert_allclose(first, [[0.3139, 0.4424, 0], [0, 0, 0]], atol=1e-4)
    np.testing.assert_allclose(total, [[0.5576, 0.4424, 0.2437], [0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize("truncate", [False, True])
@pytest.mark.parametrize("degree", [0, 1, 2, 3, 4])
def test_tensor_holds_exactly_the_non_zero_expectations(degree, truncate):
    xi, weights = mixed_rule()
    basis = mixed_basis(degree)
    values = basis.evaluate(xi)
    expected = (values[:, None] * values * weights) @ values.T
    if truncate:
        expected *= np.add.outer(basis.degrees, basis.degrees) <= degree + 1
    tensor = product_tensor(basis, truncate=truncate)
    found = np.zeros_like(expected)
    np.add.at(found, (tensor.k, tensor.a, tensor.b), tensor.value)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_array_equal(found, found.transpose(0, 2, 1))
    assert len(tensor.k) == (abs(expected) > 1e-9).sum() <= tensor_size(3, degree, truncate)
    assert (np.diff(tensor.k) >= 0).all()


@pytest.mark.parametrize(
    ("degree", "truncate", "count"), [(1, False, 31), (2, False, 1496), (2, True, 441)]
)
def test_counts_at_ten_inputs(degree, truncate, count):
    for symmetric in (UNIFORM, marginal(stats.laplace())):
        assert len(product_tensor(Basis([symmetric] * 10, degree), truncate=truncate).k) == count
    skewed = product_tensor(Basis([marginal(stats.gamma(2))] * 10, degree), truncate=truncate)
    assert len(skewed.k) == tensor_size(10, degree, truncate)


def test_multiply_is_the_projection_of_the_product():
    xi, weights = mixed_rule()
    basis = mixed_basis(3)
    values, (x, y) = basis.evaluate(xi), random_complex(2, 300, basis.size)
    expected = ((x @ values) * (y @ values) * weights) @ values.T
    found = product_tensor(basis, truncate=False).multiply(x, y)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_square_moments_equal_quadrature(degree, real):
    xi, weights = mixed_rule()
    basis = mixed_basis(degree)
    x = random_complex(400, basis.size).real if real else random_complex(400, basis.size)
    square = abs(x @ basis.evaluate(xi)) ** 2
    mean, variance = square_moments(basis, x)
    np.testing.assert_allclose(mean, square @ weights, rtol=1e-11)
    expected = (square - mean[:, None]) ** 2 @ weights
    np.testing.assert_allclose(variance, expected, rtol=1e-10, atol=1e-20)


def test_square_moments_keep_a_tiny_variance():
    # (1 + e ξ)² has variance 4 e² + O(e⁴), which E[x⁴] - E[x²]² would lose to rounding.
    _, variance = square_moments(Basis([UNIFORM], 1), np.array([[1.0, 1e-10]]))
    assert variance[0] == pytest.approx(4e-20, rel=1e-12, abs=0)


def test_square_moments_of_a_law_with_three_values():
    data = np.array([0.0, 1, 1, 5])
    basis, x = Basis([marginal(data)], 2), random_complex(3, 3)
    square = abs(x @ basis.evaluate((data[:, None] - data.mean()) / data.std())) ** 2
    np.testing.assert_allclose(square_moments(basis, x), [square.mean(1), square.var(1)])


def test_square_variance_is_infinite_only_where_the_tails_make_it_so():
    law = stats.t(7)
    _, variance = square_moments(Basis([marginal(law)], 2), np.eye(3)[1:])
    np.testing.assert_allclose(variance, [law.stats("k") + 2, np.inf], rtol=1e-6)


def test_cutoff_follows_the_rule():
    basis = Basis([UNIFORM] * 3, 3)
    first = np.array([[2.0, -0.5, 0.125], [0, 0, 0]])
    # The threshold is 0.25, and the products are 4, 1, 0.25, 0.25, 0.0625 and 0.015625.
    small = small_coefficients(basis, first, 0.125)
    assert basis.factors[small[0]].tolist() == [[1, 2, -1], [2, 2, -1]]
    assert not small[1].any()
    assert not small_coefficients(basis, np.array([[1.0, 0, 0]]), 0.0).any()


def test_no_inputs():
    basis = Basis([], 2)
    assert basis.evaluate(np.empty((3, 0))).tolist() == [[1, 1, 1]]
    x = np.array([[3.0]])
    assert product_tensor(basis, truncate=True).multiply(x, x).tolist() == [[9]]
    assert np.ravel(square_moments(basis, x)).tolist() == [9, 0]
    assert small_coefficients(basis, x[:, 1:], 1.0).tolist() == [[False]]


def test_a_hundred_inputs():
    basis = Basis([UNIFORM] * 100, 2)
    assert basis.size == basis_size(100, 2) == 5151
    x, y = np.zeros((2, 1, basis.size))
    x[0, :101], y[0, :101] = np.random.default_rng(0).normal(size=(2, 101))
    values = basis.evaluate(np.random.default_rng(1).normal(size=(9, 100)))
    product = product_tensor(basis, truncate=True).multiply(x, y)
    np.testing.assert_allclose(product @ values, (x @ values) * (y @ values), atol=1e-9)


def test_sizes_beyond_memory_and_wrong_shapes_are_refused():
    with pytest.raises(InputError, match="GB of memory"):
        Basis([UNIFORM] * 1000, 6)
    with pytest.raises(InputError, match="GB of memory"):
        square_moments(Basis([UNIFORM] * 100, 3), np.ones((1, basis_size(100, 3))))
    with pytest.raises(InputError, match="2 columns"):
        Basis([UNIFORM] * 2, 1).evaluate(np.zeros((2, 5)))
