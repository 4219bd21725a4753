"""A `model=` that does not fit its network and uncertainty is refused by name."""

import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from truth import changed, polar_flow, rebased

import spice_pyomo as sp
from models.voltage_droop import with_droop

ROUTES = {
    "spice": lambda n, u, m: sp.spice(n, u, model=m, engine="newton"),
    "mc": lambda n, u, m: sp.monte_carlo(n, u, 5, model=m),
    "limits": lambda n, u, m: sp.monte_carlo(n, u, 5, model=m, enforce_q_limits=True),
    "opf": lambda n, u, m: sp.optimal_power_flow(n, u, model=m),
    "ccopf": lambda n, u, m: sp.chance_constrained_opf(n, u, model=m, engine="newton"),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda n, u: (changed(n, "branch", 0, 10, 0), u), "currents of `model` at buses 1, 2 "),
        (lambda n, u: (changed(n, "bus", 8, 5, 0), u), "currents of `model` at bus 9 "),
        (lambda n, u: (changed(n, "bus", 8, 2, 50), u), "other demand"),
        (lambda n, u: (changed(n, "bus", 0, 8, 15), u), "other angles at the slack"),
        (lambda n, u: (rebased(n, 10), u), "another baseMVA"),
        (lambda n, u: (n, sp.load_areas(n, 3, 0.01)), "other uncertain demand"),
        (lambda n, u: (n, sp.load_areas(n, 3, 0.05, "normal")), "another distribution"),
        (lambda n, u: (n, replace(u, participation="capacity")), "other participation"),
    ],
)
def test_a_model_of_something_else(small_study, route, other, message):
    with pytest.raises(sp.InputError, match=message):
        ROUTES[route](*other(*small_study), sp.power_flow_model(*small_study))


def mark_a_parameter(m):
    m.uncertain[m.p_load[4]] = "normal"


def add_losses(m):
    m.losses_mw = pyo.Var()
    m.law = pyo.Constraint(expr=m.losses_mw == m.pg[1])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.xi[0].fix(1), r"xi\[0\] is fixed at 1"),
        (lambda m: m.xi[1].unfix(), r"xi\[1\] is free"),
        (mark_a_parameter, r"p_load\[4\] is marked as uncertain"),
        (add_losses, "losses_mw has the name of a quantity"),
    ],
)
def test_an_edit_that_would_be_ignored(small_study, route, edit, message):
    model = sp.power_flow_model(*small_study)
    edit(model)
    with pytest.raises(sp.InputError, match=message):
        ROUTES[route](*small_study, model)


def test_a_power_flow_takes_the_inputs_that_the_model_holds(small_study, engine):
    model = sp.power_flow_model(*small_study)
    model.xi[0].fix(1)
    vm = sp.power_flow(small_study[0], model=model, engine=engine).buses["vm_pu"]
    np.testing.assert_allclose(
        vm, sp.monte_carlo(*small_study, [[1, 0, 0]]).vm_pu.loc[0], atol=1e-8
    )


@pytest.mark.parametrize("route", ROUTES)
def test_a_fixed_variable_at_an_end_of_a_range_is_refused_with_the_remedy(small_study, route):
    m = sp.power_flow_model(*small_study)
    m.most = pyo.Var()
    m.most.fix(3)
    m.band = pyo.Constraint(expr=(0, m.pg[1], m.most))
    with pytest.raises(sp.InputError, match=r"band has a variable .* two one-sided"):
        ROUTES[route](*small_study, m)


def test_edited_numbers_count(small_study):
    network, model = small_study[0], sp.power_flow_model(*small_study)
    model.p_load[9], model.v_set[2] = 0.5, 1.02
    other = changed(changed(network, "bus", 8, 2, 50), "gen", 1, 5, 1.02)
    for either in (network, other):
        vm = sp.power_flow(either, model=model).buses["vm_pu"]
        np.testing.assert_allclose(vm, abs(polar_flow(other)), atol=1e-8)


def test_what_the_model_overrides_or_cannot_change_is_said(small_study):
    network, model = small_study[0], sp.power_flow_model(*small_study)
    with pytest.warns(sp.SpiceWarning, match="other set-points"):
        sp.power_flow(sp.optimal_power_flow(network).network, model=model)
    model.pg[1].setub(1)
    with pytest.warns(sp.SpiceWarning, match="bounds on pg"):
        sp.optimal_power_flow(network, model=model)
    model.pg[1].setub(None)
    left, right = model.real_current[4].expr.args
    model.real_current[4].set_value(left == right + 0.1 * model.vr[5])
    with pytest.warns(sp.SpiceWarning, match="at bus 4 .* ignore this edit"):
        sp.power_flow(network, model=model)


def test_reactive_limits_do_not_skip_an_edited_voltage_law(small_study):
    model = with_droop(*small_study)
    model.del_component(model.regulates)
    for study in (sp.spice, sp.monte_carlo):
        with pytest.raises(sp.InputError, match=r"replaced voltage_control\[2\]"):
            study(*small_study, model=model, enforce_q_limits=True)


def test_the_models_forecast_stays_with_its_dispatch(small_study):
    network = small_study[0]
    wind = sp.read_uncertainty(network, {"wind": [{"bus": 4, "forecast_mw": 30, "std_mw": 3}]})
    solution = sp.optimal_power_flow(network, model=sp.power_flow_model(network, wind))
    np.testing.assert_allclose(solution.network.forecast, [[4, 30, 0]])


def test_models_and_results_pickle():
    network = sp.read_case("case30_ieee")
    uncertainty = sp.load_areas(network, 2, 0.01)
    model = pickle.loads(pickle.dumps(sp.power_flow_model(network, uncertainty)))
    vm = sp.power_flow(network, model=model).buses["vm_pu"]
    np.testing.assert_allclose(vm, abs(polar_flow(network)), atol=1e-8)
    result = sp.chance_constrained_opf(
        network, uncertainty, model=with_droop(network, uncertainty), engine="newton"
    )
    again = pickle.loads(pickle.dumps(result))
    assert again.validate(500).limits.equals(result.validate(500).limits)
