"""pandapower networks, against `runpp`."""

import sys

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandapower.toolbox
import pytest
from click.testing import CliRunner
from truth import matpower_case

import spice_pyomo as sp
from spice_pyomo.cli import commands

pytestmark = pytest.mark.filterwarnings("ignore")


def with_outages():
    net = examples.example_multivoltage()
    net.line.loc[[1, 12], "in_service"] = net.load.loc[3, "in_service"] = False
    pp.create_gen(net, net.gen.at[0, "bus"], 5, in_service=False)
    pp.toolbox.reindex_buses(net, {bus: 500 - 3 * bus for bus in net.bus.index})
    return net


NETS = {
    "simple": examples.example_simple,
    "outages": with_outages,
    "CIGRE high": examples.create_cigre_network_hv,
    "CIGRE medium": lambda: examples.create_cigre_network_mv(with_der="all"),
    "CIGRE low": examples.create_cigre_network_lv,
    "Oberrhein": examples.mv_oberrhein,
}


@pytest.mark.parametrize("name", NETS)
def test_the_power_flow_is_that_of_runpp_element_by_element(name):
    net = NETS[name]()
    before = pp.to_json(net)
    network = sp.read_case(net)
    assert pp.to_json(net) == before
    flow = sp.power_flow(network, engine="newton")
    pp.runpp(net, numba=False, tolerance_mva=1e-9)

    buses = network.elements("bus").join(flow.buses).set_index("index").loc[net.bus.index]
    np.testing.assert_allclose(buses["vm_pu"], net.res_bus["vm_pu"], atol=1e-8)
    np.testing.assert_allclose(buses["va_deg"], net.res_bus["va_degree"], atol=1e-6)
    branches = network.elements("branch").join(flow.branches)
    lines = branches[branches["table"] == "line"].set_index("index").loc[net.line.index]
    np.testing.assert_allclose(
        lines["p_from_mw"].fillna(0), net.res_line["p_from_mw"].fillna(0), atol=1e-5
    )
    kinds = "line", "trafo", "trafo3w", "impedance"
    losses = sum(net[f"res_{kind}"]["pl_mw"].sum() for kind in kinds)
    assert flow.losses_mw == pytest.approx(losses, abs=1e-6)


def test_limits_and_costs_give_the_optimum_of_the_matpower_case():
    ours, theirs = sp.read_case(examples.case30(), current_ratings=False), matpower_case("case30")
    assert sp.optimal_power_flow(ours).cost == pytest.approx(sp.optimal_power_flow(theirs).cost)


def test_names_survive_a_json_file_and_a_saved_expansion(tmp_path):
    net = examples.create_cigre_network_mv()
    pp.to_json(net, tmp_path / "cigre.json")
    network = sp.read_case(tmp_path / "cigre.json")
    sp.spice(network, sp.load_areas(network, 2), engine="newton").save(tmp_path / "cigre.npz")
    loaded = sp.load_expansion(tmp_path / "cigre.npz")
    assert loaded.network.elements("bus")["name"].tolist() == net.bus["name"].tolist()
    risks = loaded.risk().query("quantity == 'vm_pu' and element == 11")
    assert set(risks["bus_name"]) == {"Bus 11"}
    with pytest.warns(sp.SpiceWarning, match="cannot hold the source's element names"):
        network.save(tmp_path / "cigre.m")


@pytest.mark.parametrize("option", ["saturate", "distributed_slack"])
def test_other_units_do_not_share_the_slacks_schedule(option):
    net = examples.case9()
    flow = sp.power_flow(sp.read_case(net), engine="newton", **{option: True})
    pp.runpp(net, numba=False)
    expected = [*net.res_ext_grid["p_mw"], *net.res_gen["p_mw"]]
    np.testing.assert_allclose(flow.generators["pg_mw"], expected, atol=1e-4)


def test_a_slack_generator_balances_and_a_generators_voltage_limits_hold():
    net = examples.case9()
    net.ext_grid["in_service"] = False
    net.gen.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.01
    pp.create_gen(net, 0, 10)
    slack = pp.create_gen(net, 0, 0, slack=True)
    network = sp.read_case(net)
    pp.runpp(net, numba=False)
    units = network.elements("generator").join(sp.power_flow(network).generators)
    assert units.set_index("index").at[slack, "pg_mw"] == pytest.approx(
        net.res_gen.at[slack, "p_mw"]
    )
    assert network.bus[1, [12, 11]].tolist() == [0.95, 1.01]


def test_storage_is_no_part_of_the_load():
    net = examples.case9()
    pp.create_storage(net, 4, -30, 100, q_mvar=5)
    network = sp.read_case(net)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(sp.power_flow(network).buses["vm_pu"], net.res_bus["vm_pu"])
    assert network.bus[:, 2].sum() == net.load["p_mw"].sum()
    assert network.fixed_injection.tolist() == [[4, 30, -5]]


def test_an_optimiser_leaves_an_equivalents_inner_voltage_alone():
    net = examples.case9()
    pp.create_xward(net, 4, 5, 1, 0, 0, 10, 200, 1.01)
    network = sp.read_case(net)
    result = sp.chance_constrained_opf(network, sp.load_areas(network, 2), engine="newton")
    inner = result.solution.generators.join(network.elements("generator")).query("table == 'xward'")
    assert result.solution.buses.loc[inner["bus"], "vm_pu"].item() == pytest.approx(1.01)
    assert result.validate(500).holds


def test_binding_limits_and_risk_shares_have_bus_names():
    net = examples.case9()
    net.bus["name"] = [f"Bus {index}" for index in net.bus.index]
    network = sp.read_case(net)
    uncertainty = sp.load_areas(network, 2)
    joint = sp.chance_constrained_opf(network, uncertainty, joint=True, engine="newton")
    for table in (sp.optimal_power_flow(network).binding, joint.risk_shares):
        buses = table.query("quantity == 'vm_pu'")
        assert len(buses) and buses["bus_name"].tolist() == [f"Bus {e}" for e in buses["element"]]


def test_what_is_left_out_is_named():
    net = examples.example_simple()
    pp.create_ssc(net, 2, 0, 5, set_vm_pu=1.0)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.warns(sp.SpiceWarning) as caught:
        sp.read_case(net)
    notices = " ".join(str(warning.message) for warning in caught)
    assert "the tables ssc" in notices and "user_pf_options enforce_q_lims" in notices


@pytest.mark.parametrize(
    ("text", "cause"), [('{"_class": "pandapowerNet", "_obj', "damaged"), ("{}", "no pandapower")]
)
def test_a_bad_json_file_is_refused(tmp_path, text, cause):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(sp.InputError, match=cause):
        sp.read_case(tmp_path / "net.json")


def test_without_the_extra_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    (tmp_path / "net.json").write_text('{"_class": "pandapowerNet"}')
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(sp.InputError, match=r"spice-pyomo\[formats\]"):
        sp.read_case(tmp_path / "net.json")


def test_a_sweep_counts_static_generation_and_loses_no_equivalent():
    net = examples.case9()
    pp.create_xward(net, 4, 5, 1, 0, 0, 10, 200, 1.01)
    pp.create_sgen(net, 2, 7)  # beside the 85 MW unit at the end of branch 4
    network = sp.read_case(net)
    table = sp.sweep(network, sp.load_areas(network, 2), branches=[4], generators="all", workers=1)
    assert table["row"].dropna().tolist() == [4, 1, 2, 3]
    assert "92.0 MW of generation" in table["reason"].iloc[1]


def test_a_grid_without_costs_is_not_sent_to_the_optimal_dispatch(tmp_path):
    net = examples.create_cigre_network_mv()
    net.load["scaling"] = 30
    pp.to_json(net, tmp_path / "heavy.json")
    done = CliRunner().invoke(commands, ["uq", str(tmp_path / "heavy.json"), "--engine", "newton"])
    assert done.exit_code == 3 and "no costs for an OPF" in done.output
    with pytest.raises(sp.InputError, match="gencost="):
        sp.optimal_power_flow(sp.read_case(net))
