"""Bases that leave functions out."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from scipy import stats
from truth import DATA

import spice_pyomo as sp
from spice_pyomo.chaos import Basis, Combined, heaviest_basis, marginal, product_tensor, projector
from spice_pyomo.cli import commands
from spice_pyomo.solvers import Multiplier

SPARSE = {"engine": "newton", "basis": "sparse"}


@pytest.fixture(scope="module")
def study():
    network = sp.read_case("case118_ieee")
    return network, sp.load_areas(network, 99, 0.05)


@pytest.fixture(scope="module")
def expansion(study):
    return sp.spice(*study, engine="newton")


def error(expansion, count=100):
    return sp.check_expansion(expansion, count).errors.loc["vm_pu", "rms"]


@pytest.mark.parametrize("truncate", [True, False])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_sparse_tensor_is_a_part_of_the_full_one(degree, truncate):
    marginals = [marginal(d) for d in ("uniform", stats.gamma(2), "normal", stats.beta(2, 5))]
    basis = heaviest_basis(marginals, degree, np.random.default_rng(degree).random((4, 4)), 7)
    full = Basis(marginals, degree)
    assert basis.degrees.max() == degree and basis.size < full.size
    places = [full.factors.tolist().index(row) for row in basis.factors.tolist()]
    dense = []
    for each in (basis, full):
        t, cube = product_tensor(each, truncate=truncate), np.zeros((each.size,) * 3)
        np.add.at(cube, (t.k, t.a, t.b), t.value)
        dense.append(cube)
    np.testing.assert_allclose(dense[0], dense[1][np.ix_(places, places, places)], atol=1e-13)
    xi = np.random.default_rng(0).normal(size=(5, 4))
    np.testing.assert_allclose(basis.evaluate(xi), full.evaluate(xi)[places])


def test_the_chosen_functions_are_nearly_the_best(study):
    network = study[0]
    uncertainty = sp.load_areas(network, 20, 0.05)
    full = sp.spice(network, uncertainty, engine="newton", cutoff=0)
    chosen = (
        sp.spice(network, uncertainty, per_input=2, **SPARSE).coefficients("qg_mvar").columns[21:]
    )
    weights = (full.coefficients("qg_mvar").iloc[:, 21:] ** 2).sum()
    assert len(chosen) == 40 and weights[chosen].sum() > 0.95 * weights.nlargest(40).sum()


def test_combined_functions_are_orthonormal_and_multiply_as_they_integrate():
    marginals = [marginal(d) for d in ("uniform", stats.gamma(2), "normal", stats.beta(2, 5))]
    random = np.random.default_rng(0)
    plain = heaviest_basis(marginals, 2, random.random((4, 4)), 5)
    directions, forms = np.linalg.qr(random.normal(size=(4, 3)))[0], random.normal(size=(9, 3, 3))
    combined = Combined(directions, forms + forms.mT, plain.pairs).orthonormal()
    assert len(combined) == 6 - len(plain.pairs) > 1  # no more than the products that are left
    basis, full = plain.with_combined(combined), Basis(marginals, 2)
    at_points, weights = projector(full)  # Gauss's rule, which is exact here
    values, weights = basis.evaluate(at_points[1:5].T), weights[:, 0]
    np.testing.assert_allclose(values * weights @ values.T, np.eye(basis.size), atol=1e-9)
    x, y = random.normal(size=(2, 3, basis.size))
    y[:, 1:] *= np.arange(1, basis.size) < 5
    exact = (x @ values) * (y @ values) * weights @ values.T
    x[:, 5 : plain.size] = 0
    tensor, own = product_tensor(basis, truncate=True), slice(plain.size, None)
    # What is left out is of the third order: an input times a combined function.
    third = (x[:, own] @ values[own]) * (y[:, 1:5] @ values[1:5]) * weights @ values[own].T
    for multiply in (tensor.multiply, Multiplier(tensor, 3)):
        np.testing.assert_allclose(multiply(x, y)[:, own] + third, exact[:, own], atol=1e-9)


@pytest.mark.parametrize("edited", [False, True])
def test_combined_functions_carry_the_full_basis_s_coefficients(study, edited):
    network = study[0]
    uncertainty = sp.load_areas(network, 12, 0.05, stats.beta(2, 4))
    model = sp.power_flow_model(network, uncertainty) if edited else None
    for b in model.buses if edited else ():
        model.qd[b] = model.qd[b].expr * (model.vr[b] ** 2 + model.vi[b] ** 2) ** 2.3
    full = sp.spice(network, uncertainty, engine="newton", cutoff=0, model=model)
    sparse = sp.spice(network, uncertainty, per_input=1, model=model, **SPARSE)
    combined, xi = sparse.basis.combined, uncertainty.sample(400)
    in_full = np.linalg.lstsq(full.basis.evaluate(xi).T, combined.evaluate(xi).T)[0]
    expected = full.outputs @ in_full
    ours = sparse.outputs[:, -len(combined) :]
    for rows in (np.arange(236), *sparse.layout.further.values()):
        assert np.linalg.norm((ours - expected)[rows]) < 0.03 * np.linalg.norm(expected[rows])


def test_combined_functions_lower_the_error(study):
    uncertainty = sp.load_areas(study[0], 99, 0.04, stats.beta(2, 4))
    ours = sp.spice(study[0], uncertainty, per_input=2, **SPARSE)
    assert error(ours, 500) < 0.8 * error(ours.without_combined(), 500)
    held = ours.sample(100).vm_pu[[1, 4, 6]]  # PV buses
    assert np.ptp(held, axis=0).max() < 1e-9


@pytest.mark.parametrize(
    "bend", [lambda d: 0.002 * pyo.log(1 + pyo.exp(d / 0.002)), lambda d: pyo.tanh(10 * d + 0.6)]
)
def test_a_sharp_bend_at_the_mean_is_not_taken_for_the_whole_curve(bend):
    network = sp.read_case("case57_ieee")
    uncertainty = sp.load_areas(network, 42, 0.05)
    m = sp.power_flow_model(network, uncertainty)
    m.w = pyo.Var(initialize=0)
    m.law = pyo.Constraint(expr=m.w == bend(sum(m.pd.values()) - network.bus[:, 2].sum() / 100))
    ours = sp.spice(network, uncertainty, model=m, engine="newton").sample(2000)["w"]
    truth = sp.monte_carlo(network, uncertainty, 2000, model=m)["w"]
    assert ours.std().item() == pytest.approx(truth.std().item(), rel=0.1)


def test_an_input_for_every_load(study, expansion):
    few, more = (sp.spice(*study, engine="newton", per_input=count) for count in (2, 10))
    assert few.stages["functions"].tolist() == [1, 100, 298]
    assert few.sparsity["kept"] == pytest.approx(198 / 4950)
    first = sp.spice(*study, engine="newton", degree=1)
    assert error(expansion) < error(more) < error(few) < error(first)
    assert error(expansion) < error(first) / 4 and expansion.sparsity["kept"] < 0.7


def test_keeping_everything_is_the_full_basis(small_study, engine):
    options = {"engine": engine, "degree": 3}
    sparse = sp.spice(*small_study, basis="sparse", per_input=100, **options)
    full = sp.spice(*small_study, **options)
    pd.testing.assert_frame_equal(
        sparse.coefficients("vr_pu"), full.coefficients("vr_pu"), atol=1e-9
    )


def test_the_engines_agree_and_ipopt_has_fewer_variables():
    network = sp.read_case("case30_ieee")
    uncertainty = sp.load_areas(network, 8, 0.05, stats.gamma(4))
    ours, newton = (
        sp.spice(network, uncertainty, basis="sparse", per_input=2, engine=e)
        for e in ("ipopt", "newton")
    )
    pd.testing.assert_frame_equal(
        ours.coefficients("qg_mvar"), newton.coefficients("qg_mvar"), atol=1e-5
    )
    variables = ours.stages["variables"]
    assert variables["degree 2"] / variables["power flow"] == pytest.approx(1 + 8 + 16, abs=0.1)


def test_auto_keeps_every_column_of_the_full_basis(study, expansion):
    table = expansion.coefficients("qg_mvar")
    kept = sp.spice(*study, **SPARSE).coefficients("qg_mvar")
    assert table.shape[1] == 5050 and "area 1 * area 99" in table
    pd.testing.assert_frame_equal(table[kept.columns], kept)
    assert not table.drop(columns=kept.columns).to_numpy().any()


def test_moments_are_those_of_the_samples(expansion):
    samples, moments = expansion.sample(), expansion.moments()
    for name, squares in (("v2_pu", samples.vm_pu**2), ("i2_to_pu", samples.i_to_pu**2)):
        np.testing.assert_allclose(moments.loc[name, "mean"], squares.mean(), rtol=0.05)
        ratios = moments.loc[name, "std"][squares.std() > 1e-6] / squares.std()
        assert ratios.dropna().quantile(0.1) > 0.95 and ratios.max() < 1.05


@pytest.mark.parametrize("distribution", ["uniform", stats.lognorm(0.5)])
def test_limits_out_of_reach_change_no_risk(study, distribution):
    network = sp.optimal_power_flow(study[0]).network
    expansion = sp.spice(network, sp.load_areas(network, 30, 0.03, distribution), **SPARSE)
    both = expansion.risk().merge(expansion.sample().risk(), on=["quantity", "element", "side"])
    assert (both["probability_x"] == both["probability_y"]).all()
    assert (np.abs(both["mean_x"] - both["mean_y"]) > 1e-9).mean() > 0.3  # these were not sampled
    np.testing.assert_allclose(both["std_x"], both["std_y"], rtol=0.04, atol=1e-7)
    assert (np.abs(both["mean_x"] - both["mean_y"]) <= 0.06 * both["std_y"] + 1e-7).all()


def test_it_is_saved_whole(expansion, tmp_path):
    expansion.save(tmp_path / "e.npz")
    again = sp.load_expansion(tmp_path / "e.npz")
    pd.testing.assert_frame_equal(again.risk(200), expansion.risk(200))
    pd.testing.assert_frame_equal(again.stages, expansion.stages)
    assert again.coefficients("pg_mw").shape == (54, 5050)


@pytest.mark.parametrize("saturate", [False, True])
def test_combined_functions_are_saved_whole(study, tmp_path, saturate):
    network = sp.optimal_power_flow(study[0]).network
    uncertainty = sp.load_areas(network, 20, 0.02)
    expansion = sp.spice(network, uncertainty, per_input=1, saturate=saturate, **SPARSE)
    expansion.save(tmp_path / "e.npz")
    again = sp.load_expansion(tmp_path / "e.npz")
    assert len(again.basis.combined) == len(expansion.basis.combined) > 8
    pd.testing.assert_frame_equal(
        again.sample(50).q_to_mvar, expansion.sample(50).q_to_mvar, rtol=0, atol=1e-9
    )
    with np.load(tmp_path / "e.npz") as file:  # as the manual's reader needs them
        assert file["coefficients"].shape[1] == len(file["basis/factors"]) == 41
        assert json.loads(file["header"].tobytes())["version"] == 4


def test_a_sparse_file_of_format_2_opens():
    expansion = sp.load_expansion(DATA / "saved/quirks8-sparse-v2.npz")
    assert expansion.stages["functions"].iloc[-1] == 7 and error(expansion) < 1e-5


def test_with_saturation_and_in_a_dispatch():
    network = sp.read_case("case57_ieee")
    uncertainty = sp.load_areas(network, 42, 0.03)
    result = sp.chance_constrained_opf(network, uncertainty, engine="newton", saturate=True)
    assert result.expansion.sparsity["kept"] < 0.7 and result.validate(3000).holds
    assert error(result.expansion) < 2e-5


def test_in_the_direct_method():
    network = sp.read_case("case30_ieee")
    study = network, sp.load_areas(network, 4, 0.01)
    direct = sp.chance_constrained_opf(*study, method="direct", per_input=0.5, **SPARSE)
    full = sp.chance_constrained_opf(*study, engine="newton")
    assert direct.expansion.stages["functions"].iloc[-1] == 7
    assert direct.expected_cost == pytest.approx(full.expected_cost, rel=1e-4)


def test_in_a_sweep_and_on_the_command_line(small_study):
    options = {"branches": [3], "samples": 500, "workers": 1}
    sparse, full = (sp.sweep(*small_study, basis=b, **options) for b in ("sparse", "full"))
    np.testing.assert_allclose(sparse["max_loading"], full["max_loading"], atol=1e-3)
    line = "uq case14_ieee --areas 4 --basis sparse --per-input 1 --engine newton --json"
    found = json.loads(CliRunner().invoke(commands, line.split()).stdout)
    assert found["stages"][-1]["functions"] == 9 and found["sparsity"]["kept"] == 0.4


def test_options_that_do_not_fit(small_study):
    with pytest.warns(sp.SpiceWarning, match="per_input has no effect"):
        sp.spice(*small_study, engine="newton", per_input=1)
    with pytest.raises(sp.InputError, match="up to degree 4"):
        sp.spice(*small_study, degree=5, **SPARSE)
    for study in (sp.sweep, sp.chance_constrained_opf):
        with pytest.raises(sp.InputError, match="makes none"):
            study(*small_study, uq="mc", basis="sparse")
