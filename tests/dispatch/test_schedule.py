"""Several periods, joined by ramps and stores."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog
from truth import changed, polar_flow, rebased

import spice_pyomo as sp
from spice_pyomo.dispatch.security.securing import Securing

CASE5, CASE30 = sp.read_case("case5_pjm"), sp.read_case("case30_ieee")
SIX = pd.DataFrame({"load_factor": [0.7, 0.62, 0.8, 1, 0.95, 0.75]})
THREE = pd.DataFrame({"hour": [0, 2, 3], "load_factor": [0.6, 1.0, 0.8]})
STORE = {"bus": 5, "power_mw": 30, "energy_mwh": 60, "efficiency": 0.9}
LARGE = {"bus": 3, "power_mw": 80, "energy_mwh": 160, "efficiency": 0.9}


def at(network, factor):
    return changed(network, "bus", ..., slice(2, 4), factor * network.bus[:, 2:4])


def steps(day):
    """Each unit's, as a share of its Pmax per hour."""
    moves = day.generators["pg_mw"].unstack(sort=False).diff().abs().iloc[1:].to_numpy()
    return moves / day.hours[:-1, None] / np.maximum(day.periods[0].network.gen[:, 8], 1e-3)


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({}, 33_140.75),
        ({"storage": STORE}, 32_792.83),
        ({"storage": STORE, "ramp": 0.25}, 33_063.11),
    ],
)
def test_the_cost_of_hours_stacked_in_one_model(options, cost):
    assert sp.schedule(CASE30, SIX, **options).cost == pytest.approx(cost, rel=1e-6)


def test_periods_of_unequal_length_cost_what_one_pyomo_model_finds():
    day = sp.schedule(CASE5, THREE, storage=LARGE, ramp=0.3)
    assert day.hours.tolist() == [2, 1, 1] and steps(day).max() == pytest.approx(0.3, abs=1e-6)

    m, energy, cost = pyo.ConcreteModel(), 0.8, 0
    m.charge, m.discharge = (pyo.Var(range(3), bounds=(0, 0.8), initialize=0) for _ in range(2))
    m.links, hours = pyo.ConstraintList(), []
    for t, (length, factor) in enumerate(
        zip(day.hours.tolist(), THREE["load_factor"], strict=True)
    ):
        m.add_component(f"hour{t}", hour := sp.optimal_power_flow_model(at(CASE5, factor)))
        hour.cost.deactivate()
        hour.pd[3].expr += m.charge[t] - m.discharge[t]
        energy = energy + length * (0.9 * m.charge[t] - m.discharge[t] / 0.9)
        m.links.add((0.8 * (t == 2), energy, 1.6))
        for g, most in enumerate(0.3 * day.hours[t - 1] * CASE5.gen[:, 8] / 100 if t else (), 1):
            m.links.add((-most, hour.pg[g] - hours[-1].pg[g], most))
        cost, hours = cost + length * hour.cost.expr, [*hours, hour]
    m.total = pyo.Objective(expr=cost)
    pyo.assert_optimal_termination(pyo.SolverFactory("spice.ipopt").solve(m))
    assert day.cost == pytest.approx(pyo.value(m.total), rel=1e-6)


def test_with_no_ramps_and_no_stores_a_day_is_its_hours():
    areas = sp.load_areas(CASE5, 2, 0.02)
    plain, safe = sp.schedule(CASE5, THREE), sp.schedule(CASE5, THREE, areas)
    for t, factor in enumerate(THREE["load_factor"]):
        alone = sp.optimal_power_flow(at(CASE5, factor))
        assert plain.periods[t].cost == pytest.approx(alone.cost, rel=1e-7)
        np.testing.assert_allclose(
            plain.periods[t].buses["price_mw"], alone.buses["price_mw"], 1e-5
        )
        alone = sp.chance_constrained_opf(at(CASE5, factor), areas.scaled(factor), engine="newton")
        assert safe.periods[t].cost == pytest.approx(alone.cost, rel=1e-5)
        np.testing.assert_allclose(safe.periods[t].error_prices, alone.error_prices, 0.01, 1e-3)
    assert safe.deterministic_cost == pytest.approx(plain.cost, rel=1e-7)


def test_a_price_is_what_one_more_mw_in_that_period_costs():
    def day(more):
        profile = pd.DataFrame({"hour": [0, 2, 3], "area 2 MW": [180 + more, 300, 240]})
        return sp.schedule(changed(CASE5, "bus", 1, 6, 2), profile, storage=LARGE, ramp=0.05)

    price, mvar = day(0).buses.loc[("hour 0", 2), ["price_mw", "price_mvar"]]
    slope = (day(0.1).cost - day(-0.1).cost) / 0.2 / 2
    assert slope == pytest.approx(price + mvar * 98.61 / 300, rel=1e-3)


def test_each_saved_dispatch_has_its_store_and_its_load(tmp_path):
    day = sp.schedule(CASE30, SIX, storage=STORE | {"initial_mwh": 10})
    stored = day.storage
    assert stored["energy_mwh"].between(-1e-5, 60 + 1e-5).all()
    assert stored["energy_mwh"].iloc[-1] == pytest.approx(10, abs=1e-4)
    for t, path in enumerate(day.save(tmp_path)):
        saved = sp.read_case(path)
        case = replace(at(CASE30, SIX["load_factor"][t]), gen=saved.gen).to_dict()
        case["bus"][4, 2] += stored["charge_mw"].iloc[t] - stored["discharge_mw"].iloc[t]
        truth = abs(polar_flow(sp.read_case(case)))
        np.testing.assert_allclose(day.periods[t].buses["vm_pu"], truth, atol=1e-6)
        np.testing.assert_allclose(sp.power_flow(saved).buses["vm_pu"], truth, atol=1e-6)


def test_no_store_wastes_power_where_prices_are_negative():
    paid = replace(CASE5, gencost=CASE5.gencost * [1, 1, 1, 1, -1, -1, -1])
    day = sp.schedule(paid, THREE, storage=LARGE)
    assert (day.table["price_mw"] < 0).all() and day.cost < sp.schedule(paid, THREE).cost - 100
    # The table's energy follows from the net powers, so any waste would show as an overflow.
    assert day.storage["energy_mwh"].max() == pytest.approx(160, abs=1e-3)
    assert day.storage["energy_mwh"].iloc[-1] > 80 - 1e-3


def test_a_store_gets_back_a_direction_that_was_barred_while_power_was_free():
    """Only the outages give the first and the last hour a price."""
    wind = {"wind": {"bus": 5, "forecast_mw": 600, "std_mw": 10, "curtail": True}}
    lost, by_hand = sp.outages(CASE5, branches=[1, 3, 6], rating_factor=1.2), 0
    factors, powers = [0.4, 0.2, 0.45], [0, -50, 50 * 0.9**2]
    for factor, power in zip(factors, powers, strict=True):
        hour = changed(at(CASE5, factor), "bus", 3, 2, factor * CASE5.bus[3, 2] - power)
        by_hand += sp.optimal_power_flow(hour, sp.read_uncertainty(hour, wind), outages=lost).cost
    store = {"bus": 4, "power_mw": 50, "energy_mwh": 200, "efficiency": 0.9, "initial_mwh": 0}
    study = CASE5, pd.Series(factors), sp.read_uncertainty(CASE5, wind)
    day = sp.schedule(*study, delta=None, storage=store, outages=lost)
    assert day.cost == pytest.approx(by_hand, rel=1e-4)
    assert day.table["stores_mw"].tolist() == pytest.approx(powers, abs=0.01)
    safe = sp.schedule(*study, storage=store, outages=lost)
    assert safe.table["stores_mw"].tolist() == pytest.approx(powers, abs=0.01)


@pytest.mark.parametrize("base_mva", [100, 7])
def test_a_small_store_takes_the_best_of_all_directions_at_negative_prices(base_mva):
    network = rebased(changed(CASE5, "gencost", 4, 5, -20), base_mva)
    profile = pd.DataFrame({"hour": [0, 1, 3, 4, 4.5], "load_factor": [0.3, 0.35, 0.25, 0.3, 0.4]})
    store = {"bus": 4, "power_mw": 10, "energy_mwh": 4, "efficiency": 0.8, "initial_mwh": 0}
    without, day = (sp.schedule(network, profile, storage=own) for own in ([], store))
    prices, best = without.buses["price_mw"].xs(4, level=1).to_numpy() * day.hours, 0
    for signs in map(np.array, itertools.product([1, -1], repeat=5)):  # 1 charges
        stored = np.tril(np.ones((5, 5))) * day.hours * signs * 0.8 ** signs.astype(float)
        limits = np.vstack([stored, -stored]), [4] * 5 + [0] * 5
        best = min(best, linprog(prices * signs, *limits, bounds=(0, 10)).fun)
    assert day.cost - without.cost == pytest.approx(best, rel=5e-3)


def test_the_plain_cost_lets_the_units_of_a_bus_divide_its_reactive_power():
    reactive = CASE5.gencost * [1, 1, 1, 1, 0, 0, 0]
    reactive[0, 4] = 0.5
    network = replace(CASE5, gencost=np.vstack([CASE5.gencost, reactive]))
    day = sp.schedule(network, THREE, sp.load_areas(network, 2, 0.01), ramp=0.3)
    assert day.deterministic_cost == pytest.approx(sp.schedule(network, THREE, ramp=0.3).cost)


def test_a_second_search_that_misses_an_outage_never_lowers_a_cost_unsaid(monkeypatch):
    study = CASE5, pd.Series([0.9, 1.0]), sp.load_areas(CASE5, 1, 0.01)
    lost = sp.outages(CASE5, branches=[3], rating_factor=1.2)
    usual, start = sp.schedule(*study, outages=lost).periods, Securing.__init__

    def forgetful(self, job, intact, team, aside=None):
        start(self, job, intact, team, set() if aside is None else {0})
        self.moves_shares = job.plan.period == "hour 2"  # which calls for that search

    monkeypatch.setattr(Securing, "__init__", forgetful)
    with pytest.warns(sp.SpiceWarning, match="cost of security leaves out 1 outage") as told:
        first, second = sp.schedule(*study, outages=lost).periods
    assert first.secure_cost == pytest.approx(usual[0].secure_cost) and len(told) == 1
    assert first.secure_cost > first.deterministic_cost + 100
    assert second.secure_cost < usual[1].secure_cost - 100


def test_ramps_are_the_cases_own_unless_given():
    gen = np.pad(CASE5.gen[:, :10], ((0, 0), (0, 11)))
    gen[:, 18] = 0.15 * gen[:, 8]  # in 30 minutes
    own, given = sp.schedule(replace(CASE5, gen=gen), THREE), sp.schedule(CASE5, THREE, ramp=0.3)
    free = sp.schedule(replace(CASE5, gen=gen), THREE, ramp=math.inf)
    assert own.cost == pytest.approx(given.cost) and free.cost < own.cost - 100
    assert free.cost == pytest.approx(sp.schedule(CASE5, THREE).cost)


def test_loads_that_depend_on_voltage_stay_so_beside_a_store():
    network = replace(CASE5, zip_load=[[3, 0.5, 0.2, 0.5, 0.2]])
    day = sp.schedule(network, THREE, sp.load_areas(network, 2, 0.02), storage=LARGE, ramp=0.3)
    assert day.storage["discharge_mw"].max() > 10 and day.validate(2000).holds
    for period in day.periods:
        again = sp.power_flow(period.network).generators["pg_mw"]
        np.testing.assert_allclose(again, period.solution.generators["pg_mw"], atol=1e-4)


WINDY = {
    "areas": {"by": 2, "epsilon": 0.02},
    "wind": {"bus": 2, "forecast_mw": 50, "epsilon": 0.15, "capacity_mw": 900},
    "storage": LARGE,
}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"saturate": True},
        {"joint": True},
        {"participation": "optimal"},
        {"measure": "cvar", "distributed_slack": True},
        {"engine": "ipopt"},
        {"outages": sp.outages(CASE5, branches=[1, 3], rating_factor=1.2), "saturate": True},
        {"outages": sp.outages(CASE5, branches=[3], rating_factor=1.2), "participation": "optimal"},
    ],
    ids=lambda options: "+".join(options),
)
def test_every_period_holds_its_risk_and_its_ramps(options):
    profile = THREE.assign(**{"wind 2": [80, 40, 0]})
    day = sp.schedule(CASE5, profile, sp.read_uncertainty(CASE5, WINDY), ramp=0.3, **options)
    checked = day.validate(3000)
    assert checked.holds and steps(day).max() < 0.3 + 1e-5
    assert day.cost > day.deterministic_cost and day.storage["discharge_mw"].max() > 10
    assert day.plants["p_mw"].tolist() == pytest.approx([80, 40, 0])
    if "outages" in options:
        assert (day.outages["status"] == "secure").all() and day.outages["binding"].any()
    elif "measure" not in options:
        assert checked.table["any_rate" if "joint" in options else "rate"].max() > 0.04


def test_a_store_takes_wind_that_would_be_curtailed():
    farm = {"bus": 30, "forecast_mw": 60, "epsilon": 0.1, "curtail": True}
    profile = pd.DataFrame({"load_factor": [0.8, 0.8], "wind 30": [60, 10]})
    study = CASE30, profile, sp.read_uncertainty(CASE30, {"wind": farm})
    alone, beside = (sp.schedule(*study, storage=s) for s in ([], STORE | {"bus": 30}))
    assert alone.plants["share"].tolist() == pytest.approx([0.78, 1], abs=0.04)
    assert beside.plants["share"].iloc[0] > 0.95 and beside.validate(4000).holds
    assert sp.schedule(*study, delta=None).plants["share"].iloc[0] > alone.plants["share"].iloc[0]


@pytest.mark.parametrize("uncertain", [False, True])
def test_an_outage_is_secured_in_every_period_or_set_aside_by_name(uncertain):
    lost = sp.outages(CASE5, branches=[3], generators=[5])
    study = CASE5, THREE, sp.load_areas(CASE5, 2, 0.01) if uncertain else None
    with pytest.warns(sp.SpiceWarning, match="generator 5 at bus 5 at hour 2"):
        day = sp.schedule(*study, storage=STORE, ramp=0.5, outages=lost, saturate=True)
    assert (day.outages["status"] == "secure").groupby(level=1).sum().tolist()[0] == 3
    for period in day.periods:
        after = changed(period.network, "branch", 2, 10, 0)
        flows = sp.power_flow(after, saturate=True).branches[["s_from_mva", "s_to_mva"]]
        assert (flows.max(axis=1) < CASE5.branch[flows.index - 1, 7] + 1e-3).all()


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        (
            [0.5, 0.5, 1.0],
            {"ramp": 0.1},
            r"at hour 3 .*\n  generator \d at bus \d: ramp up is short",
        ),
        ([1.0, 1.7, 1.0], {}, r"at hour 2 .*\n  .*limit.* is short"),
        (
            [1.3, 1.47],
            {"storage": LARGE | {"energy_mwh": 10}},
            r"hour 2 .*\n  store 3: energy is short",
        ),
        (
            [0.8, 0.8, 1.5, 0.8],
            {"storage": {"bus": 4, "power_mw": 20, "energy_mwh": 1000, "efficiency": 0.9}},
            r"^(?!(.|\n)*energy is short)(.|\n)*hour 3 .*\n  store 4: power is short",
        ),
    ],
)
def test_no_schedule_names_the_hour_and_the_cause(factors, options, message):
    with pytest.raises(sp.SolveError, match=message):
        sp.schedule(CASE5, pd.Series(factors), **options)


def test_no_room_for_the_margins_names_the_hour():
    profile = pd.DataFrame({"load_factor": [0.6, 1.35]})
    with pytest.raises(sp.SolveError, match="at hour 2 was found that holds every limit"):
        sp.schedule(CASE5, profile, sp.load_areas(CASE5, 1, 0.06), participation="range")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"storage": STORE | {"bus": 9}}, "9"),
        ({"storage": {"bus": 3}}, "needs power_mw and energy_mwh"),
        ({"storage": STORE | {"efficiency": 90}}, "efficiency"),
        ({"storage": STORE | {"initial_mwh": 61}}, "initial_mwh"),
        ({"storage": STORE | {"size": 1}}, "Unknown key"),
        ({"ramp": -1}, "ramp"),
        ({"joint": True, "delta": 0.1}, "delta, joint would have no effect"),
        ({"participation": "optimal"}, "no effect"),
        ({"max_rounds": 3, "seed": 1}, "max_rounds, seed would have no effect"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.schedule(CASE5, THREE, **options)


def test_other_studies_say_that_they_leave_a_store_idle():
    with pytest.warns(sp.SpiceWarning, match="stores stay idle"):
        sp.optimal_power_flow(CASE5, sp.read_uncertainty(CASE5, WINDY))
    with pytest.raises(sp.InputError, match="no uncertainty to sample"):
        sp.schedule(CASE5, THREE).validate()
