"""Pyomo content that must not be ignored, and IPOPT's answers that must not be taken on trust."""

import math
import re
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.units_container import _PyomoUnit
from scipy import stats

import spice_pyomo as sp
import spice_pyomo.plugins
from spice_pyomo.algebra import compile_model
from spice_pyomo.solvers import ipopt
from spice_pyomo.solvers.callbacks import Callbacks
from spice_pyomo.solvers.ipopt_options import typed_options

project = pyo.TransformationFactory("spice.galerkin").create_using
solver = pyo.SolverFactory("spice.ipopt")


def solve(model, **arguments):
    results = solver.solve(model, **arguments)
    pyo.assert_optimal_termination(results)
    return results


def small():
    """x = a, with a normal about 2."""
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Param(initialize=2.0, mutable=True), pyo.Var(initialize=1.0)
    m.same = pyo.Constraint(expr=m.x == m.a)
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.a] = stats.norm(2, 0.5)
    return m


def disc():
    """The least of x + y on the unit disc with x ≥ -0.6 is at (-0.6, -0.8)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-0.6, None), initialize=0.0), pyo.Var(initialize=0.0)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.goal = pyo.Objective(expr=m.x + m.y)
    return m


@pytest.fixture(params=["model=", "spice.galerkin", "spice.ipopt"])
def route(request, small_study):
    """A model with a block `b`, whose variable `u` is 1, and the call that takes the model."""
    m, call = small(), project if request.param == "spice.galerkin" else solve
    if request.param == "model=":
        grid = small_study[0]
        m, call = sp.power_flow_model(grid), lambda m: sp.power_flow(grid, model=m)
    m.b = pyo.Block()
    m.b.u = pyo.Var(bounds=(0, 2), initialize=1.0)
    m.b.one = pyo.Constraint(expr=m.b.u == 1)
    return m, call


class Novelty(ActiveComponent):
    def __init__(self):
        super().__init__(ctype=Novelty)


def arc(b):
    b.out, b.into = (network.Port(initialize={"u": b.u}) for _ in range(2))
    return network.Arc(source=b.out, destination=b.into)


def logical(b):
    b.flag = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=b.flag)


def sos(b):
    b.w = pyo.Var([1, 2], bounds=(0, 1))
    return pyo.SOSConstraint(var=b.w, sos=1)


def piecewise(b):
    b.w = pyo.Var()
    return pyo.Piecewise(b.w, b.u, pw_pts=[0, 1, 2], f_rule=[0, 1, 4], pw_constr_type="EQ")


def external(b):
    b.f = pyo.ExternalFunction(lambda u: u)
    return pyo.Constraint(expr=b.f(b.u) == 1)


CONTENT = {
    "Disjunct": lambda b: gdp.Disjunct([1, 2]),
    "Complementarity": lambda b: mpec.Complementarity(expr=mpec.complements(b.u >= 0, b.u <= 1)),
    "Arc": arc,
    "LogicalConstraint": logical,
    "SOSConstraint": sos,
    "Piecewise": piecewise,
    "external": external,
    "unknown": lambda b: Novelty(),
    "infinite": lambda b: pyo.Constraint(expr=math.inf * b.u == 1),
    "NaN": lambda b: pyo.Constraint(expr=b.u + math.nan == 1),
    "range": lambda b: pyo.Constraint(expr=pyo.inequality(b.u, 2 * b.u, 3)),
}


@pytest.mark.parametrize("kind", CONTENT)
def test_content_is_refused_by_name_until_deactivated(route, kind):
    m, call = route
    m.b.odd = CONTENT[kind](m.b)
    with pytest.raises(sp.InputError, match=r"b\.odd"):
        call(m)
    m.b.odd.deactivate()
    call(m)


def test_discrete_foreign_and_valueless_variables_are_refused(route):
    m, call = route
    m.b.u.domain = pyo.Binary
    with pytest.raises(sp.InputError, match=r"b\.u is discrete"):
        call(m)
    m.b.u.domain = pyo.Reals
    other = small()
    other.x.fix()
    m.b.one = m.b.u == other.x
    with pytest.raises(sp.InputError, match="x belongs to another model"):
        call(m)
    m.b.k = pyo.Var(domain=pyo.Integers)
    m.b.k.fix()
    m.b.one = m.b.u == m.b.k
    with pytest.raises(sp.InputError, match=r"b\.k has no finite value"):
        solve(call(m))


def test_a_disjunction_counts_once_it_is_decided():
    m = disc()
    m.either = gdp.Disjunction(expr=[[m.y >= 0], [m.y <= -2]])
    with pytest.raises(sp.InputError, match=r"either.*gdp\.fix_disjuncts"):
        solve(m)
    for disjunct, chosen in zip(m.either.disjuncts, (True, False), strict=True):
        disjunct.indicator_var.fix(chosen)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(m)
    solve(m)
    assert pyo.value(m.goal) == pytest.approx(-0.6, abs=1e-6)


def test_a_complementarity_left_to_the_nl_writer_is_refused():
    m = disc()
    m.pair = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    with pytest.raises(sp.InputError, match="pair is an active Complementarity"):
        solve(m)


def test_a_differential_equation_counts_once_it_is_discretised():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.rate = dae.DerivativeVar(m.x)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.x[t])
    m.x[0].fix(1)
    with pytest.raises(sp.InputError, match=r"dae\.finite_difference"):
        solve(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    solve(m)
    assert m.x[1].value == pytest.approx(1.25**-4)


def test_a_limit_that_is_nan_and_a_division_by_zero_are_refused():
    m = disc()
    m.p = pyo.Param(initialize=math.nan, mutable=True)
    m.odd = pyo.Constraint(expr=(m.p, m.y, 1))
    with pytest.raises(sp.InputError, match="limit of odd is not a number"):
        solve(m)
    m.p, m.odd = 0, m.y / m.p <= 1
    with pytest.raises(sp.InputError, match="1/p has no finite value"):
        solve(m)


def test_inputs_are_found_on_every_block_and_in_every_entry():
    m = small()
    m.b = pyo.Block()
    m.b.p, m.b.v, m.b.y = pyo.Param([1, 2], mutable=True), pyo.Var([1, 2]), pyo.Var()
    m.b.sum = pyo.Constraint(expr=m.b.y == m.x + m.b.p[1] - m.b.p[2] + m.b.v[1] + m.b.v[2])
    m.b.uncertain = pyo.Suffix(datatype=None)
    m.b.uncertain[m.b.v[2]] = stats.norm(10, 3)
    m.b.uncertain[m.b.p], m.b.uncertain[m.b.v] = stats.norm(5, 1), stats.norm(1, 2)
    p = project(m, degree=1)
    solve(p)
    assert [y.value for y in p.b.y.values()] == pytest.approx([13, 0.5, 3, 1, -1, 2])
    m.fixed = pyo.Param([1], initialize=1.0)
    m.uncertain[m.fixed] = "normal"
    with pytest.raises(sp.InputError, match="mutable=True; fixed is not"):
        project(m)


def test_limits_with_units_and_domains_are_projected():
    metre = _PyomoUnit(SimpleNamespace(), SimpleNamespace())  # pint need not be installed
    m = small()
    m.top = pyo.Param(initialize=2.5, mutable=True)
    m.y, m.z = pyo.Var(), pyo.Var(domain=pyo.NonNegativeReals)
    m.limits = pyo.ConstraintList()
    m.limits.add(m.y <= m.top * metre)
    m.limits.add(m.x <= 30 * metre)
    m.goal = pyo.Objective(expr=m.z - m.y)
    p = project(m, degree=1, deterministic=[m.y, m.z])
    p.top = 3.5
    solve(p)
    assert (p.y.value, p.z.value) == pytest.approx((3.5, 0), abs=1e-6)


def test_a_fixed_integer_stays_one_in_the_projection():
    m = small()
    m.k = pyo.Var(domain=pyo.Integers)
    m.k.fix(2)
    m.same = m.x == m.k * m.a
    p = project(m, degree=1)
    p.k.unfix()
    with pytest.raises(sp.InputError, match="k is discrete"):
        solve(p)


def test_the_projection_keeps_scaling_factors_and_names_the_suffixes_that_it_drops():
    m = small()
    m.scaling_factor, m.priority = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.scaling_factor[m.x], m.scaling_factor[m.same], m.priority[m.x] = 10, 0.1, 1
    with pytest.warns(sp.SpiceWarning, match="Suffix priority"):
        p = project(m, degree=1)
    factors = {item.name: factor for item, factor in p.scaling_factor.items()}
    assert factors == {"x[0]": 10, "x[1]": 10, "same[0]": 0.1, "same[1]": 0.1}


@pytest.mark.parametrize("held", ["absent", "fixed", "bounds", "bounds and a third row", "range"])
def test_a_redundant_equation_does_not_hide_the_objective(held):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=2.0), pyo.Var(initialize=0.0), pyo.Var(bounds=(2, 2))
    if held == "fixed":
        m.z.fix(2)
    total = m.x + m.y - (m.z if held != "absent" else 2)
    m.rows = pyo.ConstraintList()
    for factor in (1, 2, 3) if "third" in held else (1, 2):
        m.rows.add((0, factor * total, 0.0) if held == "range" else factor * total == 0)
    m.goal = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 3) ** 2)
    assert solve(m).problem.number_of_variables <= 3
    assert (m.x.value, m.y.value) == pytest.approx((0, 2), abs=1e-6)


def test_an_option_file_is_read_only_on_request(small_study, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("# a comment\nmax_iter 0 # another\ntol 1d-7\n", "utf-16")
    solve(disc())
    sp.optimal_power_flow(small_study[0])
    results = solver.solve(disc(), options={"option_file_name": "ipopt.opt", "max_iter": 50})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert capfd.readouterr().out == ""
    with pytest.raises(sp.InputError, match=r"missing\.opt does not exist"):
        solve(disc(), options={"option_file_name": "missing.opt"})


def test_a_square_system_gets_its_hessian_only_to_restore_feasibility(small_study, monkeypatch):
    built, build = [], Callbacks.build_hessian
    monkeypatch.setattr(
        Callbacks,
        "build_hessian",
        lambda c, of_rows: built.append(of_rows) or build(c, of_rows=of_rows),
    )
    m = sp.power_flow_model(small_study[0])
    solve(m)
    assert not any(built)
    for load in m.p_load.values():
        load.value *= 10
    results = solver.solve(m, options={"max_iter": 200})
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert results.solver.iterations < 60


@pytest.mark.parametrize("study", [sp.power_flow, sp.optimal_power_flow])
def test_a_missing_linear_solver_is_named(small_study, study):
    extra = {"engine": "ipopt"} if study is sp.power_flow else {}
    options = {"linear_solver": "ma27", "hsllib": "no-such-library.so"}
    with pytest.raises(sp.InputError, match="linear_solver='ma27'"):
        study(small_study[0], ipopt_options=options, **extra)


def answered(monkeypatch, model, options=None, **answer):
    """The result when IPOPT gives `answer` in place of its own."""
    run = ipopt._run
    monkeypatch.setattr(ipopt, "_run", lambda *arguments: run(*arguments) | answer)
    return ipopt.solve_with_ipopt(compile_model(model), options=options)


@pytest.mark.parametrize("status", [-11, -12, -100, -101, -102, -199])
def test_a_status_that_is_not_about_the_problem_raises(monkeypatch, status):
    with pytest.raises(MemoryError if status == -102 else sp.InputError, match="IPOPT"):
        answered(monkeypatch, disc(), status=status)


@pytest.mark.parametrize(
    ("status", "point", "converged"),
    [
        (6, [-0.6, -0.8], True),
        (6, [-0.6, -0.801], False),
        (0, [-0.6, -0.801], False),
        (1, [-0.6, -0.801], True),
        (1, [-0.6, -0.81], False),
        (0, [-0.601, 0.0], False),
        (0, [-0.6, math.nan], False),
    ],
)
def test_a_claim_of_convergence_is_checked(monkeypatch, status, point, converged):
    found = answered(monkeypatch, disc(), status=status, x=np.array(point))
    assert found.converged == converged


def test_rows_without_a_free_variable_and_crossed_limits_are_infeasible():
    m = disc()
    m.p = pyo.Var()
    m.p.fix(5e-9)
    m.fact = pyo.Constraint(expr=m.p == 0)
    solve(m)
    results = solver.solve(m, options={"constr_viol_tol": 1e-9})
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    m.x.setub(-1)
    results = solver.solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "limit of x" in results.solver.message


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_wall_time": 1e-9}])
def test_a_limit_cuts_a_solve_short(limit):
    found = ipopt.solve_with_ipopt(compile_model(disc()), options=limit)
    assert found.status in (-1, -5) and not found.converged


def test_pyomos_arguments_are_taken_in_silence(capfd):
    m = disc()
    options = {"max_cpu_time": 60, "max_iter": 50.0, "tol": "1e-9", "OF_mu_init": np.int64(1)}
    solve(m, options=options, keepfiles=True, symbolic_solver_labels=True, suffixes=["dual"])
    assert m.y.value == pytest.approx(-0.8)
    results = solver.solve(disc(), options=options, options_string="max_iter=2 mu_init=0.5")
    assert results.solver.iterations == 2
    assert capfd.readouterr() == ("", "")


def test_every_numeric_option_gets_ipopts_type(tmp_path):
    listing = {"print_options_documentation": True, "print_advanced_options": True}
    solve(disc(), logfile=tmp_path / "log", options=listing | {"print_options_mode": "doxygen"})
    entries = (tmp_path / "log").read_text().split("\\anchor OPT_")[1:]
    kinds = {e.split()[0]: k[1] for e in entries if (k := re.search("(integer|real) option", e))}
    assert len(kinds) > 100
    typed = typed_options(dict.fromkeys(kinds, 1))
    assert {n: "integer" if isinstance(typed[n], int) else "real" for n in kinds} == kinds


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_warm_start_suffixes_are_read(sense):
    m = disc()
    m.goal.sense, m.goal.expr = sense, int(sense) * m.goal.expr
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    solve(m)
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    options = {f"warm_start_{name}_push": 1e-9 for name in ("bound", "slack_bound", "mult_bound")}
    options |= {"warm_start_init_point": "yes", "mu_init": 1e-9, "tol": 1e-6}
    assert solve(m, options=options).solver.iterations == 0


def test_the_scaling_factors_are_read(tmp_path):
    m = disc()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.goal, 8), (m.y, 4), (m.disc, 2)])
    options = {"nlp_scaling_method": "user-scaling", "file_print_level": 8}
    solve(m, options=options, logfile=tmp_path / "log")
    log = (tmp_path / "log").read_text()
    assert "objective scaling factor = 8" in log and m.y.value == pytest.approx(-0.8)
    assert re.search(r"x scaling vector\[ +2\]= *4\.0", log)
    assert re.search(r"d scaling vector\[ +1\]= *2\.0", log)
