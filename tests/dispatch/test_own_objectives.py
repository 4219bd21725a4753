"""Objectives, inequalities and decisions of an edited model, and the whole OPF as a model."""

import runpy

import numpy as np
import polar
import pyomo.environ as pyo
import pytest
from scipy import stats
from truth import ROOT, admittance_matrix, changed, matpower_case

import spice_pyomo as sp

free = runpy.run_path(str(ROOT / "models/free_recourse.py"))


@pytest.fixture(scope="module")
def study():
    network = changed(matpower_case("case9"), "branch", slice(None), 5, 0)
    return network, sp.load_areas(network, 2, 0.03)


def with_losses(study, name="losses", **options):
    m = sp.power_flow_model(*study, **options)
    m.add_component(name, pyo.Objective(expr=100 * (sum(m.pg.values()) - sum(m.pd.values()))))
    return m


def losses(pg):
    return 100 * pg.sum() - 315


@pytest.mark.parametrize("name", ["losses", "cost"])
def test_an_objective_replaces_the_cost(study, name):
    network = sp.read_case({k: v for k, v in study[0].to_dict().items() if k != "gencost"})
    found = sp.optimal_power_flow(network, model=with_losses((network, study[1]), name))
    assert found.cost == pytest.approx(polar.least(network, losses)[0], abs=1e-5)
    assert found.cost == pytest.approx(found.losses_mw) == found.variables[name][0]


def test_an_objective_to_maximise(study):
    m = sp.power_flow_model(*study)
    m.output = pyo.Objective(expr=pyo.log(m.pg[3]), sense=pyo.maximize)
    assert sp.optimal_power_flow(study[0], model=m).cost == pytest.approx(np.log(2.7), abs=1e-6)


def test_an_inequality_binds_and_is_diagnosed_under_its_name(study):
    m = with_losses(study)
    m.circle = pyo.Constraint(expr=pyo.sqrt(m.pg[1] ** 2 + m.qg[1] ** 2) <= 1.2)
    found = sp.optimal_power_flow(study[0], model=m)
    true = polar.least(study[0], losses, lambda pg, qg: 1.2 - np.hypot(pg[0], qg[0]))[0]
    assert found.cost == pytest.approx(true, abs=1e-5) and "circle" in set(
        found.binding["quantity"]
    )
    assert m.circle.active and m.losses.active
    m.impossible = pyo.Constraint(expr=sum(m.pg.values()) / 10 <= 0.3)
    with pytest.raises(sp.SolveError, match="impossible upper limit is short"):
        sp.optimal_power_flow(study[0], model=m)


def with_shifter(study):
    m = with_losses(study, branches=[2])
    m.phase_shift[2].bounds = -0.2, 0.2
    m.set_points[m.phase_shift] = True
    m.cap = pyo.Constraint(expr=m.pg[1] <= 1.0)
    return m


def test_a_new_decision(study):
    def admittances(shift):
        return admittance_matrix(changed(study[0], "branch", 1, 9, np.degrees(shift)))

    found = sp.optimal_power_flow(study[0], model=with_shifter(study))
    least, shift = polar.least(study[0], losses, lambda pg, qg: 1 - pg[0], (-0.2, 0.2), admittances)
    assert found.cost == pytest.approx(least, abs=1e-5) and abs(shift) > 1e-3
    assert found.variables["phase_shift"][2] == pytest.approx(shift, abs=3e-4)
    np.testing.assert_allclose(sp.power_flow(found.network).branches, found.branches, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"engine": "ipopt"}, {"uq": "mc"}, {"saturate": True}, {"method": "direct"}]
)
def test_all_three_in_a_chance_constrained_dispatch(study, options):
    options = {"engine": "newton", "delta": {"cap": 0.2}} | options
    result = sp.chance_constrained_opf(*study, model=with_shifter(study), **options)
    row = result.validate(4000).limits.set_index("quantity").loc["cap"]
    assert row["delta"] == 0.2 and row["rate"] == pytest.approx(0.2, abs=0.025)
    assert result.model.phase_shift[2].value == pytest.approx(
        result.solution.variables["phase_shift"][2]
    )
    assert (
        result.model.cap.ctype is pyo.Constraint and abs(result.model.phase_shift[2].value) > 1e-3
    )
    flags = {"saturate": "saturate" in options}
    true = sp.monte_carlo(result.network, study[1], 4000, model=result.model, **flags)
    assert result.expected_cost == pytest.approx(true.losses_mw[0].mean(), abs=0.01)
    assert result.cost == pytest.approx(result.solution.losses_mw)


def test_delta_for_one_limit():
    network = sp.read_case("case30_ieee")
    uncertainty = sp.load_areas(network, 3, 0.01)
    result = sp.chance_constrained_opf(
        network, uncertainty, delta={("flow", 1): 0.01}, engine="newton"
    )
    table = result.validate().limits.set_index(["quantity", "element", "side"])
    assert table.loc["s_from_mva", 1, "upper"]["rate"] == pytest.approx(0.01, abs=0.004)
    assert table["rate"].max() > 0.04 and (table["delta"] == 0.01).sum() == 2
    for key, message in (("flow:99", "no element 99"), ("flows", "Did you mean 'flow'")):
        with pytest.raises(sp.InputError, match=message):
            sp.chance_constrained_opf(network, uncertainty, delta={key: 0.01}, engine="newton")


@pytest.mark.parametrize("solver", ["spice.ipopt", "pounce"])
def test_the_whole_opf_as_a_model(solver):
    import pyomo_pounce  # noqa: F401

    m = sp.optimal_power_flow_model(matpower_case("case30"))
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert pyo.value(m.cost) == pytest.approx(576.8923, abs=1e-3)  # MATPOWER's


@pytest.mark.parametrize("degree", [1, 2])
def test_free_recourse_costs_what_stochastic_power_models_finds(degree):
    case = matpower_case("case30").to_dict()
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    bus[10, 2:4], bus[:, 5], bus[0, 11:13] = (6, 2.2), 0, 1
    gen[1:4, 8], branch[:, 4], branch[[9, 19, 29, 34], 5] = (58, 24, 35), 0, (35, 14, 11, 12)
    ratings, branch[:, 5] = branch[:, 5] / 100, 0
    network = sp.read_case(case)
    laws = [stats.beta(2, 2), stats.beta(2, 5), "normal", "normal"]
    each = {str(area): {"distribution": law} for area, law in enumerate(laws, 1)}
    areas = {"by": {2: 1, 3: 1, 4: 2, 24: 3, 10: 4, 21: 4}, "epsilon": 0.15, "each": each}
    uncertainty = sp.read_uncertainty(network, {"areas": areas})
    m = free["with_free_recourse"](network, uncertainty)
    m.q_slope.store_values(0.0)
    m.vm_squared[1].bounds = None, None
    m.vr[1].fix(1.0)
    m.i2, m.current = pyo.Var(range(len(branch))), pyo.ConstraintList()
    for k, (f, t, r, x) in enumerate(branch[:, :4].tolist()):
        drop = (m.vr[f] - m.vr[t]) ** 2 + (m.vi[f] - m.vi[t]) ** 2
        m.current.add(m.i2[k] == drop / (r**2 + x**2))
        m.i2[k].setub((ratings[k] / 0.95) ** 2)
    assert pyo.value(free["solved"](m, degree, 1.03643).cost) == pytest.approx(599.35, abs=0.01)


@pytest.mark.parametrize("case", ["case3_lmbd", "case5_pjm", "case14_ieee"])
def test_cones_solve_where_units_at_a_limit_have_no_spread(case):
    network = sp.read_case(case)
    m = free["with_free_recourse"](network, sp.load_areas(network, 2, 0.03))
    projected = free["solved"](m, 1, 1.645)
    pg = np.array([[projected.pg[g, k].value for k in range(3)] for g in m.generators])
    spread = np.linalg.norm(pg[:, 1:], axis=1)
    lowest, highest = network.gen[:, [9, 8]].T / 100
    assert spread.min() < 1e-6 < spread.max()
    assert np.all(pg[:, 0] - 1.645 * spread > lowest - 1e-6)
    assert np.all(pg[:, 0] + 1.645 * spread < highest + 1e-6)
    assert 1 < pyo.value(projected.cost) / sp.optimal_power_flow(network).cost < 1.002


@pytest.mark.parametrize("cones", [False, True])
def test_both_forms_of_a_limit_give_the_same_margin(cones):
    m = pyo.ConcreteModel()
    m.noise, m.aim, m.level = pyo.Param(mutable=True, initialize=0), pyo.Var(), pyo.Var()
    m.level.setub(1)
    m.response = pyo.Constraint(expr=m.level == m.aim + 0.1 * m.noise)
    m.gain = pyo.Objective(expr=-m.aim)
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.noise] = "normal"
    project = pyo.TransformationFactory("spice.galerkin").create_using
    projected = project(m, deterministic=[m.aim], multiplier=2, cones=cones)
    pyo.assert_optimal_termination(pyo.SolverFactory("spice.ipopt").solve(projected))
    assert projected.aim.value == pytest.approx(0.8, abs=1e-6)
    with pytest.raises(sp.InputError, match="multiplier"):
        project(m, deterministic=[m.aim], cones=True)


def test_a_margin_is_taken_once_though_ratings_are_added_between_rounds():
    network = sp.read_case("case5_pjm")
    uncertainty = sp.load_areas(network, 2, 0.03)
    m = sp.power_flow_model(network, uncertainty, branches=[6])
    m.phase_shift[6].bounds, m.set_points[m.phase_shift] = (-0.1, 0.1), True
    m.plant = pyo.Constraint(expr=m.pg[5] <= 5)
    m.corridor = pyo.Constraint(expr=(-1.5, m.vr[4] * m.ir_from[6] + m.vi[4] * m.ii_from[6], 1.5))
    result = sp.chance_constrained_opf(network, uncertainty, model=m, engine="newton")
    samples = sp.monte_carlo(result.network, uncertainty, 2000, model=result.model)
    assert (np.asarray(samples.pg_mw)[:, 4] > 500).mean() == pytest.approx(0.05, abs=0.015)
    assert result.solution.set_points["phase_shift"] == [result.model.phase_shift[6].value]
