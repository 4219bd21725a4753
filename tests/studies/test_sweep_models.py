"""A sweep's one model, against a model built for each scenario."""

import re
import runpy
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from truth import ROOT, changed, matpower_case

import spice_pyomo as sp
from spice_pyomo.engines.model import building as models
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.nominal import solve_nominal
from spice_pyomo.scenarios.outage_flows import OutageFlows

with_droop = runpy.run_path(str(ROOT / "models/voltage_droop.py"))["with_droop"]
NUMBERS = ["min_vm_pu", "max_vm_pu", "max_loading", "worst_mean", "reactive_probability", "at_risk"]
QUICK = {"samples": 60, "workers": 1, "uq": "mc"}


def assert_same(ours, theirs):
    assert (
        ours["status"].tolist() == theirs["status"].tolist() and (ours["status"] == "ok").sum() > 2
    )
    np.testing.assert_allclose(
        ours[NUMBERS].astype(float), theirs[NUMBERS].astype(float), atol=2e-5
    )


def rebuilt(network, uncertainty, loss, saturate):
    """The case without what is lost. The factors share out a lost unit's output, and the largest
    unit's bus inherits a slack."""
    grid, bus, gen, branch = (
        network.grid,
        network.bus.copy(),
        network.gen.copy(),
        network.branch.copy(),
    )
    branch[grid.branch[loss.branches] - 1, 10] = 0
    lacking = np.zeros(grid.island.max() + 1)
    for unit in loss.units:
        at, others = (
            grid.gen_bus[unit],
            loss.running & (grid.island[grid.gen_bus] == grid.island[grid.gen_bus[unit]]),
        )
        gen[grid.gen[unit] - 1, 7], lacking[grid.island[at]] = 0, gen[grid.gen[unit] - 1, 1]
        if not (grid.kind[grid.gen_bus[others]] == 3).any():
            heir = grid.gen_bus[others][
                np.lexsort((-grid.pmax[others], grid.kind[grid.gen_bus[others]] == 1))[0]
            ]
            bus[bus[:, 0] == grid.bus[at], 1], bus[bus[:, 0] == grid.bus[heir], 1] = 1, 3
    after = replace(network, bus=bus, gen=gen, branch=branch).grid
    shares = uncertainty.shares(after) * lacking[after.island[after.gen_bus]] * (not saturate)
    gen[after.gen - 1, 1] += shares
    gen[after.gen - 1, 2] += shares * after.capability.load_q_per_p
    return replace(network, bus=bus, gen=gen, branch=branch)


@pytest.mark.filterwarnings("ignore::spice_pyomo.SpiceWarning")
@pytest.mark.parametrize("option", ["", "distributed_slack", "saturate", "enforce_q_limits"])
@pytest.mark.parametrize("name", ["case24_ieee_rts", "quirks8", "infinite"])
def test_parameters_give_what_a_new_model_does(name, option, monkeypatch):
    network = matpower_case("case24_ieee_rts" if name == "infinite" else name)
    if name == "infinite":
        network = changed(network, "gen", [2, 8], 3, np.inf)
    units = [g for g in (1, 2, 3, 5, 9, 12, 13, 15, 23) if g <= len(network.gen)]
    study = network, sp.load_areas(network, 2, 0.05)
    options = QUICK | {"branches": [2, 3], "generators": units, "loads": [0.9]}
    options |= {option: True} if option else {}
    ours, afresh, total = sp.sweep(*study, **options), OutageFlows.afresh, network.bus[:, 2].sum()

    def by_a_new_model(flows, loss, engine):
        if not (len(loss.units) or len(loss.branches)) or len(loss.buses):
            return afresh(flows, loss, engine)
        uncertainty = study[1].scaled(flows.network.bus[:, 2].sum() / total)
        case = rebuilt(flows.network, uncertainty, loss, option == "saturate")
        return solve_nominal(case, uncertainty, Physics(**{option: True} if option else {}), engine)

    monkeypatch.setattr(OutageFlows, "afresh", by_a_new_model)
    assert_same(ours, sp.sweep(*study, **options))


def test_one_model_is_built(small_study, monkeypatch):
    built, build = [], models.build_power_flow
    monkeypatch.setattr(
        models, "build_power_flow", lambda *a, **k: built.append(1) or build(*a, **k)
    )
    table = sp.sweep(
        *small_study, branches=[3, 4], generators=[2, 3], loads=[1.1], samples=50, workers=1
    )
    assert (table["status"] == "ok").sum() > 4 and len(built) == 1


@pytest.mark.parametrize("options", [{"uq": "mc"}, {"engine": "ipopt"}, {"uq": "mc", "workers": 2}])
def test_an_edited_model_meets_each_outage(small_study, options):
    network, uncertainty = small_study
    model = with_droop(*small_study)
    options = {"samples": 60, "workers": 1} | options
    table = sp.sweep(*small_study, branches=[3], generators=[4], model=model, **options)
    cases = changed(network, "branch", 2, 10, 0), changed(network, "gen", 3, 7, 0)
    for row, case in zip(table.iloc[1:].itertuples(), cases, strict=True):
        true = sp.monte_carlo(case, uncertainty, 60, model=with_droop(case, uncertainty))
        assert row.min_vm_pu == pytest.approx(true.vm_pu.min(axis=None), abs=1e-4)
        assert row.worst_mean == pytest.approx(true.risk()["mean"][0], abs=0.05)
    assert model.component("outages_") is None


def test_an_edited_model_at_its_optimum(small_study):
    model = with_droop(*small_study)
    optimum = sp.optimal_power_flow(*small_study, model=model)
    quiet = sp.load_areas(small_study[0], 3, 1e-6)
    table = sp.sweep(
        small_study[0],
        quiet,
        branches=[3],
        dispatch="opf",
        model=with_droop(small_study[0], quiet),
        **QUICK,
    )
    assert table["min_vm_pu"].iloc[0] == pytest.approx(optimum.buses["vm_pu"].min(), abs=1e-5)


def test_what_an_edited_model_cannot_do(small_study, tmp_path):
    model = with_droop(*small_study)
    with pytest.raises(sp.InputError, match="opf-each"):
        sp.sweep(*small_study, model=model, dispatch="opf-each")
    model.del_component(model.regulates)
    with pytest.warns(sp.SpiceWarning, match="failed in 1 of 2"):
        table = sp.sweep(*small_study, generators=[4], model=model, out=tmp_path, **QUICK)
    assert "keep generator 4" in table["reason"].iloc[1]
    model.p_load[4] = 0.6
    with pytest.raises(sp.InputError, match="the model differs"):
        sp.sweep(*small_study, generators=[4], model=model, out=tmp_path, **QUICK)


@pytest.mark.parametrize("how", ["ipopt", "adjustable"])
def test_a_scenario_leaves_nothing_behind_in_the_pyomo_model(how):
    network = matpower_case("case9")
    uncertainty = sp.load_areas(network, 2)
    options = {"engine": "ipopt"}
    if how == "adjustable":
        options = {"model": sp.power_flow_model(network, uncertainty, branches=[6])}
    asked = {"loads": [1.1, 1.2], "generators": [2], "samples": 60, "workers": 1}
    assert_same(
        sp.sweep(network, uncertainty, **asked, **options), sp.sweep(network, uncertainty, **asked)
    )


@pytest.mark.parametrize(
    "edits",
    [
        [lambda m, k=k: k * pyo.tanh(m.vr[14] - 1) for k in (1, 0.2)],
        [lambda m, k=k: k * pyo.Expr_if(m.vr[14] <= 0.8, m.vr[14], 0) for k in (1, 0.2)],
        [lambda m, k=k: k * m.vr[14] / m.vr[13] for k in (0.1, 0.02)],
        [lambda m, b=b: 0.1 * pyo.sin(m.vi[b]) for b in (13, 14)],
    ],
)
def test_a_sweep_does_not_resume_with_another_factor_or_argument(small_study, tmp_path, edits):
    def resumed(edit):
        m = sp.power_flow_model(*small_study)
        m.qd[14] = m.qd[14].expr + edit(m)
        return sp.sweep(*small_study, branches=[17], model=m, out=tmp_path, **QUICK).attrs[
            "resumed"
        ]

    assert [resumed(edits[0]), resumed(edits[0])] == [0, 2]
    with pytest.raises(sp.InputError, match="the model differs"):
        resumed(edits[1])
    journal = tmp_path / "scenarios.jsonl"
    journal.write_text(re.sub(r'("model": "\w+)-\w+', r"\1", journal.read_text()))
    assert resumed(edits[0]) == 2  # with the shorter digest of earlier journals


def with_objective(m, sense):
    m.goal = pyo.Objective(expr=m.pg[2], sense=sense)


def with_root(m, start):
    m.w = pyo.Var(initialize=start, bounds=(0, None))
    m.law = pyo.Constraint(expr=m.w**2 == m.vr[4] ** 2 + m.vi[4] ** 2)


def with_idle_limit(m, name):
    m.add_component(name, pyo.Constraint(expr=m.vr[14] >= 0.5))


@pytest.mark.parametrize(
    ("dispatch", "edit", "before", "after"),
    [
        ("opf", lambda m, bound: m.p_set[2].setlb(bound), 0.1, 0.4),
        ("opf", lambda m, bound: m.v_set[1].setub(bound), 1.06, 1.03),
        ("opf", lambda m, free: m.set_points.set_value(m.v_set[2], free), True, False),
        ("opf", with_objective, pyo.minimize, pyo.maximize),
        ("file", with_root, 1, -1),
        ("file", with_idle_limit, "east", "west"),
    ],
)
def test_a_sweep_does_not_resume_after_an_edit_outside_the_equations(
    small_study, tmp_path, dispatch, edit, before, after
):
    def resumed(choice):
        m = sp.power_flow_model(*small_study)
        edit(m, choice)
        options = {"dispatch": dispatch, "branches": [4], "model": m, "out": tmp_path}
        return sp.sweep(*small_study, **options, **QUICK).attrs["resumed"]

    assert [resumed(before), resumed(before)] == [0, 2]
    journal = tmp_path / "scenarios.jsonl"
    journal.write_text(cut_short := journal.read_text() + '{"outage": "bra')
    with pytest.raises(sp.InputError, match="the model differs"):
        resumed(after)
    assert journal.read_text() == cut_short
    assert resumed(before) == 2
