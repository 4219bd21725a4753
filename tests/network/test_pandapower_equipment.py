"""Each table and option of a pandapower network gives pandapower's answer, or a true notice."""

import ast
import copy
import re
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, ContinuousTapControl
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import spice_pyomo as sp
from spice_pyomo.network import columns as c
from spice_pyomo.network import convert

pytestmark = pytest.mark.filterwarnings("ignore")

RANGE = {"min_p_mw": 0, "max_p_mw": 100, "min_q_mvar": -50, "max_q_mvar": 50, "controllable": True}


@pytest.fixture(scope="module")
def template():
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.0, **RANGE)
    pp.create_gen(net, 1, 20, 1.0, **RANGE)
    pp.create_load(net, 1, 60, 20)
    add_line(net, 0, 1)
    return net


@pytest.fixture
def net(template):
    """An external grid at bus 0, and a load and a generator at bus 1."""
    return copy.deepcopy(template)


@pytest.fixture
def priced(net):
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "gen", 50)
    return net


def add_line(net, start, end, **more):
    return pp.create_line_from_parameters(net, start, end, 30, 0.1, 0.4, 10, 9, **more)


def add_bus(net, kilovolts=110, **more):
    return pp.create_bus(net, kilovolts, min_vm_pu=0.9, max_vm_pu=1.1, **more)


def add_feeder(net):
    bus = add_bus(net, 20)
    pp.create_load(net, bus, 10, 6)
    pp.create_transformer_from_parameters(
        net, 1, bus, 25, 110, 20, 0.3, 12, 200, 3, tap_side="hv", tap_neutral=0, tap_pos=0,
        tap_min=-9, tap_max=9, tap_step_percent=1.5, tap_changer_type="Ratio",
    )  # fmt: skip
    return bus


def add_curve(net, table="gen"):
    points = {"p_mw": [0.0, 40, 100], "q_min_mvar": [-9.0, -1, -1], "q_max_mvar": [9.0, 1, 1]}
    net["q_capability_curve_table"] = pd.DataFrame(dict(id_q_capability_curve=0, **points))
    net[table]["id_q_capability_characteristic"] = pd.array([0], "Int64")
    net[table]["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)


def add_dc_link(net):
    far = add_bus(net)
    add_line(net, 1, far)
    start, end = pp.create_bus_dc(net, 110), pp.create_bus_dc(net, 110)
    pp.create_line_dc_from_parameters(net, start, end, 10, 0.1, 1)
    modes = {"control_mode_ac": "q_mvar", "control_value_ac": 2}
    pp.create_vsc(net, 0, start, 0.1, 5, 0.15, control_mode_dc="vm_pu", control_value_dc=1, **modes)
    pp.create_vsc(net, far, end, 0.1, 5, 0.15, control_mode_dc="p_mw", control_value_dc=5, **modes)


def read(net):
    with warnings.catch_warnings(action="ignore"):
        return sp.read_case(net)


def notice(net):
    (only,) = convert(net).notices
    return only


def numbers(text, unit):
    return [float(value) for value in re.findall(rf"([\d.]+) {unit}\b", text)]


def runpp(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, lightsim2grid=False, **options)
    return net


def runopp(net, **options):
    net = copy.deepcopy(net)
    pp.runopp(net, numba=False, **options)
    return net


def flow_as_in_runpp(net, theirs, **options):
    network = read(net)
    flow = sp.power_flow(network, engine="newton", **options)
    buses = network.elements("bus").join(flow.buses).set_index("index")
    np.testing.assert_allclose(buses["vm_pu"], theirs.res_bus["vm_pu"], atol=1e-8)
    np.testing.assert_allclose(buses["va_deg"], theirs.res_bus["va_degree"], atol=1e-6)
    return flow


def test_what_is_off_or_has_no_effect_gets_no_notice(priced):
    net, dead = priced, add_bus(priced, in_service=False)
    add_dc_link(net)
    net.vsc["in_service"] = False
    add_bus(net)  # cut off, but empty
    pp.create_load(net, dead, 5, const_z_p_percent=50, **RANGE)
    pp.create_load(net, 1, 5, const_z_p_percent=50, in_service=False, **RANGE)
    pp.create_svc(net, dead, 1, -10, 1.0, 140)
    pp.create_ssc(net, 1, 0, 5, in_service=False)
    pp.create_dcline(net, 0, 1, 5, 1, 0, 1, 1, in_service=False)
    off = pp.create_gen(net, 1, 5, in_service=False, slack_weight=2)
    pp.create_poly_cost(net, off, "gen", 1, cp0_eur=9)
    pp.create_poly_cost(net, 0, "load", 1)
    ConstControl(net, "load", "p_mw", 0)
    pp.set_user_pf_options(net, tolerance_mva=1e-9, init="flat", enforce_q_lims=False)
    assert convert(net).notices == []


def test_what_no_slack_reaches_is_named_with_its_power(net):
    bus = add_bus(net)
    pp.create_load(net, bus, 50, 10, scaling=0.5)
    pp.create_sgen(net, bus, 3)
    pp.create_gen(net, bus, 4)
    assert re.search("bus 2, .* 25 MW and 5 MVAr of load, and 7 MW and 0 MVAr of gen", notice(net))
    flow_as_in_runpp(net, runpp(net))


def test_a_dc_grid_is_left_out_and_named_with_its_power(net):
    add_dc_link(net)
    text, theirs = notice(net), runpp(net).res_vsc.abs().sum()
    assert "vsc (index 0, 1:" in text
    assert numbers(text, "MW") == pytest.approx([theirs["p_mw"]], rel=1e-3)
    assert numbers(text, "MVAr") == pytest.approx([4], rel=1e-3)
    without = copy.deepcopy(net)
    for name in ("vsc", "line_dc", "bus_dc"):
        without[name] = without[name].iloc[:0]
    flow_as_in_runpp(net, runpp(without))


def test_a_compensator_is_named_with_its_power(net):
    pp.create_ssc(net, add_feeder(net), 0, 1, set_vm_pu=1.0)
    size = abs(runpp(net).res_ssc.at[0, "q_mvar"])
    assert numbers(notice(net), "MVAr") == pytest.approx([size], rel=1e-3)


def test_a_device_is_named_with_its_set_point_where_runpp_fails(net):
    add_dc_link(net)
    net.load["scaling"] = 100
    assert "vsc (index 0, 1: 5 MW and 4 MVAr)" in notice(net)


def test_a_capability_curve_gives_the_reactive_limits(net):
    add_curve(net)
    theirs = runpp(net, enforce_q_lims=True)
    flow = flow_as_in_runpp(net, theirs, enforce_q_limits=True)
    assert flow.generators.at[2, "qg_mvar"] == pytest.approx(5)
    assert numbers(notice(net), "MVAr") == [4]
    net.gen[["min_p_mw", "max_p_mw"]] = 20.0
    assert convert(net).notices == []
    saturated = sp.power_flow(read(net), engine="newton", saturate=True)
    assert saturated.buses.at[1, "vm_pu"] == pytest.approx(theirs.res_bus.at[1, "vm_pu"])


def test_a_missing_curve_and_a_missing_bus_are_refused(net):
    add_curve(net)
    net.gen["id_q_capability_characteristic"] = 7
    with pytest.raises(sp.InputError, match="gen 0 has the id_q_capability_characteristic 7"):
        sp.read_case(net)
    net.load["bus"] = 9
    with pytest.raises(sp.InputError, match="load 0: bus is no index"):
        sp.read_case(net)


def test_options_that_shape_the_grid_are_followed(net):
    bus = add_feeder(net)
    net.trafo["shift_degree"], net.line["temperature_degree_celsius"] = 30.0, 80.0
    net.gen["max_p_mw"] = 15.0
    pp.create_switch(net, 0, add_line(net, 0, 1, temperature_degree_celsius=20), "l", closed=False)
    pp.create_sgen(net, bus, 8, 4, max_p_mw=5, scaling=0.5)
    pp.create_switch(net, bus, add_bus(net, 20), "b", z_ohm=0.5)
    pp.create_load(net, bus + 1, 2, const_z_p_percent=100)
    pp.set_user_pf_options(
        net, trafo_model="pi", calculate_voltage_angles=False, consider_line_temperature=True,
        enforce_p_lims=True, neglect_open_switch_branches=True, switch_rx_ratio=0.5,
        voltage_depend_loads=False,
    )  # fmt: skip
    flow_as_in_runpp(net, runpp(net))
    assert convert(net).notices == []


def test_a_stored_enforce_q_lims_is_named_and_its_remedy_gives_runpps_answer(net):
    pp.create_sgen(net, 1, 20, 12, max_q_mvar=20)
    add_curve(net, "sgen")
    assert "sgen 0, 0 MW and 7 MVAr beyond" in notice(net)
    net.gen["max_q_mvar"] = 2.0
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert "enforce_q_limits=True" in notice(net)
    flow_as_in_runpp(net, runpp(net), enforce_q_limits=True)


def test_a_controller_is_named_with_its_effect(net):
    bus = add_feeder(net)
    ContinuousTapControl(net, 0, 1.02, tol=1e-4)
    rise = (runpp(net, run_control=True).res_bus - runpp(net).res_bus).at[bus, "vm_pu"]
    assert numbers(notice(net), "p.u") == pytest.approx([rise], rel=1e-3)
    net.trafo["in_service"] = net.load.loc[1, "in_service"] = False
    assert convert(net).notices == []


def test_voltage_dependent_and_controllable_demand_are_named_with_their_power(net):
    pp.create_load(net, 1, 10, 4, const_z_p_percent=30, const_i_q_percent=50, scaling=2)
    pp.create_storage(net, 1, 3, 10, **RANGE)
    dependent, held = convert(net).notices
    assert "treats 6.45 MW and 3 MVAr otherwise" in dependent  # 15% of 83 MW, and 25% of 28 MVAr
    assert "storage 0 at 3 MW and 0 MVAr" in held and "100 MW and 100 MVAr" in held


def test_asymmetric_generation_is_no_part_of_the_load(net):
    pp.create_asymmetric_sgen(net, 1, 1, 2, 3, 1, scaling=2)
    pp.create_asymmetric_load(net, 1, 1, 1, 2)
    flow_as_in_runpp(net, runpp(net))
    network = read(net)
    assert network.fixed_injection.tolist() == [[1, 12, 2]] and network.bus[1, c.PD] == 64


def test_the_factors_named_for_slack_weight_give_its_shares(net):
    net.gen["slack_weight"] = 3.0
    factors = ast.literal_eval(re.search("participation=({.*})", notice(net))[1])
    before, after = runpp(net, distributed_slack=True), copy.deepcopy(net)
    after.load["p_mw"] += 8
    after = runpp(after, distributed_slack=True)
    moved = [(after[key] - before[key]).at[0, "p_mw"] for key in ("res_ext_grid", "res_gen")]
    assert factors == pytest.approx(dict(zip((1, 2), moved / np.sum(moved), strict=True)))


def test_external_grids_on_one_bus_divide_its_power_by_weight(net):
    pp.create_ext_grid(net, 0, 1.0, slack_weight=3, **RANGE)
    theirs = runpp(net)
    units = flow_as_in_runpp(net, theirs).generators.loc[[1, 2], ["pg_mw", "qg_mvar"]]
    np.testing.assert_allclose(units, theirs.res_ext_grid, atol=1e-6)


def test_a_switch_keeps_its_name_beside_one_to_a_dead_bus(net):
    for name, live in (("dead", False), ("live", True)):
        pp.create_switch(net, 1, add_bus(net, in_service=live), "b", z_ohm=0.5, name=name, in_ka=1)
    assert read(net).elements("branch").iloc[-1].tolist() == ["switch", 1, "live"]
    assert "in_ka of switch 1," in notice(net)


def test_an_impedance_has_its_rating(priced):
    priced.line["in_service"] = False
    pp.create_impedance(priced, 0, 1, 0.002, 0.01, sn_mva=25)
    assert convert(priced).notices == []
    optimum = sp.optimal_power_flow(read(priced))
    assert optimum.cost == pytest.approx(runopp(priced).res_cost, rel=1e-5)


def test_a_rating_that_runopp_lacks_is_named_and_can_be_lifted(priced):
    priced.line["max_i_ka"] = 0.2
    theirs = runopp(priced).res_cost
    assert numbers(notice(priced), "MVA") == [38.11]
    priced.line["max_loading_percent"] = np.inf
    assert convert(priced).notices == []
    assert sp.optimal_power_flow(read(priced)).cost == pytest.approx(theirs, rel=1e-5)


def test_a_fixed_unit_at_the_slack_stays_fixed(priced):
    pp.create_gen(priced, 0, 10, 1.0, **RANGE | {"controllable": False})
    pp.create_poly_cost(priced, 1, "gen", 1)
    theirs = runopp(priced).res_cost
    assert any("choose the voltage of gen 1" in text for text in convert(priced).notices)
    priced.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 1.0
    assert not any("choose the voltage" in text for text in convert(priced).notices)
    optimum = sp.optimal_power_flow(read(priced))
    assert optimum.generators.at[3, "pg_mw"] == pytest.approx(10)
    assert optimum.cost == pytest.approx(theirs, rel=1e-5)


def test_a_unit_that_only_draws_power_has_a_free_power_factor(priced):
    pp.create_sgen(priced, add_feeder(priced), 0, **RANGE | {"min_p_mw": -9, "max_p_mw": 0})
    priced.sgen["min_q_mvar"] = 0.0
    pp.create_poly_cost(priced, 0, "sgen", 30, cq2_eur_per_mvar2=1)
    optimum = sp.optimal_power_flow(read(priced))
    assert optimum.cost == pytest.approx(runopp(priced).res_cost, rel=1e-5)


def test_piecewise_linear_costs_give_runopps_optimum_or_a_notice(net):
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 30, 10], [30, 100, 70]])
    pp.create_poly_cost(net, 0, "gen", 50, cp0_eur=7)
    cost = sp.optimal_power_flow(read(net)).cost
    assert cost - 7 == pytest.approx(runopp(net).res_cost, rel=1e-5)
    assert "cp0_eur (7 in all)" in notice(net)
    net.pwl_cost.at[0, "points"] = [[0, 30, 10], [40, 100, 70]]
    assert "refuse those of ext_grid 0" in notice(net) and read(net).gencost is None


def test_what_only_runopp_pins_or_ignores_is_named(priced):
    net = priced
    pp.create_ext_grid(net, add_feeder(net), 1.0, **RANGE)
    pp.create_gen(net, 1, 10, 1.0, scaling=0.5, **RANGE | {"controllable": False})
    pp.create_switch(net, 1, pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.1), "b")
    pp.create_switch(net, 0, add_line(net, 0, 1), "l", closed=False)
    pp.create_asymmetric_load(net, 1, 1, 1, 2)
    text = " ".join(convert(net).notices)
    for part in ("slack buses 0, 2", "differ here by 5 MW", "limits at bus 1", "added bus", "4 MW"):
        assert part in text


def test_a_dc_line_to_a_bus_that_no_slack_reaches_is_named(priced):
    pp.create_dcline(priced, 1, add_bus(priced), 7, 1, 0, 1, 1)
    assert "leaves out dcline 0 (7 MW)" in notice(priced)
