"""Several states in one model, and injections with variables of their own."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from truth import changed, polar_flow

import spice_pyomo as sp
from spice_pyomo.formulations import OperatingPoint, add_power_flow

NETWORK = sp.read_case("case14_ieee")


def test_a_second_state_shares_the_first_ones_set_points():
    m, after = sp.power_flow_model(NETWORK), changed(NETWORK, "branch", 3, 10, 0)
    m.outage = pyo.Block()
    point = OperatingPoint(after.grid, None)
    add_power_flow(m.outage, point, np.ones(14, complex), distributed_slack=False, shared=m)
    m.p_set[2] = 0.5
    pyo.assert_optimal_termination(pyo.SolverFactory("spice.ipopt").solve(m))
    moved = changed(NETWORK, "gen", 1, 1, 50)
    without = dataclasses.replace(moved, branch=np.delete(moved.branch, 3, axis=0))
    for block, network in ((m, moved), (m.outage, without)):
        voltages = [complex(block.vr[b].value, block.vi[b].value) for b in block.buses]
        np.testing.assert_allclose(voltages, polar_flow(network), atol=1e-7)


def farms(size):
    own = {"power_factor": 0.9, "distribution": "normal"}
    north = {"name": "North", "bus": 9, "forecast_mw": 20 * size, "std_mw": 4 * size} | own
    south = {"name": "South", "bus": 9, "forecast_mw": 10, "std_mw": 1} | own
    return sp.read_uncertainty(
        NETWORK, {"wind": [north, south], "correlation": {"coefficient": 0.5}}
    )


@pytest.mark.parametrize("options", [{}, {"saturate": True}, {"method": "direct"}], ids=str)
def test_half_of_a_plants_output_is_a_plant_of_half_the_size(options):
    m = sp.power_flow_model(NETWORK, farms(1))
    m.injected.share["wind North"] = 0.5
    halved = sp.chance_constrained_opf(NETWORK, farms(1), model=m, engine="newton", **options)
    smaller = sp.chance_constrained_opf(NETWORK, farms(0.5), engine="newton", **options)
    assert halved.expected_cost == pytest.approx(smaller.expected_cost, abs=0.01)
    ours, theirs = (
        r.validate(300).limits.set_index(["quantity", "element", "side"]) for r in (halved, smaller)
    )
    np.testing.assert_allclose(ours["std"], theirs["std"][ours.index], atol=2e-3)


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_the_units_do_not_make_way_for_a_forecast_that_is_withheld(share):
    network = sp.read_case("case14_ieee")
    whole, smaller = (
        sp.read_uncertainty(network, {"wind": {"bus": 9, "forecast_mw": 40 * k, "std_mw": 4 * k}})
        for k in (1, share + 1e-9)
    )
    m = sp.power_flow_model(network, whole)
    m.injected.share.fix(share)
    found, right = sp.monte_carlo(network, whole, 20, model=m), sp.monte_carlo(network, smaller, 20)
    np.testing.assert_allclose(found.pg_mw, right.pg_mw, atol=1e-5)


def test_an_injections_expression_can_be_read_and_replaced():
    m = sp.power_flow_model(NETWORK, farms(1))
    m.injected.p["wind South"] = 0.1
    m.output = pyo.Var()
    m.watching = pyo.Constraint(expr=m.output == 100 * m.injected.p["wind North"])
    flows = sp.monte_carlo(NETWORK, farms(1), farms(1).inputs_from([[0, 0], [6, -2]]), model=m)
    assert flows["output"][0].tolist() == pytest.approx([20, 26])
    assert np.diff(flows.pg_mw[2]) == pytest.approx(-3)


@pytest.mark.filterwarnings("ignore:.*DC line")
def test_a_networks_own_injections_are_listed_by_bus():
    line = [[1, 4, 1, 10, 9, 0, 2, 1, 1, 0, 20, 0, 0, 0, 0, 1, 0]]
    network = dataclasses.replace(NETWORK, dcline=line, forecast=[[5, 7, 1]])
    m = sp.power_flow_model(network)
    injected = {name: 100 * pyo.value(p) for name, p in m.injected.p.items()}
    right = {"fixed generation at bus 5": 7, "DC lines at bus 1": -10, "DC lines at bus 4": 9}
    assert injected == pytest.approx(right)
    m.injected.share.fix(0)
    np.testing.assert_allclose(
        sp.power_flow(network, model=m).buses["vm_pu"], abs(polar_flow(NETWORK)), atol=1e-8
    )
