"""The imbalance follows the demand that an edited model has."""

import numpy as np
import pyomo.environ as pyo
import pytest

import spice_pyomo as sp
from spice_pyomo.formulations.components import EQUATIONS

NETWORK = sp.read_case("case14_ieee")
XI = [[-1.5], [0.3], [2.0]]


def farm(size):
    plant = {"bus": 9, "forecast_mw": 20 * size, "std_mw": 4 * size, "distribution": "normal"}
    return sp.read_uncertainty(NETWORK, {"wind": plant})


def in_the_expression(m):
    m.pd[9] = m.pd[9].expr + 0.5 * (0.2 + 0.04 * m.xi[0])


def through_variables(m):
    m.wind, m.spilt = pyo.Var(initialize=0.2), pyo.Var(initialize=0.1)
    m.spilling = pyo.Constraint(expr=m.wind / 2 == m.spilt)
    m.blowing = pyo.Constraint(expr=m.wind == 0.2 + 0.04 * m.xi[0])
    m.pd[9] = m.pd[9].expr + m.spilt


def through_an_equation_with_zero(m):
    m.net = pyo.Var(initialize=0.1)
    m.netting = pyo.Constraint(expr=2 * m.net - 2 * m.pd[9].expr - 0.2 - 0.04 * m.xi[0] == 0)
    m.pd[9] = m.net


def in_the_parameters(m):
    m.p_load[9] += 0.1
    m.p_slope[9, 0] *= 0.5


def written_anew(m):
    m.pd[9] = 0.295 - (0.1 + 0.02 * m.xi[0])


def with_the_imbalance_by_hand(m):
    in_the_expression(m)
    m.imbalance_slope[0, 0] *= 0.5


EDITS = in_the_expression, through_variables, in_the_parameters, written_anew


def answer(samples):
    """What the unit that is not the slack does about the errors."""
    return np.diff(samples.pg_mw[2])


@pytest.mark.parametrize(
    "edit", [*EDITS, through_an_equation_with_zero, with_the_imbalance_by_hand]
)
def test_half_a_farm_curtailed_is_answered_as_a_farm_of_half_the_size(edit, engine):
    m = sp.power_flow_model(NETWORK, farm(1))
    edit(m)
    right = -0.5 * 2 * np.diff(np.ravel(XI))  # half of the 2 MW per unit of input
    assert answer(sp.monte_carlo(NETWORK, farm(1), XI, model=m)) == pytest.approx(right)
    expansion = sp.spice(NETWORK, farm(1), model=m, engine=engine)
    assert answer(expansion.evaluate(XI)) == pytest.approx(right)


@pytest.mark.parametrize("options", [{}, {"saturate": True}, {"method": "direct"}], ids=str)
def test_its_dispatch_costs_what_the_smaller_farms_does(options):
    m = sp.power_flow_model(NETWORK, farm(1))
    in_the_expression(m)
    edited = sp.chance_constrained_opf(NETWORK, farm(1), model=m, engine="newton", **options)
    smaller = sp.chance_constrained_opf(NETWORK, farm(0.5), engine="newton", **options)
    assert edited.expected_cost == pytest.approx(smaller.expected_cost, abs=0.01)
    np.testing.assert_allclose(edited.validate(500).any_rate, smaller.validate(500).any_rate)


def test_a_cap_is_answered_only_below_it():
    m = sp.power_flow_model(NETWORK, farm(1))
    over = 0.04 * m.xi[0] - 0.02
    m.pd[9] = m.pd[9].expr + (over + abs(over)) / 2
    output = 4 * np.minimum(np.ravel(XI), 0.5)
    assert answer(sp.monte_carlo(NETWORK, farm(1), XI, model=m)) == pytest.approx(
        -np.diff(output) / 2
    )


def in_parts(m, load, square):
    m.pd[9] = 0.3 * load + 0.7 * load * square


def through_a_variable(m, load, square):
    m.drawn = pyo.Var(initialize=0.1)
    m.drawing = pyo.Constraint(expr=m.drawn == load * square)
    m.pd[9] = m.drawn


def moved_in_part(m, load, square):
    m.pd[9] = 0.5 * load
    m.pd[10] = m.pd[10].expr + 0.5 * load * square


@pytest.mark.parametrize("edit", [in_parts, through_a_variable, moved_in_part])
def test_a_load_that_depends_on_voltage_counts_once(edit):
    m = sp.power_flow_model(NETWORK, farm(1))
    edit(m, m.pd[9].expr, m.vr[9] ** 2 + m.vi[9] ** 2)
    plain = sp.monte_carlo(NETWORK, farm(1), XI)
    assert answer(sp.monte_carlo(NETWORK, farm(1), XI, model=m)) == pytest.approx(answer(plain))


def an_input_times_the_state(m):
    m.pd[9] = m.pd[9].expr + 0.02 * m.xi[0] * m.vr[9]


def halved_with_the_state(m):
    m.pd[9] = 0.5 * m.pd[9].expr * (m.vr[9] ** 2 + m.vi[9] ** 2)


def implicit(m):
    m.drawn = pyo.Var(initialize=0.1)
    m.drawing = pyo.Constraint(expr=m.drawn * m.vr[9] == m.pd[9].expr)
    m.pd[9] = m.drawn


def coupled(m):
    m.parts = pyo.Var(range(3), initialize=0)
    m.coupling = pyo.ConstraintList()
    m.coupling.add(m.parts[1] + m.parts[2] == 0.02 * m.xi[0])
    m.coupling.add(m.parts[1] == m.parts[2])
    m.coupling.add(m.parts[0] == m.parts[1])
    m.pd[9] = m.pd[9].expr + m.parts[0]


@pytest.mark.parametrize(
    "edit", [an_input_times_the_state, halved_with_the_state, implicit, coupled]
)
def test_a_demand_that_cannot_be_followed_gets_a_warning_and_counts_as_built(edit):
    m = sp.power_flow_model(NETWORK, farm(1))
    edit(m)
    with pytest.warns(sp.SpiceWarning, match="At bus 9, a term of pd depends on both"):
        edited = sp.monte_carlo(NETWORK, farm(1), XI, model=m)
    assert answer(edited) == pytest.approx(answer(sp.monte_carlo(NETWORK, farm(1), XI)))


def test_no_equation_of_the_grid_is_taken_for_a_users():
    m = sp.power_flow_model(NETWORK, farm(1), branches=[1])
    assert {equation.name for equation in m.component_objects(pyo.Constraint)} == set(EQUATIONS)
