"""Generators that stop at their limits, in power flows and Monte Carlo."""

import runpy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from saturated import assert_saturated
from truth import ROOT, changed, loaded, matpower_case, rebased

import spice_pyomo as sp
from spice_pyomo.engines.model.switches import Pivoting
from spice_pyomo.solvers import BatchSolver

with_droop = runpy.run_path(str(ROOT / "models/voltage_droop.py"))["with_droop"]


@cache
def optimal(name):
    return sp.optimal_power_flow(sp.read_case(name)).network


@pytest.mark.parametrize("rule", ["equal", "range"])
@pytest.mark.parametrize("name", ["case24_ieee_rts", "case57_ieee", "case118_ieee"])
def test_every_sample_meets_the_conditions(name, rule):
    network = optimal(name)
    uncertainty = replace(sp.load_areas(network, 4, 0.05), participation=rule)
    samples = sp.monte_carlo(network, uncertainty, 40, saturate=True)
    weights = network.gen[:, 8] - network.gen[:, 9] if rule == "range" else None
    counts = assert_saturated(network, uncertainty, 0.05, samples, weights)
    assert len(set(counts[:, 1])) > 1 and (name == "case24_ieee_rts" or len(set(counts[:, 0])) > 1)


def test_samples_that_are_solved_in_groups_come_back_in_their_own_order():
    network = optimal("case57_ieee")
    uncertainty = sp.load_areas(network, 4, 0.03)
    inputs = uncertainty.sample(600, seed=1)
    inputs[[5, 300]] = 200  # no power flow
    with pytest.warns(sp.SpiceWarning, match="2 of 600"):
        many = sp.monte_carlo(network, uncertainty, inputs, saturate=True)
    assert np.flatnonzero(~many.converged).tolist() == [5, 300]
    some = np.arange(3, 600, 50)
    few = sp.monte_carlo(network, uncertainty, inputs[some], saturate=True)
    np.testing.assert_allclose(many.vm_pu.iloc[some], few.vm_pu, atol=1e-7)


def test_full_solves_give_what_chord_steps_do(monkeypatch):
    network = optimal("case118_ieee")
    study = network, sp.load_areas(network, 4, 0.05), 6

    def stalled(self, given, wanted, *rest):
        return np.zeros((len(wanted), given.shape[1])), np.zeros(given.shape[1], dtype=bool)

    for option in ({"saturate": True}, {"enforce_q_limits": True}):
        quick = sp.monte_carlo(*study, **option)
        with monkeypatch.context() as patch:
            patch.setattr(BatchSolver, "steered", stalled)
            slow = sp.monte_carlo(*study, **option)
        np.testing.assert_allclose(slow.vm_pu, quick.vm_pu, atol=1e-7)
        np.testing.assert_allclose(slow.pg_mw, quick.pg_mw, atol=1e-4)


def test_buses_let_go_where_matpowers_rule_keeps_them(engine):
    network = sp.read_case("case118_ieee")
    uncertainty = sp.load_areas(network, 2, 0.02)
    samples = sp.monte_carlo(network, uncertainty, [[0, 0], [1, -1]], saturate=True)
    assert_saturated(network, uncertainty, 0.02, samples)
    flow = sp.power_flow(network, engine=engine, saturate=True)
    np.testing.assert_allclose(flow.buses["vm_pu"], samples.vm_pu.loc[0], atol=1e-7)
    kept = sp.power_flow(network, engine="newton", enforce_q_limits=True, distributed_slack=True)
    assert np.abs(kept.buses["vm_pu"] - flow.buses["vm_pu"]).max() > 1e-4
    again = sp.power_flow(flow.network, engine="newton")
    np.testing.assert_allclose(again.buses, flow.buses, atol=1e-6)


def short_of_reserve():
    """case9, whose units have 15 MW of room upward, and whose slack has no share."""
    network = sp.power_flow(matpower_case("case9"), engine="newton").network
    network = changed(network, "gen", slice(1, 3), 8, network.gen[1:, 1] + [5, 10])
    return network, replace(sp.load_areas(network, 1, 0.05), participation={2: 1, 3: 1})


def test_a_shortage_falls_on_the_slack_and_is_no_violation():
    network, uncertainty = short_of_reserve()
    network = changed(network, "gen", 0, 8, network.gen[0, 1])
    samples = sp.monte_carlo(network, uncertainty, 200, saturate=True)
    assert_saturated(network, uncertainty, 0.05, samples, np.array([0, 1, 1]))
    shortage = samples.pg_mw[1] - network.gen[0, 1]
    table = samples.saturation().set_index(["quantity", "element", "side"])
    reserve = table.loc["balancing_mw", 0, "upper"]
    assert 0.1 < reserve["probability"] == (shortage > 1e-4).mean()
    assert reserve["expected_shortage"] == pytest.approx(shortage.mean(), abs=1e-5)
    assert table.loc["pg_mw", 2, "upper"]["probability"] == (samples.pg_mw[2] > 168 - 1e-4).mean()
    assert not samples.risk()["probability"].any()
    assert "balancing_mw" not in set(samples.risk()["quantity"])


def test_a_power_flow_warns_of_its_shortage():
    network = changed(matpower_case("case9"), "gen", slice(None), 8, [20, 163, 85])
    network = changed(network, "gen", 0, 1, 10)
    with pytest.warns(sp.SpiceWarning, match=r"upward reserve by 51\.64"):
        flow = sp.power_flow(network, engine="newton", saturate=True)
    np.testing.assert_allclose(flow.generators["pg_mw"], [71.641, 163, 85], atol=1e-3)  # MATPOWER's


def test_a_set_point_outside_its_limits_widens_them_and_stays_a_violation():
    network = changed(matpower_case("case9"), "gen", 1, 8, 100)
    uncertainty = sp.load_areas(network, 2, 0.05)
    samples = sp.monte_carlo(network, uncertainty, 30, saturate=True)
    assert_saturated(network, uncertainty, 0.05, samples)
    worst = samples.risk().iloc[0]
    assert (worst["quantity"], worst["element"], worst["probability"]) == ("pg_mw", 2, 1)
    assert worst["expected_excess"] == pytest.approx(samples.pg_mw[2].mean() - 100)


def test_each_island_has_its_own_level():
    one = changed(matpower_case("case9"), "gen", 1, 8, 165)
    case = one.to_dict()
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2), ("gencost", 0)):
        copy = case[name].copy()
        copy[:, :columns] += 100
        case[name] = np.vstack([case[name], copy])
    both = sp.read_case(case)
    areas = {5: 1, 7: 1, 9: 1, 105: 2, 107: 2, 109: 2}
    study = both, sp.load_areas(both, areas, 0.1)
    alone = sp.monte_carlo(one, sp.load_areas(one, 1, 0.1), [[1.5], [-1]], saturate=True).pg_mw
    together = sp.monte_carlo(*study, [[1.5, -1]], saturate=True).pg_mw
    np.testing.assert_allclose(together.loc[0], alone.to_numpy().ravel(), atol=1e-5)
    expansion = sp.spice(*study, engine="newton", saturate=True)
    np.testing.assert_allclose(expansion.evaluate([[1.5, -1]]).pg_mw, together, atol=0.02)


def test_base_mva_does_not_matter():
    network = optimal("case57_ieee")
    uncertainty = sp.load_areas(network, 3, 0.05)
    ours, theirs = (
        sp.monte_carlo(n, uncertainty, 10, saturate=True) for n in (network, rebased(network, 0.01))
    )
    np.testing.assert_allclose(ours.qg_mvar, theirs.qg_mvar, atol=1e-4)


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_declared_droop_saturates_however_it_is_written(engine, mirrored):
    network = sp.read_case("case14_ieee")
    network = changed(network, "gen", 0, slice(3, 5), [100, -100])
    uncertainty = sp.load_areas(network, 2, 0.05)
    model = with_droop(network, uncertainty)
    for law in model.droop.values() if mirrored else ():
        law.set_value(law.expr.args[1] == law.expr.args[0])
    samples = sp.monte_carlo(network, uncertainty, 20, model=model, saturate=True)
    assert assert_saturated(network, uncertainty, 0.05, samples, droop=0.04)[:, 0].any()
    expansion = sp.spice(network, uncertainty, model=model, engine=engine, saturate=True)
    np.testing.assert_allclose(expansion.evaluate(samples.inputs).vm_pu, samples.vm_pu, atol=5e-5)
    assert model.component("switches_") is None


def test_a_unit_with_its_own_law_keeps_it():
    network = matpower_case("case9")
    uncertainty = sp.load_areas(network, 1, 0.05)
    model = sp.power_flow_model(network, uncertainty)
    model.recourse[3].set_value(model.pg[3] == model.p_set[3] + 0.1 * model.xi[0])
    samples = sp.monte_carlo(network, uncertainty, [[1.0]], model=model, saturate=True)
    first, second, third = samples.pg_mw.loc[0] - network.gen[:, 1]
    assert third == pytest.approx(10) and first == pytest.approx(second)


def undeclared(m):
    m.del_component(m.regulates)


def twice(m):
    m.voltage_control[2].activate()


def at_a_load(m):
    m.regulates[m.droop[2]] = 4


def slack_rewritten(m):
    m.recourse[1].set_value(m.pg[1] == 2 * m.slack[1])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (undeclared, "cannot hold bus 2.*regulates"),
        (twice, "Both .* regulate bus 2"),
        (at_a_load, "no PV or slack bus"),
        (slack_rewritten, "needs `recourse` as it was built"),
    ],
)
def test_models_that_cannot_saturate_are_refused(small_study, edit, message):
    model = with_droop(*small_study)
    edit(model)
    with pytest.raises(sp.InputError, match=message):
        sp.monte_carlo(*small_study, 2, model=model, saturate=True)


def test_other_refusals(small_study):
    with pytest.raises(sp.InputError, match="two rules for the same limits"):
        sp.power_flow(small_study[0], saturate=True, enforce_q_limits=True)
    with pytest.raises(sp.InputError, match="saturate=True"):
        sp.monte_carlo(*small_study, 2).saturation()


def test_a_second_slack_of_a_matpower_case_holds_its_angle_under_saturation():
    network = changed(matpower_case("case9"), "bus", 1, [1, 8], [3, 9.0])
    assert sp.power_flow(network, saturate=True).buses.loc[2, "va_deg"] == pytest.approx(9)


def test_a_sample_beyond_the_reactive_limits_is_unsolved():
    network = changed(matpower_case("case9"), "gen", slice(None), 3, 40)
    uncertainty = sp.load_areas(network, 1, 0.1)
    assert not sp.monte_carlo(network, uncertainty, [[8.0]]).unsolved
    with pytest.warns(sp.SpiceWarning, match="1 of 2 samples have no power flow"):
        samples = sp.monte_carlo(network, uncertainty, [[0.0], [8.0]], saturate=True)
    assert samples.converged.tolist() == [True, False]


def test_pivoting_ends_where_plain_block_pivoting_cycles():
    """On seeded positive definite problems y = q + M w, 0 ≤ y ⟂ w ≥ 0, some of which cycle."""
    random, cycled = np.random.default_rng(0), 0
    for _ in range(100):
        a, b = random.normal(size=(2, 6, 6))
        m, q = a @ a.T / 100 + b - b.T + 0.01 * np.eye(6), random.normal(size=6)

        def due(sides, m=m, q=q):
            on, w = sides != 0, np.zeros(6)
            w[on] = np.linalg.solve(m[np.ix_(on, on)], -q[on])
            return -1 * np.where(on, w > 0, q + m @ w < 0)

        plain = guarded = np.zeros(6, dtype=int)
        pivoting = Pivoting(1)
        for _ in range(100):
            plain = due(plain)
            guarded = pivoting.next_sides(guarded[None], due(guarded)[None], np.array([0]))[0]
        cycled += (due(plain) != plain).any()
        assert (due(guarded) == guarded).all()
    assert cycled > 3


@pytest.mark.filterwarnings("ignore")
def test_matpowers_rule_equals_pandapowers():
    import pandapower
    from pandapower.converter.pypower import from_ppc

    network = matpower_case("case30")
    network = changed(network, "gen", slice(1, None), 3, [30, 30, 12, 9, 12])
    uncertainty = sp.load_areas(network, 2, 0.1)
    samples, limited = sp.monte_carlo(network, uncertainty, 4, enforce_q_limits=True), set()
    for row, xi in enumerate(samples.inputs):
        net = from_ppc(loaded(network, uncertainty, 0.1, xi).to_dict())
        pandapower.runpp(net, enforce_q_lims=True, numba=False)
        np.testing.assert_allclose(samples.vm_pu.loc[row], net.res_bus["vm_pu"], atol=1e-7)
        limited.add(int((net.res_gen["q_mvar"] > net.gen["max_q_mvar"] - 1e-6).sum()))
    assert len(limited) > 1


def test_units_with_one_infinite_limit_sit_at_the_other_together():
    case = matpower_case("case9").to_dict()
    case["gen"], case["gencost"] = case["gen"][[0, 1, 1, 2]], case["gencost"][[0, 1, 1, 2]]
    case["gen"][1:3, 1:5] = [[100, 0, 5, -np.inf], [63, 0, 2, -10]]
    network = sp.read_case(case)
    samples = sp.monte_carlo(network, sp.load_areas(network, 1, 0.1), 50, saturate=True)
    table = (
        samples.saturation().set_index(["quantity", "side", "element"])["probability"].sort_index()
    )
    sagging = (samples.vm_pu[2] < network.gen[1, 5] - 1e-7).mean()
    assert 0 < sagging < 1 and table["qg_mvar", "upper"][[2, 3]].tolist() == [sagging] * 2


def test_a_slack_without_the_range_is_named():
    network = changed(matpower_case("case33bw"), "gen", 0, 3, 2.0)
    with pytest.raises(sp.SolveError, match="reactive range runs out at bus 1"):
        sp.power_flow(network, engine="newton", saturate=True)


def test_behind_a_negative_reactance_the_voltage_gives_way_upward():
    network = changed(matpower_case("case9"), "branch", 3, 3, -0.25)  # generator 3's transformer
    free = sp.power_flow(network, engine="newton", distributed_slack=True).generators["qg_mvar"][3]
    network = changed(network, "gen", 2, 3, free - 1)
    held = sp.power_flow(network, engine="newton", saturate=True)
    assert held.generators["qg_mvar"][3] == pytest.approx(free - 1)
    assert 0 < held.buses["vm_pu"][3] - network.gen[2, 5] < 0.01
