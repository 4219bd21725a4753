"""The transformation and the solver on models with no grid in them."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from scipy import stats

import spice_pyomo as sp
import spice_pyomo.plugins

galerkin = pyo.TransformationFactory("spice.galerkin")


def solve(model, solver="spice.ipopt", **options):
    results = pyo.SolverFactory(solver).solve(model, **options)
    pyo.assert_optimal_termination(results)
    return results


def optimisation(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2.0, mutable=True)
    m.x, m.y = pyo.Var(bounds=(None, 0.5), initialize=0.1), pyo.Var(initialize=1.0)
    m.f = pyo.Var(initialize=3.0)
    m.f.fix()
    m.b = pyo.Block([1])
    m.b[1].z, m.b[1].w = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.b[1].sum = pyo.Constraint(expr=m.b[1].z == m.x + m.p * m.y + 1)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 / m.p <= pyo.sqrt(m.p))
    m.band = pyo.Constraint(expr=(1, m.b[1].w - m.y, m.f))
    m.off = pyo.Constraint(expr=m.y == 100)
    m.off.deactivate()
    goal = (m.b[1].z - 9) ** 2 + m.f * m.b[1].w ** 2 - 20 * m.x
    m.goal = pyo.Objective(expr=goal if sense == pyo.minimize else -goal, sense=sense)
    m.dual, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.parametrize("p", [2.0, 0.7])
def test_solution_and_duals_equal_another_solvers(p):
    ours, theirs = optimisation(), optimisation()
    ours.p = theirs.p = p
    solve(ours), solve(theirs, "pounce")
    for variable in ours.component_data_objects(pyo.Var):
        assert variable.value == pytest.approx(theirs.find_component(variable).value, abs=1e-6)
    for constraint in ours.component_data_objects(pyo.Constraint, active=True):
        assert ours.dual[constraint] == pytest.approx(
            theirs.dual[theirs.find_component(constraint)], abs=1e-5
        )
    assert ours.off not in ours.dual and abs(ours.dual[ours.b[1].sum]) > 1


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_the_objectives_slopes(sense):
    m = optimisation(sense)
    solve(m)
    base, band, bound = pyo.value(m.goal), m.dual[m.band], m.ipopt_zU_out[m.x]
    m.x.setub(0.5001)
    solve(m)
    assert (pyo.value(m.goal) - base) / 1e-4 == pytest.approx(bound, rel=1e-2)
    base = pyo.value(m.goal)
    m.band = (1.0001, m.band.body, 3)
    solve(m)
    assert (pyo.value(m.goal) - base) / 1e-4 == pytest.approx(band, rel=1e-2)


def test_options_log_and_deferred_loading(capfd, tmp_path):
    m = optimisation()
    solver = pyo.SolverFactory("spice.ipopt")
    solver.options["max_iter"] = 1
    results = solver.solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert m.x.value == 0.1 and capfd.readouterr().out == ""
    results = solve(m, tee=True, logfile=tmp_path / "log", load_solutions=False)
    assert "Optimal Solution Found" in capfd.readouterr().out
    assert "Optimal Solution Found" in (tmp_path / "log").read_text() and m.x.value == 0.1
    m.solutions.load_from(results)
    assert m.x.value == pytest.approx(0.5) and m.dual[m.band] > 0


def test_infeasible_and_discrete_models():
    m = optimisation()
    m.off.activate()
    results = pyo.SolverFactory("spice.ipopt").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "local infeasibility" in results.solver.message and m.y.value == 1.0
    m.y.domain = pyo.Integers
    with pytest.raises(sp.InputError, match="y is discrete"):
        solve(m)


def root_model():
    """x = √a and y = gain · x · b, with a uniform on [3, 5] and b normal."""
    m = pyo.ConcreteModel()
    m.a, m.gain = pyo.Param(initialize=4.0, mutable=True), pyo.Param(initialize=2.0, mutable=True)
    m.b, m.x = pyo.Var(), pyo.Var(initialize=2.0)
    m.part = pyo.Block()
    m.part.y = pyo.Var(["out"])
    m.root = pyo.Constraint(expr=m.x**2 == m.a)
    m.part.product = pyo.Constraint(["out"], rule=lambda b, i: b.y[i] == m.gain * m.x * m.b)
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.a], m.uncertain[m.b] = stats.uniform(3, 2), stats.norm(1, 0.5)
    return m


MEAN_ROOT = (5**1.5 - 3**1.5) / 3


def moments(variable, basis, *index):
    mean, *rest = (variable[(*index, k) if index else k].value for k in basis)
    return mean, math.hypot(*rest)


@pytest.mark.parametrize("solver", ["spice.ipopt", "pounce"])
@pytest.mark.parametrize("least_squares", [False, True])
def test_projection_gives_the_known_moments(solver, least_squares):
    p = galerkin.create_using(root_model(), degree=4, least_squares=least_squares)
    solve(p, solver)
    assert moments(p.x, p.basis) == pytest.approx(
        (MEAN_ROOT, math.sqrt(4 - MEAN_ROOT**2)), abs=1e-6
    )
    deviation = 2 * math.sqrt(4 * 1.25 - MEAN_ROOT**2)
    assert moments(p.part.y, p.basis, "out") == pytest.approx((2 * MEAN_ROOT, deviation), abs=1e-5)


@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_edits_to_a_projected_model_take_effect(copy):
    p = copy(galerkin.create_using(root_model(), degree=2))
    p.gain = 3.0
    solve(p)
    assert p.part.y["out", 0].value == pytest.approx(3 * MEAN_ROOT, abs=1e-5)
    p.root[0] = p.root[0].body - 5 == 0  # the mean of a becomes 9
    p.root[3].deactivate()
    p.x[3].fix(0.0)
    solve(p)
    assert sum(p.x[k].value ** 2 for k in p.basis) == pytest.approx(9)
    assert p.x[3].value == 0


def test_a_fixed_variable_can_be_freed_after_projection():
    m = root_model()
    m.scale = pyo.Var(["s"], initialize=1.0)
    m.scale.fix()
    m.part.product["out"] = m.part.y["out"] == m.scale["s"] * m.x
    p = galerkin.create_using(m, degree=2)
    p.scale.unfix()
    p.part.y["out", 0].fix(10.0)
    solve(p)
    assert p.scale["s"].value == pytest.approx(10 / MEAN_ROOT, abs=1e-5)


def test_projection_in_place_and_printing(capsys):
    m = root_model()
    galerkin.apply_to(m, degree=1)
    solve(m)
    assert m.x[0].value == pytest.approx(MEAN_ROOT, abs=1e-4)
    m.pprint()
    assert "x[0]*x[1]" in capsys.readouterr().out


@pytest.mark.parametrize("solver", ["spice.ipopt", "pounce"])
@pytest.mark.parametrize(("multiplier", "order"), [(0, 100.0), (2, 120.0)])
@pytest.mark.parametrize("as_bound", [True, False])
def test_a_decision_under_uncertainty(solver, multiplier, order, as_bound):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=0.0, mutable=True)
    m.order, m.left = pyo.Var(bounds=(0, 500), initialize=150), pyo.Var()
    m.stock = pyo.Constraint(expr=m.left == m.order - m.demand)
    if as_bound:
        m.left.setlb(0)
    else:
        m.enough = pyo.Constraint(expr=m.order >= m.demand)
    m.profit = pyo.Objective(expr=-m.order - 0.01 * m.left**2, sense=pyo.maximize)
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.demand] = stats.norm(100, 10)
    p = galerkin.create_using(m, degree=1, deterministic=[m.order], multiplier=multiplier)
    solve(p, solver)
    assert p.order.value == pytest.approx(order, abs=1e-4)
    assert pyo.value(p.profit) == pytest.approx(
        -order - 0.01 * ((order - 100) ** 2 + 100), abs=1e-3
    )


def test_an_input_in_a_bound_is_refused():
    m = root_model()
    m.x.setub(m.a)
    with pytest.raises(sp.InputError, match="input a stands in a variable's bound"):
        galerkin.create_using(m)


def test_a_system_that_is_not_square_is_refused_with_the_counts():
    m = root_model()
    m.root.deactivate()
    with pytest.raises(sp.InputError, match=r"1 equations for 2 unknowns\. Add an equation"):
        galerkin.create_using(m)
    with pytest.raises(sp.InputError, match="no uncertain inputs"):
        galerkin.create_using(optimisation())


def test_another_solver_takes_the_grids_models(small_study):
    model = sp.power_flow_model(*small_study)
    solve(model, "pounce")
    projected = galerkin.create_using(model, degree=2, truncate=True)
    solve(projected, "pounce")
    theirs = [[projected.vi[b, k].value for k in projected.basis] for b in model.buses]
    ours = sp.spice(*small_study, cutoff=0, engine="newton").coefficients("vi_pu")
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_the_mean_jacobian_is_not_let_choose_an_optimum():
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=2.0, mutable=True)
    m.x, m.u = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.law = pyo.Constraint(expr=m.x == m.a * m.u)
    m.miss = pyo.Objective(expr=(m.x - 1) ** 2)
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.a] = stats.norm(2, 1)

    free = galerkin.create_using(m, degree=2, deterministic=[m.u])
    with pytest.raises(sp.InputError, match="would miss the optimum of miss"):
        solve(free, jacobian="mean")
    solve(free)
    assert free.u.value == pytest.approx(2 / 5)  # E[a] / E[a²]

    m.u.fix(0.5)
    square = galerkin.create_using(m, degree=2)
    with pytest.warns(sp.SpiceWarning, match="duals"):
        solve(square, jacobian="mean")
    assert pyo.value(square.miss) == pytest.approx(0.25)  # the variance of a / 2
