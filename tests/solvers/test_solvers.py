"""Derivatives against finite differences, and the compiled kernels against SciPy and NumPy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from truth import matpower_case

import spice_pyomo as sp
from spice_pyomo.algebra import compile_model
from spice_pyomo.algebra.terms import Terms
from spice_pyomo.chaos import Basis, marginal, product_tensor
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.engines.model.building import flow_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.power_flow.engine import NewtonEngine
from spice_pyomo.projection.galerkin import Options, Projection
from spice_pyomo.solvers import least_squares
from spice_pyomo.solvers.callbacks import Callbacks
from spice_pyomo.solvers.programs import GalerkinProducts, solve_program, workspace
from spice_pyomo.solvers.reduced import Reduced


def opf_model():
    network = sp.read_case("case5_pjm")
    problem = DispatchProblem(
        network, network.grid, sp.power_flow_model(network), {}, edited=False, shared_by_range=True
    )
    problem.watch(~problem.watched)
    return problem.model


def least_squares_model():
    network = matpower_case("quirks8")
    uncertainty = sp.load_areas(network, 2, 0.1)
    model = sp.power_flow_model(network, uncertainty)
    compiled = compile_model(model, list(model.xi.values()))
    basis = Basis(uncertainty.marginals, 2)
    return Projection(model, compiled, basis, Options(least_squares=True)).model


def model_with_calls():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(initialize=0.5) for _ in range(3))
    m.linear = pyo.Constraint(expr=m.z == 2 * m.x - m.y)
    m.curved = pyo.Constraint(expr=pyo.tanh(m.x * m.y - pyo.sin(m.z)) * m.x**3 <= 1)
    m.goal = pyo.Objective(expr=pyo.exp(pyo.cos(m.z) * m.y) / (2 + m.x**2))
    return m


def differences(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]).T / (
        2 * step
    )


@pytest.mark.parametrize("build", [opf_model, least_squares_model, model_with_calls])
def test_derivatives_match_finite_differences(build):
    model = build()
    compiled = compile_model(model)
    reduced = Reduced(
        compiled.bind(), compiled.defines, compiled.free(), compiled.free(), compiled.functions
    )
    assert reduced.levels
    calls = Callbacks(compiled, reduced, compiled.values(), "exact", "")
    random = np.random.default_rng(0)
    x, weights = random.normal(size=len(reduced.unknowns)), random.normal(size=len(calls.rows))

    def jacobian(x):
        entries = calls.jacobian(x), calls.jacobianstructure()
        return sparse.coo_array(entries, (len(weights), len(x))).toarray()

    np.testing.assert_allclose(calls.gradient(x), differences(calls.objective, x), atol=1e-4)
    np.testing.assert_allclose(jacobian(x), differences(calls.constraints, x), atol=1e-6)
    entries = calls.hessian(x, weights, 0.7), calls.hessianstructure()
    expected = differences(lambda x: 0.7 * calls.gradient(x) + weights @ jacobian(x), x)
    ours = sparse.coo_array(entries, (len(x), len(x))).toarray()
    np.testing.assert_allclose(ours, np.tril(expected), atol=1e-5)


@pytest.mark.parametrize("transpose", [False, True])
def test_triangular_solves_match_dense_ones(transpose):
    random = np.random.default_rng(1)
    matrix = sparse.random_array((60, 60), density=0.1, rng=random).toarray()
    matrix += random.permutation(np.eye(60))
    table = workspace(121, 37)
    table[1:61] = random.normal(size=(60, 48))
    lu = splu(sparse.csc_array(matrix))
    solve_program(lu, np.arange(1, 61), np.arange(61, 121), transpose=transpose).run(table)
    expected = np.linalg.solve(matrix.T if transpose else matrix, table[1:61])
    np.testing.assert_allclose(table[61:], expected, atol=1e-9)
    with pytest.raises(ValueError, match="not a workspace"):
        solve_program(lu, np.arange(1, 61), np.arange(61, 121)).run(table[:100])


@pytest.mark.parametrize("count", [1, 37, 20_000])
def test_galerkin_products_match_the_tensor(count):
    random = np.random.default_rng(2)
    basis = Basis([marginal("uniform"), marginal("normal")] * 2, 2)
    tensor = product_tensor(basis, truncate=False)
    table = workspace(30, basis.size)
    table[1:20, : basis.size] = random.normal(size=(19, basis.size))
    row, first, second = random.integers([0, 1, 1], [10, 20, 20], (count, 3)).T
    weights = random.normal(size=count)
    expected = np.zeros((10, basis.size))
    products = tensor.multiply(table[first, : basis.size], table[second, : basis.size])
    np.add.at(expected, row, weights[:, None] * products)
    GalerkinProducts(np.arange(20, 30), Terms(row, first, second, weights), tensor).run(table)
    np.testing.assert_allclose(table[20:, : basis.size], expected, atol=1e-9)


@pytest.mark.parametrize(("few", "entry"), [(0, 0.0), (150, np.nan)])
def test_a_least_squares_step_that_cannot_be_factorised_is_a_solve_error(
    small_study, monkeypatch, few, entry
):
    monkeypatch.setattr(least_squares, "_FEW_PER_COLUMN", few)
    nominal = NewtonEngine().power_flow(flow_system(*small_study, Physics()))
    e, linearised = nominal.system.equations, nominal.linearised
    monkeypatch.setattr(e, "matrix", lambda z: entry * sparse.eye_array(e.count).tocsc())
    monkeypatch.setattr(least_squares.Restriction, "_gram", lambda *_: np.full((5, 5), entry))
    with pytest.raises(sp.SolveError, match="least-squares step"):
        least_squares.Restriction(linearised, np.arange(e.count)[:, None] < 5)


@pytest.mark.parametrize("few", [150, 2])
def test_restricted_steps_solve_the_least_squares_problem(small_study, monkeypatch, few):
    monkeypatch.setattr(least_squares, "_FEW_PER_COLUMN", few)
    nominal = NewtonEngine().power_flow(flow_system(*small_study, Physics()))
    e, random = nominal.system.equations, np.random.default_rng(3)
    jacobian = e.matrix(nominal.point).toarray()
    dropped = random.random((e.count, 5)) < [0, 0.04, 0.1, 0.3, 0.6]
    table = e.table(5)
    residuals = table[e.residuals, :5] = random.normal(size=(e.count, 5))
    restriction = least_squares.Restriction(nominal.linearised, dropped)
    steps = restriction.restrict(table, np.linalg.solve(jacobian, residuals))
    for step, residual, out in zip(steps.T, residuals.T, dropped.T, strict=True):
        assert not step[out].any()
        np.testing.assert_allclose(
            step[~out], np.linalg.lstsq(jacobian[:, ~out], residual)[0], atol=1e-7
        )


def test_a_trial_step_that_overflows_is_shortened_without_a_warning(small_study):
    m = sp.power_flow_model(*small_study)
    m.w = pyo.Var(initialize=0.0)
    m.law = pyo.Constraint(expr=pyo.exp(m.w) == 400)  # the first trial is near exp(400)
    expansion = sp.spice(*small_study, model=m, engine="newton", degree=1)
    assert expansion.coefficients("w")["mean"].item() == pytest.approx(np.log(400))
