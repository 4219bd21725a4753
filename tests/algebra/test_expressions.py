"""Random nested expressions, and some awkward ones, against Pyomo's own values."""

import os
import random
from functools import reduce

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression

import spice_pyomo as sp
from spice_pyomo.algebra import compile_model

# For a longer search, set EXPRESSION_SEEDS=0:500.
SEEDS = range(*map(int, os.environ.get("EXPRESSION_SEEDS", "0:4").split(":")))
If = pyo.Expr_if


def Max(*operands):
    return MaxExpression(operands)


def Min(*operands):
    return MinExpression(operands)


# Each maps all numbers into a function's domain, and grows slowly.
UNARY = [
    *(pyo.sin, pyo.cos, pyo.atan, pyo.tanh, pyo.asinh),
    *(lambda a, f=f: f(pyo.sin(a)) for f in (pyo.exp, pyo.tan, pyo.sinh, pyo.cosh)),
    *(lambda a, f=f: f(0.8 * pyo.cos(a)) for f in (pyo.asin, pyo.acos, pyo.atanh)),
    *(lambda a, f=f: f(1.5 + a**2) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.acosh)),
]


class Generator:
    """Expressions in the variables and parameters of `with_leaves`."""

    def __init__(self, m, seed, *, kinks, jumps=True):
        self.m, self.random, self.kinks, self.jumps = m, random.Random(seed), kinks, jumps
        self.made = []
        m.named = pyo.Expression(pyo.Any)

    def pick(self, *options):
        return self.random.choice(options)

    def leaf(self):
        m = self.m
        return self.pick(m.x, m.x, m.u, m.u, 0.1 * m.xi[1], m.p, m.f, m.p * m.x, m.u - m.f)

    def operand(self, depth):
        if self.random.random() < 0.15:
            return self.random.uniform(0.3, 1.5)
        return self.expression(depth)

    def condition(self, depth):
        m = self.m

        def test():
            # A threshold near the present value is crossed by some samples.
            a = self.expression(depth)
            near = pyo.value(a) + self.pick(-1, 1) * self.random.uniform(0.002, 0.02)
            other = self.operand(depth) + self.random.uniform(0.01, 0.1)
            return self.pick(a <= near, a > near, a < other, pyo.inequality(near, a, near + 0.03))

        return self.pick(
            test,
            test,
            lambda: self.pick(m.on, m.on == 1, NotEqualExpression((m.on, 1)), m.p >= m.f, True),
            lambda: pyo.lnot(test()),
            lambda: self.pick(pyo.land, pyo.lor, pyo.xor, pyo.implies)(test(), test()),
            lambda: self.pick(pyo.atleast, pyo.atmost, pyo.exactly)(1, test(), m.on >= 1),
        )()

    def expression(self, depth):
        if not depth:
            return self.leaf()
        m, a = self.m, self.expression(depth - 1)

        def b():
            return self.operand(self.random.randrange(depth))

        def near():
            return pyo.value(a) + self.random.uniform(-0.02, 0.02)

        smooth = [
            lambda: a + b(),
            lambda: b() - a,
            lambda: -a * b(),
            lambda: a * self.pick(a, *self.made[-3:]) / 2,
            lambda: b() / (self.pick(-1, 1) * (0.5 + a**2)),
            lambda: a / self.pick(m.p, m.f, m.x, m.u),
            lambda: pyo.sin(a) ** self.pick(0, 1, 2, 3, m.whole),
            lambda: (1 + a**2 / 4) ** self.pick(-2, -0.5, 0.5, 0.7, 1.5, m.p, -m.f, m.x),
            lambda: self.pick(2, m.p, m.f) ** pyo.cos(a),
            lambda: self.pick(*UNARY)(a),
            lambda: self.pick(*UNARY)(a),
            lambda: m.named.add(len(m.named), a),
        ]
        kinked = [
            lambda: abs(a - near()),
            lambda: self.pick(Max, Min)(a, near()),
            lambda: self.pick(Max, Min)(b(), a, b()),
            lambda: Max(a - near(), 0) ** self.pick(0.5, 1.5, 1.6, 2, m.p),
        ]
        kinked += self.jumps * [
            lambda: If(self.condition(depth // 2), a, b()),
            lambda: If(self.condition(depth // 2), b(), a),
        ]
        self.made.append(self.pick(*smooth, *kinked * 2 * self.kinks)())
        return self.made[-1] if hasattr(self.made[-1], "is_constant") else a


def with_leaves(m, u):
    """`x` is linear in the first input, and `u` is given as something that is not."""
    m.p, m.on, m.whole = (pyo.Param(initialize=v, mutable=True) for v in (1.3, 1, 3))
    m.f, m.x, m.u = pyo.Var(initialize=0.7), pyo.Var(initialize=1), pyo.Var(initialize=pyo.value(u))
    m.f.fix()
    m.x_is = pyo.Constraint(expr=m.x == 1 + 0.03 * m.xi[0])
    m.u_is = pyo.Constraint(expr=m.u == u)
    return m


def grid_model(study):
    m = sp.power_flow_model(*study)
    return with_leaves(m, m.vr[2] ** 2 + m.vi[2] ** 2 + 0.02 * m.xi[1])


def watch(m, expression):
    m.y = pyo.Var()
    m.law = pyo.Constraint(expr=m.y == expression)
    return expression


def change_parameters(m):
    m.p, m.f, m.on, m.whole = 0.6, 1.1, 0, 2


def pyomo_values(m, expression, inputs, u):
    """The expression at each row of `inputs`, with `u` at its values there."""
    variables = [*m.xi.values(), m.x, m.u]
    before, found = [v.value for v in variables], []
    for xi, own in zip(np.asarray(inputs).tolist(), np.ravel(u).tolist(), strict=True):
        for v, number in zip(variables, [*xi, 1 + 0.03 * xi[0], own], strict=True):
            v.value = number
        found.append(pyo.value(expression))
    for v, number in zip(variables, before, strict=True):
        v.value = number
    return np.array(found, dtype=float)


@pytest.fixture(scope="module")
def study():
    network = sp.read_case("case5_pjm")
    return network, sp.load_areas(network, 2, 0.02)


def check_grid_studies(study, m, expression, *, smooth=False):
    for engine in ("newton", "ipopt"):
        flow = sp.power_flow(study[0], model=m, engine=engine).variables
        true = pyomo_values(m, expression, [[0, 0]], flow["u"])
        np.testing.assert_allclose(np.ravel(flow["y"]), true, rtol=1e-6, atol=1e-6)
    samples = sp.monte_carlo(*study, 32, model=m)
    assert samples.converged.all()
    true = pyomo_values(m, expression, samples.inputs, samples["u"])
    np.testing.assert_allclose(samples["y"][0], true, rtol=1e-6, atol=1e-6)

    one, other = (sp.spice(*study, model=m, engine=e) for e in ("newton", "ipopt"))
    np.testing.assert_allclose(one.coefficients("y"), other.coefficients("y"), rtol=1e-5, atol=1e-6)
    if smooth:
        error = one.evaluate(samples.inputs)["y"][0] - true
        a, b = samples.inputs.T
        quadratics = np.c_[a**0, a, b, a * a, a * b, b * b]
        least = true - quadratics @ np.linalg.lstsq(quadratics, true)[0]
        assert np.std(error) + abs(error.mean()) < 5 * least.std() + 0.01 * true.std() + 1e-5


@pytest.mark.parametrize("kinks", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_expressions_on_a_grid(study, seed, kinks):
    m = grid_model(study)
    expression = watch(m, Generator(m, seed, kinks=kinks).expression(2 + seed % 3))
    check_grid_studies(study, m, expression, smooth=not kinks)
    change_parameters(m)
    check_grid_studies(study, m, expression, smooth=not kinks)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_expressions_that_act_on_the_grid(study, seed):
    """The demand follows the expression, which follows the voltage. With a jump in that loop there
    need be no solution."""
    m, kinks = grid_model(study), seed % 2
    generator = Generator(m, f"load {seed}", kinks=kinks, jumps=False)
    expression = watch(m, generator.expression(2 + seed % 3))
    m.qd[2] = m.qd[2].expr + 0.02 * pyo.tanh(expression)
    check_grid_studies(study, m, expression, smooth=not kinks)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_expressions_in_the_opf(study, seed):
    m = grid_model(study)
    expression = watch(m, Generator(m, f"opf {seed}", kinks=seed % 2).expression(2 + seed % 3))
    m.loose = pyo.Constraint(expr=pyo.atan(expression) <= 2)
    cost = sp.optimal_power_flow(*study).cost
    for _ in range(2):
        found = sp.optimal_power_flow(*study, model=m)
        true = pyomo_values(m, expression, [[0, 0]], found.variables["u"])
        np.testing.assert_allclose(np.ravel(found.variables["y"]), true, rtol=1e-6, atol=1e-6)
        assert found.cost == pytest.approx(cost, rel=1e-6)
        change_parameters(m)


def plain_model():
    m = pyo.ConcreteModel()
    m.xi = pyo.Param([0, 1], mutable=True, initialize=0.0)
    m.uncertain = pyo.Suffix(datatype=None)
    m.uncertain[m.xi] = "uniform"
    return with_leaves(m, 0.9 + 0.02 * m.xi[1] + 0.01 * m.xi[0] * m.xi[1])


def solve(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("spice.ipopt").solve(m))


@pytest.mark.parametrize("kinks", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_expressions_through_the_plugins(seed, kinks):
    m = plain_model()
    expression = watch(m, Generator(m, f"plain {seed}", kinks=kinks).expression(2 + seed % 3))
    projected = pyo.TransformationFactory("spice.galerkin").create_using(m, degree=2)
    points, weights = np.polynomial.legendre.leggauss(6)
    inputs = 3**0.5 * np.stack(np.meshgrid(points, points), -1).reshape(-1, 2)
    u, weights = 0.9 + (0.02 + 0.01 * inputs[:, 0]) * inputs[:, 1], np.outer(weights, weights) / 4
    for _ in range(2):
        solve(m)
        assert m.y.value == pytest.approx(pyo.value(expression), rel=1e-6, abs=1e-6)
        solve(projected)
        true = pyomo_values(m, expression, inputs, u)
        error = projected.y[0].value - weights.ravel() @ true
        assert abs(error) < (0.5 if kinks else 0.002) * np.ptp(true) + 1e-5
        change_parameters(m)
        for name in ("p", "f", "on", "whole"):  # they stay live in the projection
            if (copy := projected.component(name)) is not None:
                copy.value = m.component(name).value


@pytest.mark.parametrize("seed", SEEDS)
def test_derivatives_equal_differences(seed):
    m = plain_model()
    inner = Generator(m, f"slopes {seed}", kinks=False).expression(3)
    inner = Max(-9, Min(9, If(m.x >= m.u, inner, 0))) * abs(m.u - m.x)
    watch(m, pyo.atan(inner + sum(f(m.x * m.u / 2) for f in UNARY) / 20 + m.x**m.u / m.u))
    m.x, m.u = 1.0123, 0.9045
    compiled = compile_model(m)
    for calls in compiled.functions.groups:
        at, step = compiled.values()[calls.arguments], 1e-6
        shifts = step * np.eye(len(at))[:, :, None]
        slopes, curvatures = (
            np.array([calls.derivative(n, at + h) - calls.derivative(n, at - h) for h in shifts])
            / (2 * step)
            for n in (0, 1)
        )
        # A fractional power of a negative number has no value.
        defined = np.isfinite(slopes[:, 0, 0])
        np.testing.assert_allclose(
            calls.derivative(1, at)[defined], slopes[defined, 0], rtol=1e-4, atol=1e-6
        )
        i, j = np.triu_indices(len(at))
        both = defined[i] & defined[j]
        np.testing.assert_allclose(
            calls.derivative(2, at)[both], curvatures[i, j][both], rtol=1e-4, atol=1e-6
        )


def boolean(m, *, fixed):
    m.b = pyo.BooleanVar(initialize=True)
    m.b.fixed = fixed
    return m.b


def empty(m):
    m.n = pyo.Expression()
    return m.n


AWKWARD = {
    "a Param in a function": lambda m: pyo.exp(m.p * m.x) + m.x**m.p + m.x**m.f + m.p**m.x,
    "a Param as a threshold": lambda m: If(m.x >= m.p, m.p, m.x) + If(m.on, m.x, 2 * m.x),
    "a clip": lambda m: Max(Min(m.x, 1.02), 0.98) + Min(Max(m.x, m.f), 1.02),
    "a dead band": lambda m: Max(abs(m.x - 1) - 0.01, 0) + abs(Max(m.x - 1, -0.01)),
    "kinks in a condition": lambda m: If(Max(abs(m.x - 1), 0.01) >= Min(0.03, m.u), 1, m.x),
    "ties": lambda m: If(m.x >= 1, 1, 0) + If(m.x > 1, 2, 0) + If(m.x**2 >= 1, m.x, 2 * m.x),
    "powers of zero": lambda m: Max(m.x - 1.01, 0) ** 1.5 + Max(m.x - 1.01, 0) ** 1.6,
    "a root at zero": lambda m: pyo.sqrt(m.xi[0] ** 2 + m.xi[1] ** 2),
    "a negative base": lambda m: (m.x - 1.01) ** m.whole,
    "a high jump": lambda m: If(m.u**3 >= 1.01, 300, 0) ** 2 * m.x,
    "a fixed BooleanVar": lambda m: If(pyo.land(boolean(m, fixed=True), m.x >= 1.01), m.x, 0),
    "a count": lambda m: pyo.count_if(m.x >= 1.01, m.x >= 0.99, m.p >= 1) * m.x,
    "a rounded Param": lambda m: If(m.x <= pyo.ceil(m.f), pyo.floor(m.p) * m.x, 0.5),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_expressions(study, name):
    m = grid_model(study)
    check_grid_studies(study, m, watch(m, AWKWARD[name](m)))


def test_a_branch_may_be_undefined_at_the_present_params(study, engine):
    m = grid_model(study)
    watch(m, If(m.on > 0, m.x / m.on, 3 * m.x) + If(m.on > 0, pyo.log(m.on), 2) * m.x)
    m.on = 0
    coefficients = sp.spice(*study, model=m, engine=engine).coefficients("y")
    np.testing.assert_allclose(np.ravel(coefficients), [5, 0.15, 0, 0, 0, 0], atol=1e-7)


def test_samples_pass_a_pole_and_the_expansion_is_doubted(study):
    m = grid_model(study)
    watch(m, 1 / (m.xi[0] + 0.5))
    samples = sp.monte_carlo(*study, [[-1.5, 0], [-0.6, 0], [1.5, 0]], model=m)
    np.testing.assert_allclose(samples["y"][0], [-1, -10, 0.5], rtol=1e-6)
    assert not sp.check_expansion(sp.spice(*study, model=m, engine="newton"), model=m).trusted


def test_an_objective_with_a_param_as_the_power_of_a_negative_number():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=-4), pyo.Param(initialize=2, mutable=True)
    m.goal = pyo.Objective(expr=Max(Min(m.x, 9), -9) ** m.p + 4 * m.x)
    for m.p, best in ((2, -2), (4, -1)):
        solve(m)
        assert m.x.value == pytest.approx(best, abs=1e-6)


REFUSED = {
    "law holds the term ceil.* Use": lambda m: Max(pyo.ceil(m.x), 1),
    "law holds a number that is NaN": lambda m: Max(m.x, np.nan),
    "law holds the Expression n, which is empty": lambda m: pyo.exp(empty(m) * m.x),
    "law is nested too deeply. Give": lambda m: reduce(Max, range(2000), m.x),
    "no finite value in law": lambda m: pyo.exp(m.x / (m.on - 1)),
    "b is discrete. Fix it": lambda m: If(boolean(m, fixed=False), m.x, 0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_solved_is_refused_by_name(message):
    m = plain_model()
    watch(m, REFUSED[message](m))
    with pytest.raises(sp.InputError, match=message):
        solve(m)
