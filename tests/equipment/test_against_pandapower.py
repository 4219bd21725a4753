"""The equipment of pandapower networks, away from their stored point, against `runpp`."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest
from pandapower.control import DiscreteShuntController, DiscreteTapControl

import spice_pyomo as sp
from benchmarks.equipment import GRIDS, errors

pytestmark = pytest.mark.filterwarnings("ignore")


def runpp(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, lightsim2grid=False, **options)
    return net


def with_dc_lines():
    """One runs backward, and one ends beside a generator."""
    net = examples.case9()
    pp.create_dcline(net, 3, 6, 30, 2, 0.5, 1.01, 0.99)
    pp.create_dcline(net, 8, 1, -15, 1, 0.2, 0.98, net.gen.at[0, "vm_pu"])
    return net


def with_two_slacks():
    net = examples.create_cigre_network_mv()
    net.switch["closed"] = True
    pp.create_ext_grid(net, 12, 1.0, va_degree=-34)
    return net


def with_off_nominal_windings():
    net = examples.example_multivoltage()
    net.trafo["vn_lv_kv"] *= 1.04
    net.trafo3w["vn_mv_kv"] *= 0.97
    net.xward["in_service"] = net.ward["in_service"] = False
    return net


MORE = {"DC": with_dc_lines, "slacks": with_two_slacks, "windings": with_off_nominal_windings}


@pytest.mark.parametrize("name", GRIDS | MORE)
def test_monte_carlo_has_runpps_voltages_and_loadings(name):
    volts, points = errors((GRIDS | MORE)[name](), 3)
    assert volts < 1e-6 and points < 1e-3


def test_several_slacks_keep_their_angles_under_saturation():
    volts, points = errors(with_two_slacks(), 3, saturate=True)
    assert volts < 1e-7 and points < 1e-4


def test_several_slacks_take_only_their_share_under_saturation(engine):
    net = with_two_slacks()
    pp.create_gen(net, 8, 2.0, 0.99, min_p_mw=0, max_p_mw=2.3)
    network = sp.read_case(net)
    uncertainty = sp.load_areas(network, 1, 0.03, participation={1: 1, 2: 1, 3: 2})
    found = sp.monte_carlo(network, uncertainty, [[-0.2], [0], [1.5]], saturate=True)
    change = (found.pg_mw - found.pg_mw.loc[1]).to_numpy()
    assert change[0, :2].sum() == pytest.approx(change[0, 2]) and change[2, 2] == pytest.approx(0.3)
    net.load["scaling"], net.gen["p_mw"] = 1.045, 2.3
    np.testing.assert_allclose(
        found.pg_mw.loc[2, [1, 2]], runpp(net).res_ext_grid["p_mw"], atol=1e-5
    )
    expanded = sp.spice(network, uncertainty, saturate=True, engine=engine).evaluate(found.inputs)
    np.testing.assert_allclose(expanded.pg_mw, found.pg_mw, atol=2e-3)


@pytest.mark.parametrize("saturate", [False, True])
def test_a_lost_slack_lets_go_of_its_angle(saturate):
    net = with_two_slacks()
    network = sp.read_case(net)
    options = {"uq": "mc", "samples": 2, "workers": 1, "saturate": saturate}
    table = sp.sweep(network, sp.load_areas(network, 1, 0), generators=[2], **options)
    net.ext_grid.loc[1, "in_service"] = False
    assert table["min_vm_pu"].iloc[1] == pytest.approx(runpp(net).res_bus["vm_pu"].min())


def test_cigres_overload_risk_is_that_of_its_currents():
    net = examples.create_cigre_network_mv()
    network = sp.read_case(net)
    risk = sp.assess_risk(network, sp.load_areas(network, 1, 0.05), engine="newton").table
    lines = network.elements("branch").query("table == 'line'").index
    worst = risk[risk["quantity"].str.startswith("i_") & risk["element"].isin(lines)].iloc[0]
    net.load["scaling"] = 1 + 0.05 * 3**0.5 * (1 - 2 * worst["probability"])  # that quantile
    assert runpp(net).res_line["loading_percent"].max() == pytest.approx(100, abs=0.15)


@pytest.mark.parametrize("make", [examples.case30, with_dc_lines])
def test_the_optimum_passes_runpp_at_its_limit(make):
    net = make()
    net.line["max_loading_percent"] = 100.0 if make is examples.case30 else 42.0
    network = sp.read_case(net)
    optimum = sp.optimal_power_flow(network)
    units = network.elements("generator").join(optimum.generators)
    for unit in units.itertuples():
        vm = optimum.buses.at[unit.bus, "vm_pu"]
        if unit.table == "gen":
            net.gen.loc[unit.index, ["p_mw", "vm_pu"]] = unit.pg_mw, vm
    net.ext_grid["vm_pu"] = optimum.buses["vm_pu"][net.ext_grid["bus"]].to_numpy()
    for end in ("from", "to"):
        net.dcline[f"vm_{end}_pu"] = optimum.buses["vm_pu"][net.dcline[f"{end}_bus"]].to_numpy()
    loading = runpp(net).res_line["loading_percent"] / net.line["max_loading_percent"]
    assert loading.max() == pytest.approx(1, abs=1e-6)


@pytest.fixture
def generating():
    net = examples.case9()
    pp.create_sgen(net, 4, 40, 6, name="North")
    pp.create_storage(net, 4, 5, 20)
    return net


@pytest.mark.parametrize(
    ("plant", "mw", "mvar", "warning"),
    [
        ({"bus": 4, "forecast_mw": 10}, 50, 6, "adds to the 35 MW that sgen 0, storage 0"),
        ({"bus": 4, "forecast_mw": 35}, 40, 6, "stands for the 35 MW"),
        ({"bus": 4, "forecast_mw": 35, "replaces": False}, 75, 6, ""),
        ({"replaces": "sgen 0"}, 40, 6, ""),
        ({"replaces": "north", "forecast_mw": 10}, 10, 6, ""),
        ({"replaces": [1], "power_factor": 0.8}, 40, 30, ""),
    ],
)
def test_a_plant_adds_to_fixed_generation_or_names_it(generating, plant, mw, mvar, warning):
    network = sp.read_case(generating)
    with warnings.catch_warnings(record=True, action="always") as caught:
        uncertainty = sp.read_uncertainty(network, {"wind": plant | {"std_mw": 2}})
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)
    generating.sgen[["p_mw", "q_mvar"]] = mw + 2.0, mvar + 1.5 * ("power_factor" in plant)
    slack_only, true = replace(uncertainty, participation={1: 1}), runpp(generating).res_bus
    found = sp.monte_carlo(network, slack_only, [[1.0]])
    np.testing.assert_allclose(found.vm_pu.loc[0], true["vm_pu"], atol=1e-7)
    dispatch = sp.optimal_power_flow(network, uncertainty).network
    again = (sp.power_flow_model(each, uncertainty).p_load[4].value for each in (network, dispatch))
    assert next(again) == pytest.approx(next(again))


def test_a_named_plant_is_one_injection_that_can_be_curtailed(generating, tmp_path):
    network = sp.read_case(generating)
    uncertainty = sp.read_uncertainty(network, {"solar": {"replaces": "sgen 0", "std_mw": 2}})
    sp.spice(network, uncertainty, engine="newton").save(tmp_path / "a.npz")
    m = sp.power_flow_model(network, sp.load_expansion(tmp_path / "a.npz").uncertainty)
    m.injected.share["solar 4"].fix(0)
    generating.sgen["p_mw"] = 0.0
    flow = sp.power_flow(network, model=m)
    np.testing.assert_allclose(flow.buses["vm_pu"], runpp(generating).res_bus["vm_pu"], atol=1e-7)


@pytest.mark.parametrize(
    ("plants", "cause"),
    [
        ([{"replaces": "sgen 7"}], "Choose from sgen 0, storage 0"),
        ([{"replaces": "sgen 0", "bus": 5}], "at buses 4, 5"),
        ([{"replaces": "sgen 0"}, {"replaces": "North", "name": "b"}], "sgen 0 is replaced twice"),
        ([{"replaces": False}], "needs bus and forecast_mw"),
    ],
)
def test_a_plant_that_names_the_wrong_thing_is_refused(generating, plants, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.read_uncertainty(sp.read_case(generating), {"wind": [p | {"std_mw": 1} for p in plants]})


@pytest.mark.parametrize("device", ["tap", "shunt"])
def test_a_control_is_said_to_act_in_the_samples_where_pandapowers_does(device):
    net = examples.example_simple()
    net.gen["in_service"], net.load["p_mw"] = False, 30.0
    bus = net.trafo.at[0, "lv_bus"]
    nominal = runpp(net).res_bus.at[bus, "vm_pu"]
    if device == "tap":
        DiscreteTapControl(net, 0, nominal - 1e-3, nominal + 0.03)
    else:
        shunt = pp.create_shunt(net, bus, -0.2, step=0, max_step=30)
        DiscreteShuntController(net, shunt, nominal, tol=1e-3)
    network = sp.read_case(net)
    uncertainty = sp.load_areas(network, 1, 0.1, participation={1: 1})
    with pytest.warns(sp.SpiceWarning, match=f"1 control would have acted .*{device}"):
        samples = sp.monte_carlo(network, uncertainty, 10)
    moved = []
    for (xi,) in samples.inputs:
        net.load["scaling"] = 0.6 * (1 + 0.1 * xi)
        after = runpp(net, run_control=True)
        moved.append(after.trafo.at[0, "tap_pos"] != 0 or after.shunt["step"].sum() != 1)
    assert 0 < samples.controls().at[0, "probability"] == np.mean(moved) < 1
