"""Power flows after outages, against polar arithmetic that shares nothing with the package."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from truth import changed, matpower_case

import spice_pyomo as sp
from benchmarks.polar_outage import AfterOutage
from spice_pyomo.engines.model.building import standard_model
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.network import Loss
from spice_pyomo.results import Solution
from spice_pyomo.scenarios.outage_flows import OutageFlows, OutageModel
from spice_pyomo.studies.sweeps import study as sweeps


@cache
def optimum(name):
    return sp.optimal_power_flow(sp.read_case(name)).network


def flows_of(network, uncertainty, outages, saturate):
    losses = [Loss.of(network.grid, o.branches, o.generators) for o in outages]
    m = standard_model(network, uncertainty, False)
    model = OutageModel(m, network, Physics(saturate=saturate), losses, shared=True)
    return OutageFlows(model, model.system, network.grid, shared=True), losses


@pytest.mark.parametrize("saturate", [False, True])
@pytest.mark.parametrize(
    ("name", "branches", "generators"),
    [
        # A split, a slack bus that is cut off, and the units of one bus singly and together.
        (
            "case24_ieee_rts",
            [3, 11, (25, 26), (18, 20, 22)],
            [1, 3, 12, 23, (12, 13, 14), (1, 4, 9)],
        ),
        ("case39_epri", [3, 27, 32, (1, 17)], []),
        ("case30_as", [1, 13, 34, (1, 2)], [1, 4]),
    ],
)
def test_all_outages_at_once_on_one_factorisation(
    name, branches, generators, saturate, monkeypatch
):
    network = optimum(name)
    uncertainty = replace(sp.load_areas(network, 2, 0.03), participation="range")
    outages = sp.outages(network, branches=branches, generators=generators)
    flows, losses = flows_of(network, uncertainty, outages, saturate)
    inputs, areas = np.array([[0, 0], [-1.5, 0.7]]), sorted(set(uncertainty.areas.values()))
    member = np.array([[uncertainty.areas.get(b) == a for a in areas] for b in network.bus[:, 0]])
    monkeypatch.delattr(OutageFlows, "nominals")  # the way to factors of an outage's own
    states, weights = (
        flows.states([(loss, inputs) for loss in losses]),
        network.gen[:, 8] - network.gen[:, 9],
    )
    for outage, loss, state in zip(outages, losses, states, strict=True):
        polar = AfterOutage(network, outage, weights, saturate=saturate)
        assert loss.load_mw == pytest.approx(network.bus[~polar.live, 2].sum())
        for xi, column in zip(inputs, state.T, strict=True):
            true, ours = (
                polar.solve(1 + 0.03 * member @ xi),
                Solution(network, flows.intact.layout, column),
            )
            np.testing.assert_allclose(ours.buses.vm_pu[polar.live], true.vm[polar.live], atol=1e-6)
            mva = ours.branches[["s_from_mva", "s_to_mva"]].max(axis=1)
            np.testing.assert_allclose(mva[polar.closed], true.mva[polar.closed], atol=1e-3)
            np.testing.assert_allclose(ours.generators.pg_mw, np.nan_to_num(true.pg), atol=1e-3)


def test_the_part_with_the_most_load_goes_on():
    grid = matpower_case("case9").grid  # loads of 90, 100 and 125 MW at buses 5, 7 and 9
    assert grid.bus[Loss.of(grid, [2, 6]).buses].tolist() == [1, 2, 4, 8, 9]
    assert Loss.of(grid, [2, 6]).load_mw == pytest.approx(125)
    assert grid.bus[Loss.of(grid, [2, 5]).buses].tolist() == [3, 5, 6]


@pytest.mark.parametrize("lost", [1, 2])
def test_one_of_two_slack_buses_can_be_lost(lost):
    network = changed(optimum("case30_as"), "bus", 1, 1, 3)
    uncertainty = sp.load_areas(network, 2, 1e-6)
    outages = sp.outages(network, generators=[lost], rating="A")
    row = sp.sweep(network, uncertainty, outages=outages, uq="mc", samples=2, workers=1).iloc[1]
    weights = np.ones(len(network.gen))
    true = AfterOutage(network, outages.listed[0], weights, saturate=False).solve()
    assert row.max_loading == pytest.approx((true.mva / network.branch[:, 5]).max(), abs=1e-4)
    assert row.min_vm_pu == pytest.approx(true.vm.min(), abs=1e-5)


@pytest.mark.filterwarnings("ignore::spice_pyomo.SpiceWarning")
@pytest.mark.parametrize("options", [{}, {"saturate": True}, {"enforce_q_limits": True}], ids=str)
def test_a_sweep_by_differences_agrees_with_true_power_flows(options, monkeypatch):
    network = optimum("case118_ieee")
    uncertainty = sp.load_areas(network, 4, 0.02)
    outages = sp.outages(
        network,
        branches=[3, 30, 60, 100, 134, 150, 177, 184],
        generators=[3, 40],
        rating_factor=1.1,
        voltage_band=0.02,
    )
    asked = {"outages": outages, "samples": 600, "workers": 1} | options
    true = sp.sweep(network, uncertainty, uq="mc", **asked)
    own, sampled = [], sweeps.Study._sampled
    monkeypatch.setattr(sweeps, "_LARGE_GRID", 100)
    monkeypatch.setattr(sweeps.Study, "_sampled", lambda *given: own.append(1) or sampled(*given))
    ours = sp.sweep(network, uncertainty, **asked)
    assert (
        len(own) <= 6
        and ours.status.tolist() == true.status.tolist()
        and "split" in set(ours.status)
    )
    risks = [
        "any_probability",
        "worst_probability",
        "rise",
        "flow_probability",
        "voltage_probability",
    ]
    np.testing.assert_allclose(ours[risks], true[risks], atol=0.02)
    np.testing.assert_allclose(
        ours[["min_vm_pu", "max_vm_pu"]], true[["min_vm_pu", "max_vm_pu"]], atol=3e-4
    )
    np.testing.assert_allclose(ours.max_loading, true.max_loading, rtol=3e-3)
    assert (ours.worst_driver != "").tolist() == (ours.at_risk > 0).tolist()
    assert (ours.at_risk > 0).sum() > 2


def test_a_sweep_takes_groups_and_emergency_limits_and_resumes_them(tmp_path):
    network = optimum("case30_as")
    study = network, sp.load_areas(network, 2, 1e-6)
    outages = sp.outages(network, branches=[(5, 8), 34], generators=[(5, 6)], rating_factor=1.3)
    asked = {"samples": 4, "uq": "mc", "workers": 1, "out": tmp_path}
    table = sp.sweep(*study, outages=outages, **asked)
    assert table.outage.tolist() == ["none", "group", "branch", "group"]
    for outage, row in zip(outages, table.iloc[1:].itertuples(), strict=True):
        true = AfterOutage(network, outage, np.ones(6), saturate=False).solve()
        assert row.max_loading == pytest.approx(
            np.nanmax(true.mva / network.branch[:, 5]) / 1.3, abs=1e-4
        )
        assert row.min_vm_pu == pytest.approx(np.nanmin(true.vm), abs=1e-5)
    again = sp.sweep(*study, outages=outages, **asked)
    assert again.attrs["resumed"] == 4 and again.equals(table)
    with pytest.raises(sp.InputError, match=r"rating_factor was 1\.3 and is now None"):
        sp.sweep(*study, branches=[34], **asked)
    with pytest.raises(sp.InputError, match="Give outages, or branches"):
        sp.sweep(*study, outages=outages, branches=[1])


def test_a_split_is_redispatched_without_what_it_cuts_off():
    network = sp.read_case("case30_as")
    study = network, sp.load_areas(network, 2, 1e-6)
    row = sp.sweep(*study, branches=[34], dispatch="opf-each", uq="mc", samples=2, workers=1).iloc[
        1
    ]
    left = sp.optimal_power_flow(changed(changed(network, "bus", 25, 1, 4), "branch", 33, 10, 0))
    assert (row.status, row.cost) == ("split", pytest.approx(left.cost))
    loading = left.branches[["s_from_mva", "s_to_mva"]].max(axis=1) / np.delete(
        network.branch[:, 5], 33
    )
    assert (row.max_loading, row.min_vm_pu) == pytest.approx(
        (loading.max(), left.buses.vm_pu.min()), abs=1e-5
    )


def test_a_split_that_an_earlier_release_left_unstudied_is_studied(tmp_path):
    network = sp.read_case("case14_ieee")
    study, path = (network, sp.load_areas(network, 2)), tmp_path / "scenarios.jsonl"
    sp.sweep(*study, branches=[], samples=20, out=tmp_path)
    with path.open("a") as stream:
        stream.write('{"outage": "branch", "row": 14, "load_factor": 1.0, "status": "split"}\n')
    assert sp.sweep(*study, branches=[14], samples=20, out=tmp_path).max_loading.notna().all()
