"""Edits that are not quadratic, against an independent polar power flow."""

import numpy as np
import polar
import pyomo.environ as pyo
import pytest
from scipy import stats
from truth import admittance_matrix, changed, loaded, matpower_case

import spice_pyomo as sp

EPSILON = 0.08


def magnitude(m, b):
    return pyo.sqrt(m.vr[b] ** 2 + m.vi[b] ** 2)


def powered(exponent):
    def edit(m):
        for b in m.buses:
            factor = (m.vr[b] ** 2 + m.vi[b] ** 2) ** (exponent / 2)
            m.pd[b], m.qd[b] = m.pd[b].expr * factor, m.qd[b].expr * factor

    return edit, lambda vm, load, xi: load * vm**exponent


def at_bus_14(in_pyomo, in_numpy):
    """A further complex demand at bus 14, from its voltage and the first input."""

    def edit(m):
        p, q = in_pyomo(magnitude(m, 14), m.xi[0])
        m.pd[14], m.qd[14] = m.pd[14].expr + p, m.qd[14].expr + q

    return edit, lambda vm, load, xi: load + (np.arange(14) == 13) * in_numpy(vm[13], xi[0])


def angle(m):
    m.angle = pyo.Var()
    m.angle_is = pyo.Constraint(expr=m.angle == pyo.atan(m.vi[14] / m.vr[14]))


def dead_band(v, xi):
    low = pyo.Expr_if(v <= 0.96, v - 0.96, 0)
    return 0, 3 * (low + (v - 0.965 + abs(v - 0.965)) / 2)


SMOOTH = {
    "exponential": powered(1.5),
    "impedance": powered(2),
    "volt-var": at_bus_14(
        lambda v, xi: (0, 0.05 * pyo.tanh((v - 0.95) / 0.03)),
        lambda v, xi: 0.05j * np.tanh((v - 0.95) / 0.03),
    ),
    "wind": at_bus_14(
        lambda v, xi: (-0.1 * (1 + 0.2 * xi) ** 3, 0), lambda v, xi: -0.1 * (1 + 0.2 * xi) ** 3
    ),
    "angle": (angle, lambda vm, load, xi: load),
}
EDITS = SMOOTH | {
    "dead band": at_bus_14(dead_band, lambda v, xi: 3j * (v - np.clip(v, 0.96, 0.965)))
}


@pytest.fixture(scope="module")
def study():
    network = sp.read_case("case14_ieee")
    return network, sp.load_areas(network, 2, EPSILON)


def edited(study, name):
    model = sp.power_flow_model(*study)
    EDITS[name][0](model)
    return model


@pytest.mark.parametrize("name", EDITS)
def test_monte_carlo_equals_an_independent_solve(study, name):
    samples = sp.monte_carlo(*study, 12, model=edited(study, name))
    for row, xi in enumerate(samples.inputs):
        case = loaded(*study, EPSILON, xi)
        if name == "wind":  # the two units that can move share the farm's change in output
            case = changed(case, "gen", 1, 1, case.gen[1, 1] - 5 * ((1 + 0.2 * xi[0]) ** 3 - 1))
        v = polar.flow(case, lambda vm, load, xi=xi: EDITS[name][1](vm, load, xi))
        np.testing.assert_allclose(samples.vm_pu.loc[row], abs(v), atol=1e-7)
        if name == "angle":
            assert samples["angle"].loc[row, 0] == pytest.approx(np.angle(v[13]), abs=1e-7)
    if name == "dead band":
        assert len(set(np.digitize(samples.vm_pu[14], [0.96, 0.965]))) == 3


@pytest.mark.parametrize("name", SMOOTH)
def test_the_error_falls_with_the_degree(study, name):
    model, quantity = edited(study, name), "angle" if name == "angle" else "vm_pu"
    errors = [
        sp.check_expansion(
            sp.spice(*study, model=model, engine="newton", degree=d), model=model
        ).errors
        for d in (1, 2, 3)
    ]
    first, second, third = (table.loc[quantity, "rms"] for table in errors)
    assert first > 3 * second > 9 * third


@pytest.mark.parametrize("name", EDITS)
def test_the_engines_agree(study, name):
    model = edited(study, name)
    ours, theirs = (sp.spice(*study, model=model, engine=e) for e in ("ipopt", "newton"))
    np.testing.assert_allclose(
        ours.coefficients("qg_mvar"), theirs.coefficients("qg_mvar"), atol=1e-5
    )
    assert list(sp.power_flow(study[0], model=model).variables) == ["angle"] * (name == "angle")


def test_a_kink_that_matters_is_doubted(study):
    model = sp.power_flow_model(*study)
    model.qd[14] = 0.1 * abs(model.xi[0])
    assert not sp.check_expansion(
        sp.spice(*study, model=model, engine="newton"), model=model
    ).trusted


def test_with_many_inputs_saturation_and_a_sparse_basis():
    network = sp.optimal_power_flow(sp.read_case("case57_ieee")).network
    study = network, sp.load_areas(network, 42, 0.05, "normal")
    model = edited(study, "exponential")
    expansion = sp.spice(*study, model=model, engine="newton", saturate=True)
    assert sp.check_expansion(expansion, model=model).errors.loc["vm_pu", "rms"] < 2e-5


@pytest.mark.parametrize("function", [pyo.log, pyo.sqrt])
def test_a_sample_outside_a_domain_is_counted_and_named(study, engine, function):
    model = sp.power_flow_model(*study)
    model.wear = pyo.Var()
    model.wearing = pyo.Constraint(expr=model.wear == function(1 + model.xi[0]))
    outside = int((study[1].sample(100)[:, 0] < -1).sum())
    with pytest.warns(sp.SpiceWarning, match=f"{outside} of 100 .* wearing in {outside} of"):
        samples = sp.monte_carlo(*study, 100, model=model)
    assert samples.converged.tolist() == (samples.inputs[:, 0] > -1).tolist()
    with pytest.raises(sp.SolveError, match="have no power flow"):
        sp.spice(*study, model=model, engine=engine)


def test_a_branch_that_is_not_taken_may_be_undefined(study):
    model = sp.power_flow_model(*study)
    model.y, x = pyo.Var(), model.xi[0]
    model.law = pyo.Constraint(expr=model.y == pyo.Expr_if(x <= 1, x - 1, pyo.log(x)))
    samples = sp.monte_carlo(*study, [[-1.5, 0], [1.5, 0]], model=model)
    np.testing.assert_allclose(samples["y"][0], [-2.5, np.log(1.5)], atol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x**5 / (1 + x) - x**-2.5,
        lambda x: pyo.exp(x) * pyo.log10(x) + x**x + 2**x,
        lambda x: pyo.asinh(x) * pyo.cos(x**3) - pyo.acos(x / 3) ** 3,
    ],
)
def test_the_plugins_take_any_smooth_function(function):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Param(initialize=1.2, mutable=True), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == function(m.x))
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.x] = stats.uniform(1.1, 0.2)
    projected = pyo.TransformationFactory("spice.galerkin").create_using(m, degree=4)
    pyo.assert_optimal_termination(pyo.SolverFactory("spice.ipopt").solve(projected))
    points, weights = np.polynomial.legendre.leggauss(20)
    mean = sum(
        w / 2 * pyo.value(function(float(1.2 + 0.1 * p)))
        for p, w in zip(points, weights, strict=True)
    )
    assert projected.y[0].value == pytest.approx(mean, abs=1e-7)
    assert (
        max(
            abs(pyo.value(c.body) - pyo.value(c.upper))
            for c in projected.component_data_objects(pyo.Constraint)
        )
        < 1e-6
    )


def test_the_solver_on_hock_and_schittkowskis_problems():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    a, b, c, d = m.x.values()
    m.goal = pyo.Objective(expr=a * d * (a + b + c) + c)
    m.product = pyo.Constraint(expr=a * b * c * d >= 25)
    m.sphere = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == 40)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("spice.ipopt").solve(m)
    assert pyo.value(m.goal) == pytest.approx(17.0140173, abs=1e-6) and len(m.dual) == 2  # no. 71

    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-1.5, 4), initialize=-0.2), pyo.Var(bounds=(-3, 3), initialize=-1)
    m.goal = pyo.Objective(expr=pyo.sin(m.x + m.y) + (m.x - m.y) ** 2 - 1.5 * m.x + 2.5 * m.y + 1)
    found = pyo.SolverFactory("spice.ipopt").solve(m)
    assert pyo.value(m.goal) == pytest.approx(-(3**0.5) / 2 - np.pi / 3)  # no. 5
    assert found.solver.iterations < 12  # as only the true Hessian allows


def test_a_jump_is_refused(study):
    model = sp.power_flow_model(*study)
    model.pd[14] = pyo.floor(model.xi[0])
    with pytest.raises(sp.InputError, match=r"active_balance\[14\] holds the term floor"):
        sp.monte_carlo(*study, 2, model=model)


def test_a_polar_power_flow_has_our_moments():
    network = matpower_case("case14")
    uncertainty = sp.load_areas(network, 2, 0.1)
    bus, gen, y = network.bus, network.gen, admittance_matrix(network)
    m = pyo.ConcreteModel()
    m.xi = pyo.Param([1, 2], mutable=True, initialize=0.0)
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.xi] = "uniform"
    m.v, m.theta = pyo.Var(range(14), initialize=1.0), pyo.Var(range(14), initialize=0.0)
    m.theta[0].fix()
    change = [0.1 * m.xi[uncertainty.areas.get(i + 1, 1)] for i in range(14)]
    share = sum(bus[i, 2] * change[i] for i in range(14)) / len(gen)
    made = {int(b) - 1: p + share for b, p in gen[:, :2]}
    m.balance = pyo.ConstraintList()
    for i in range(14):
        p = q = 0
        for j in np.flatnonzero(y[i]).tolist():
            g, b, angle = float(y[i, j].real), float(y[i, j].imag), m.theta[i] - m.theta[j]
            p += m.v[i] * m.v[j] * (g * pyo.cos(angle) + b * pyo.sin(angle))
            q += m.v[i] * m.v[j] * (g * pyo.sin(angle) - b * pyo.cos(angle))
        if i:
            m.balance.add(100 * p == made.get(i, 0) - bus[i, 2] * (1 + change[i]))
        if i in made:
            m.v[i].fix(float(gen[list(made).index(i), 5]))
        else:
            m.balance.add(100 * q == -bus[i, 3] * (1 + change[i]))
    projected = pyo.TransformationFactory("spice.galerkin").create_using(m, degree=2)
    pyo.assert_optimal_termination(pyo.SolverFactory("spice.ipopt").solve(projected))

    points, weights = np.polynomial.legendre.leggauss(6)
    grid = 3**0.5 * np.stack(np.meshgrid(points, points), -1).reshape(-1, 2)
    ours, weights = (
        sp.spice(network, uncertainty, degree=3).evaluate(grid),
        np.outer(weights, weights).ravel() / 4,
    )
    for variable, table in ((projected.v, ours.vm_pu), (projected.theta, np.radians(ours.va_deg))):
        for i in (3, 8, 13):
            mean, *rest = (variable[i, k].value for k in range(6))
            assert mean == pytest.approx(weights @ table[i + 1], abs=1e-7)
            assert np.linalg.norm(rest) == pytest.approx(
                np.sqrt(weights @ (table[i + 1] - mean) ** 2), abs=1e-7
            )


def test_reported_flows_follow_a_branchs_parameters(study, engine, tmp_path):
    network, uncertainty = study
    model = sp.power_flow_model(*study, branches=[1, 9])
    model.tap[9], model.phase_shift[9], model.reactance[1] = 1.05, np.radians(3), 0.04
    other = changed(changed(network, "branch", 8, slice(8, 10), [1.05, 3]), "branch", 0, 3, 0.04)
    ours, true = sp.power_flow(network, model=model, engine=engine), sp.power_flow(other)
    np.testing.assert_allclose(ours.branches, true.branches, atol=1e-6)
    assert ours.losses_mw == pytest.approx(true.losses_mw) and not ours.variables

    options = {"engine": engine, "enforce_q_limits": True}
    sp.spice(*study, model=model, **options).save(tmp_path / "e.npz")
    pairs = [
        (
            sp.load_expansion(tmp_path / "e.npz").sample(20),
            sp.spice(other, uncertainty, **options).sample(20),
        ),
        (sp.monte_carlo(*study, 20, model=model), sp.monte_carlo(other, uncertainty, 20)),
    ]
    for ours, true in pairs:
        for name in ("s_from_mva", "q_to_mvar", "i_to_pu", "losses_mw"):
            np.testing.assert_allclose(ours[name], true[name], atol=1e-5)


def test_a_tap_changer_that_holds_a_voltage(study):
    model = sp.power_flow_model(*study, branches=[9])
    model.tap[9].unfix()
    model.holding = pyo.Constraint(expr=magnitude(model, 9) == 0.99)
    flow = sp.power_flow(study[0], model=model, engine="newton")
    assert abs(flow.variables["tap"][9] - study[0].branch[8, 8]) > 0.01
    assert sp.power_flow(flow.network).buses["vm_pu"][9] == pytest.approx(0.99)
    expansion = sp.spice(*study, model=model, engine="newton")
    assert sp.check_expansion(expansion, model=model).errors.loc["s_to_mva", "max"] < 0.02


@pytest.mark.parametrize("engine", ["newton", "ipopt"])
def test_a_root_whose_polynomial_changes_sign_is_no_result(engine):
    network = matpower_case("case9")
    uncertainty = sp.load_areas(network, 2)
    m = sp.power_flow_model(network, uncertainty)
    m.size = pyo.Var(initialize=1)
    m.size_is = pyo.Constraint(expr=m.size == pyo.sqrt((m.xi[0] + 0.3) ** 2 + 0.1))
    with pytest.raises(sp.SolveError, match="square root in size_is comes too near zero"):
        sp.spice(network, uncertainty, model=m, engine=engine)
