"""One grid with every kind of equipment, through every study, against separate arithmetic."""

import pickle
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
import pytest
from equipped import EPSILON, WIND, equipped, polar, study, with_wind
from truth import changed

import spice_pyomo as sp
from spice_pyomo.network import EQUIPMENT

NETWORK = with_wind(equipped())
STUDY = study(NETWORK)
XI = STUDY.sample(12, seed=3) * 1.5


def largest_loading(tables, network=NETWORK):
    return np.maximum(tables["i_from_pu"], tables["i_to_pu"]) * 100 / network.branch[:, 5]


def assert_true(samples, truths, volts, loading):
    np.testing.assert_allclose(samples.vm_pu, [t.vm for t in truths], atol=volts)
    np.testing.assert_allclose(largest_loading(samples), [t.loading for t in truths], atol=loading)


@pytest.mark.parametrize("option", [{}, {"distributed_slack": True}, {"saturate": True}])
def test_monte_carlo_and_both_engines_follow_the_equipment(option, engine):
    how = {"shared": "distributed_slack" in option, "saturate": "saturate" in option}
    truths = [polar(NETWORK, xi, **how) for xi in XI]
    assert_true(sp.monte_carlo(NETWORK, STUDY, XI, **option), truths, 1e-7, 1e-6)
    expansion = sp.spice(NETWORK, STUDY, engine=engine, **option)
    assert_true(
        expansion.evaluate(XI), truths, *((2e-4, 1e-3) if how["saturate"] else (1e-5, 1e-4))
    )
    if how["saturate"]:  # both plants hold the voltage, then one, then none
        assert {t.sides for t in truths} == {(0, 0), (1, 0), (1, 1)}


def test_the_risk_table_limits_currents_and_not_powers():
    table = sp.monte_carlo(NETWORK, STUDY, 200).risk()
    assert {"i_from_pu", "i_to_pu"} <= set(table["quantity"]) and "s_to_mva" not in set(
        table["quantity"]
    )
    assert table.query("quantity == 'i_to_pu' and element == 7")["limit"].item() == 1.0
    by_power = sp.monte_carlo(sp.read_case(NETWORK, current_ratings=False), STUDY, 200).risk()
    assert by_power.query("quantity == 's_to_mva' and element == 7")["limit"].item() == 100
    assert not by_power["quantity"].str.startswith("i_").any()


def test_the_optimum_is_a_true_power_flow_at_its_current_limit():
    optimum = sp.optimal_power_flow(NETWORK, STUDY)
    truth = polar(optimum.network)
    np.testing.assert_allclose(optimum.buses["vm_pu"], truth.vm, atol=1e-7)
    assert truth.loading[6] == pytest.approx(1, abs=1e-6) and truth.loading.max() < 1 + 1e-6
    assert abs(optimum.branches.at[7, "s_from_mva"] - 100) > 5
    lifted = sp.optimal_power_flow(NETWORK, STUDY, ignore_flow_limits=[7])
    assert polar(lifted.network).loading[6] > 1.01


@pytest.mark.parametrize(
    "options", [{}, {"saturate": True}, {"method": "direct"}, {"joint": True}, {"uq": "mc"}]
)
def test_a_chance_constrained_dispatch_keeps_its_promise(options):
    engine = {} if "uq" in options else {"engine": "newton"}
    result = sp.chance_constrained_opf(NETWORK, STUDY, delta=0.1, **engine | options)
    checked = result.validate(4000)
    rate = checked.limits.query("element == 7 and quantity.str.startswith('i_')")["rate"].max()
    assert checked.holds and rate > (0.01 if "joint" in options else 0.08)
    how = {"saturate": "saturate" in options}
    samples = sp.monte_carlo(result.network, result.uncertainty, XI[:3], **how)
    assert_true(samples, [polar(result.network, xi, **how) for xi in XI[:3]], 1e-7, 1e-6)


@pytest.mark.filterwarnings("ignore:.*could not be secured")
@pytest.mark.parametrize("saturate", [False, True])
def test_what_is_called_secure_is_so(saturate):
    network = changed(
        changed(NETWORK, "gen", slice(1, 3), 3, 90), "branch", slice(None), slice(5, 8), 145
    )
    outages = sp.outages(network, branches=range(2, 11), generators=[2, 3], voltage_band=0.03)
    result = sp.optimal_power_flow(network, outages=outages, saturate=saturate)
    table, binds = result.outages, []
    assert (table.status == "secure").sum() >= 9
    for row in table.query("status == 'secure'").itertuples():
        lost = {"branch" if row.outage == "branch" else "unit": row.row}
        truth = polar(result.network, saturate=saturate, shared=True, **lost)
        assert truth.loading.max() < 1 + 1e-5 and np.nanmax(abs(truth.vm - 1)) < 0.13 + 1e-6
        if row.worst_quantity.startswith("i_"):
            assert row.worst_value / row.worst_limit == pytest.approx(truth.loading.max(), abs=1e-5)
            binds.append(truth.loading.max())
    assert max(binds) > 0.99


@pytest.mark.filterwarnings("ignore:.*could not be secured")
def test_the_chance_levels_hold_after_outages():
    network = changed(
        changed(NETWORK, "gen", slice(1, 3), 3, 90), "branch", slice(None), slice(5, 8), 145
    )
    outages = sp.outages(network, branches=[3, 8, 9, 10], generators=[3], voltage_band=0.03)
    options = {"outages": outages, "saturate": True, "delta": 0.1, "engine": "newton"}
    after = sp.chance_constrained_opf(network, STUDY, **options).validate(2000).outages
    assert after["holds"].all() and 0.07 < after["rate"].max() < 0.12


@pytest.mark.parametrize("saturate", [False, True])
def test_a_sweep_follows_the_equipment(saturate):
    options = {"uq": "mc", "samples": 6, "workers": 1, "saturate": saturate}
    outages = sp.outages(NETWORK, branches=[2, 4, 10], generators=[2])
    base = NETWORK if saturate else sp.power_flow(NETWORK, engine="newton").network
    for row in sp.sweep(base, STUDY, outages=outages, **options).iloc[1:].itertuples():
        lost = {"branch" if row.outage == "branch" else "unit": row.row}
        truths = [polar(base, xi, saturate=saturate, shared=True, **lost) for xi in STUDY.sample(6)]
        assert row.max_loading == pytest.approx(max(t.loading.max() for t in truths), abs=1e-5)
        assert row.min_vm_pu == pytest.approx(min(np.nanmin(t.vm) for t in truths), abs=1e-6)


def test_a_load_level_scales_the_whole_load_and_no_injection():
    row = sp.sweep(NETWORK, STUDY, loads=[0.8], uq="mc", samples=6, workers=1, saturate=True)
    lighter = changed(NETWORK, "bus", slice(None), slice(2, 4), 0)
    lighter = replace(lighter, bus=NETWORK.bus * [1, 1, 0.8, 0.8, *[1] * 9])
    truths = [polar(lighter, xi, saturate=True) for xi in STUDY.sample(6)]
    assert row["max_loading"].iloc[-1] == pytest.approx(max(t.loading.max() for t in truths))


def test_an_edited_model_keeps_a_curtailed_plant_out_of_the_load():
    m = sp.power_flow_model(NETWORK, STUDY)
    m.injected.share["wind 5"].fix(0.5)
    halved = XI * [1, 1, 0.5] - [0, 0, WIND / 2 / 4]
    found = sp.monte_carlo(NETWORK, STUDY, XI, model=m, distributed_slack=False, saturate=True)
    assert_true(found, [polar(NETWORK, xi, saturate=True) for xi in halved], 1e-7, 1e-6)
    with pytest.raises(sp.InputError, match="another table zip_load"):
        sp.monte_carlo(replace(NETWORK, zip_load=None), STUDY, XI, model=m)


def test_the_errors_that_a_reduction_leaves_out_reach_load_and_plant_apart():
    given = {"bus": 5, "forecast_mw": WIND, "std_mw": 4, "replaces": False}
    tables = {"areas": {"by": {5: "a", 7: "a", 9: "b", 10: "b"}, "epsilon": EPSILON}, "wind": given}
    reduced = sp.read_uncertainty(
        NETWORK, tables | {"correlation": {"coefficient": 0.5, "components": 1}}
    )
    result = sp.chance_constrained_opf(NETWORK, reduced, engine="newton")
    xi = STUDY.sample(300)
    checked = result.validate(reduced.inputs_from(xi * STUDY.source_table.std_mw))
    whole = (
        sp.monte_carlo(result.network, STUDY, xi).risk().set_index(["quantity", "element", "side"])
    )
    for row in checked.limits.itertuples():
        assert row.rate == whole.at[(row.quantity, row.element, row.side), "probability"]
    assert checked.limits["rate"].max() > 0.02


def test_the_whole_optimal_power_flow_model_has_the_same_optimum():
    m = sp.optimal_power_flow_model(NETWORK, STUDY)
    pyo_solver = pytest.importorskip("pyomo.opt").SolverFactory("spice.ipopt")
    pyo_solver.solve(m)
    assert pyo.value(m.cost) == pytest.approx(sp.optimal_power_flow(NETWORK, STUDY).cost, rel=1e-6)


def test_every_way_of_saving_keeps_the_equipment(tmp_path):
    more = {"voltage_schedule": [[1, 1.04, 1.05]], "control_band": [[4, 9, 9, 0.5, 1.5]]}
    network = replace(NETWORK, **more, plant_setting=[[5, 1, 0.9, 2]])
    assert all(getattr(network, key) is not None for key in EQUIPMENT)
    with pytest.warns(sp.SpiceWarning, match="current_rating, zip_load, remote_control, volt"):
        network.save(tmp_path / "a.m")
    with pytest.warns(sp.SpiceWarning, match="plant_setting holds wind 5"):
        expansion = sp.spice(network, STUDY, engine="newton", saturate=True)
    expansion.save(tmp_path / "a.npz")
    loaded = sp.load_expansion(tmp_path / "a.npz")
    assert loaded.risk(500).equals(expansion.risk(500))
    with np.load(tmp_path / "a.npz") as file:
        assert b'"version": 3' in file["header"].tobytes()
    copies = (
        tmp_path / "a.m",
        network.to_dict(),
        pickle.loads(pickle.dumps(network)),
        loaded.network,
    )
    assert {sp.read_case(copy, dc_control=True).sha256 for copy in copies} == {network.sha256}


def test_a_converter_stops_with_its_line():
    network = changed(NETWORK, "dcline", 0, 2, 0)
    assert network.grid.gen.tolist() == [1, 2, 3]
    assert abs(sp.power_flow(network).buses.at[10, "vm_pu"] - 1.01) > 1e-3


@pytest.mark.parametrize(
    ("table", "row", "fault"),
    [
        ("current_rating", [99, 1, 4, 1, 1], "must be a row of branch"),
        ("current_rating", [2, 1, 4, 1, 1], "must join the two buses"),
        ("current_rating", [1, 1, 4, 0, 1], "FROM_FACTOR is 0"),
        ("zip_load", [55, 0, 0, 0, 0], "LOAD_BUS is 55"),
        ("zip_load", [5, np.nan, 0, 0, 0], "P_CURRENT is nan"),
        ("zip_load", [5, 0, 0], "5 columns"),
        ("remote_control", [2, 7, 0, 0], "Q_SHARE is 0"),
        ("voltage_schedule", [2, 1, -1], "SCHEDULED_VG is -1"),
        ("dc_converter", [1, 1], "must stand at an end"),
        ("dc_converter", [4, 2], "must be a row of dcline"),
        ("fixed_injection", [5, np.inf, 0], "is inf"),
        ("control_band", [7, 1, 1, 0, 1], "CONTROL is 7"),
    ],
)
def test_a_fault_in_a_table_is_named(table, row, fault):
    with pytest.raises(sp.InputError, match=fault):
        replace(NETWORK, **{table: [row]})


def test_scheduled_plants_share_without_their_stored_offsets():
    stored = [[2, 7, 1, 5], [3, 7, 2, -9]]
    network = replace(
        NETWORK, remote_control=stored, voltage_schedule=[[b, 1.02, 1.02] for b in (2, 3)]
    )
    qg = sp.power_flow(network).generators["qg_mvar"]
    assert qg[2] - 5 == pytest.approx((qg[3] + 9) / 2)
    for case in (network, sp.power_flow(network, saturate=True).network):
        found = sp.monte_carlo(case, STUDY, XI, saturate=True)
        truths = [polar(replace(NETWORK, gen=case.gen), xi, saturate=True) for xi in XI]
        assert_true(found, truths, 1e-7, 1e-6)


def test_a_regulated_buses_own_units_join_the_others():
    network = replace(sp.read_case("matpower:case30"), remote_control=[[22, 23, 3, 0]])
    flow = sp.power_flow(network, saturate=True)
    qg = flow.generators.set_index("bus")["qg_mvar"]
    assert qg[22] == pytest.approx(3 * qg[23]) and flow.buses.at[23, "vm_pu"] == pytest.approx(1)
    again = sp.power_flow(flow.network, saturate=True)
    np.testing.assert_allclose(again.generators, flow.generators, atol=1e-5)


def test_a_tripped_dc_line_is_no_part_of_a_load_that_depends_on_voltage():
    network = changed(NETWORK, "dcline", 0, 0, 9)
    bus = network.bus.copy()
    bus[9, 1] = 4
    left = replace(network, bus=bus)
    options = {"uq": "mc", "samples": 2, "workers": 1, "saturate": True}
    row = sp.sweep(network, sp.load_areas(network, 1, 0), branches=[10], **options).iloc[1]
    assert row["min_vm_pu"] == pytest.approx(
        sp.power_flow(left, saturate=True).buses["vm_pu"].min()
    )


@pytest.mark.parametrize("saturate", [False, True])
@pytest.mark.parametrize("lost", [{"branches": [4]}, {"branches": [10]}, {"generators": [2]}])
def test_a_redispatched_scenario_is_studied_at_its_own_optimum(lost, saturate):
    network = changed(changed(NETWORK, "bus", 2, 2, 30), "gen", slice(1, 3), 3, 90)
    bus, gen, branch = network.bus.copy(), network.gen.copy(), network.branch.copy()
    for row in lost.get("branches", ()):
        bus[{4: 2, 10: 9}[row], 1] = 4
    gen[1, 7] = "generators" not in lost
    optimum = sp.optimal_power_flow(replace(network, bus=bus, gen=gen, branch=branch))
    options = {"uq": "mc", "samples": 2, "workers": 1, "saturate": saturate, "dispatch": "opf-each"}
    row = sp.sweep(network, sp.load_areas(network, 1, 0), **lost, **options).iloc[1]
    flows = optimum.branches[["i_from_pu", "i_to_pu"]].max(axis=1)
    loading = flows * 100 / network.branch[flows.index - 1, 5]
    assert row["max_loading"] == pytest.approx(loading.max(), abs=1e-5)
    assert row["max_vm_pu"] == pytest.approx(optimum.buses["vm_pu"].max(), abs=1e-5)


def test_redispatch_refuses_an_outage_that_cuts_off_a_regulated_bus():
    network = changed(replace(NETWORK, dcline=None, dc_converter=None), "gen", 3, 7, 0)
    network = replace(network, remote_control=[[3, 10, 1, 0]])
    options = {"uq": "mc", "samples": 2, "workers": 1, "dispatch": "opf-each"}
    with pytest.warns(sp.SpiceWarning):
        table = sp.sweep(network, sp.load_areas(network, 1, 0), branches=[10], **options)
    assert "a running unit regulates" in table["reason"].iloc[1]
