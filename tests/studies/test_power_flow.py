import warnings

import numpy as np
import pytest
from truth import DATA, changed, matpower_case, polar_flow, reference

import spice_pyomo as sp

CASES = sorted(path.stem for path in (DATA / "reference").glob("*.json"))


@pytest.mark.parametrize("name", CASES)
def test_equals_matpower(name, engine):
    solution = sp.power_flow(matpower_case(name), engine=engine)
    for table, columns in reference(name).items():
        if table == "opf_cost":
            continue
        ours = getattr(solution, table).loc[columns.pop("index")]
        for column, values in columns.items():
            tolerance = 1e-8 if column == "vm_pu" else 1e-5
            np.testing.assert_allclose(ours[column], values, atol=tolerance, rtol=0, err_msg=column)


def test_losses_are_what_the_branches_absorb():
    solution = sp.power_flow(matpower_case("quirks8"), engine="newton")
    flows = reference("quirks8")["branches"]
    assert solution.losses_mw == pytest.approx(sum(flows["p_from_mw"] + flows["p_to_mw"]), abs=1e-5)


@pytest.mark.parametrize(
    ("table", "row", "column", "value"),
    [
        ("bus", 8, 2, 60.0),
        ("bus", 8, 3, 30.0),
        ("bus", 8, 4, 9.0),
        ("bus", 8, 5, 0.0),
        ("bus", 2, 1, 1),
        ("gen", 1, 1, 80.0),
        ("gen", 1, 5, 1.03),
        ("gen", 0, 5, 1.03),
        ("branch", 2, 2, 0.1),
        ("branch", 2, 3, 0.1),
        ("branch", 3, 4, 0.3),
        ("branch", 7, 8, 1.05),
        ("branch", 7, 9, 8.0),
        ("branch", 2, 1, 4),
    ],
)
def test_a_second_operating_point_owes_nothing_to_the_first(engine, table, row, column, value):
    network = changed(sp.read_case("case14_ieee"), "gen", 2, 2, 0.0)
    first = sp.power_flow(network, engine=engine)
    other = changed(network, table, row, column, value)
    moved = sp.power_flow(other, engine=engine).buses
    voltages = moved["vm_pu"] * np.exp(1j * np.radians(moved["va_deg"]))
    np.testing.assert_allclose(voltages, polar_flow(other), atol=1e-8)
    assert not np.allclose(moved, first.buses, atol=1e-5)
    assert sp.power_flow(network, engine=engine).buses.equals(first.buses)


def test_the_kept_model_follows_a_function_of_its_parameters(engine, monkeypatch):
    from spice_pyomo.formulations import power_flow

    add_demand = power_flow._add_demand

    def add_absolute_demand(m):
        add_demand(m)
        for b in m.buses:
            m.pd[b] = abs(m.p_load[b])

    monkeypatch.setattr(power_flow, "_add_demand", add_absolute_demand)
    network = changed(sp.read_case("case14_ieee"), "branch", 0, 2, 0.0123)  # a grid of its own
    for load in (10.0, 60.0):
        other = changed(network, "bus", 8, 2, load)
        vm = sp.power_flow(other, engine=engine).buses["vm_pu"]
        np.testing.assert_allclose(vm, abs(polar_flow(other)), atol=1e-8)


def test_no_solution_names_the_remedy(engine):
    network = changed(sp.read_case("case14_ieee"), "bus", 13, 2, 900.0)
    with pytest.raises(sp.SolveError, match=r"No power flow solution.*optimal_power_flow"):
        sp.power_flow(network, engine=engine)


def test_distributed_slack_is_shared_equally(engine):
    network = matpower_case("case9")
    solution = sp.power_flow(network, engine=engine, distributed_slack=True)
    change = solution.generators["pg_mw"].to_numpy() - network.gen[:, 1]
    assert abs(change[0]) > 0.05
    np.testing.assert_allclose(change, change[0], atol=1e-7)
    np.testing.assert_allclose(
        solution.buses["vm_pu"], abs(polar_flow(solution.network)), atol=1e-8
    )


def test_reactive_limits_turn_buses_into_pq(engine):
    network = matpower_case("case118")
    free = sp.power_flow(network, engine=engine).generators["qg_mvar"].to_numpy()
    held = sp.power_flow(network, engine=engine, enforce_q_limits=True)
    q, high, low = held.generators["qg_mvar"].to_numpy(), network.gen[:, 3], network.gen[:, 4]
    passed = (free > high) | (free < low)
    assert network.gen[passed, 0].tolist() == [19, 32, 34, 92, 103, 105]
    np.testing.assert_allclose(q[passed], np.clip(free, low, high)[passed], atol=1e-6)
    assert ((q <= high + 1e-6) & (q >= low - 1e-6)).all()
    vm = held.buses.loc[network.gen[:, 0].astype(int), "vm_pu"].to_numpy()
    np.testing.assert_allclose(vm[~passed], network.gen[~passed, 5], atol=1e-9)
    again = sp.power_flow(held.network, engine="newton")
    np.testing.assert_allclose(again.buses, held.buses, atol=1e-7)


def two_islands():
    case = matpower_case("case9").to_dict()
    copy = {name: case[name].copy() for name in ("bus", "gen", "branch")}
    copy["bus"][:, 0] += 100
    copy["gen"][:, 0] += 100
    copy["branch"][:, :2] += 100
    case |= {name: np.vstack([case[name], table]) for name, table in copy.items()}
    case["gencost"] = np.vstack([case["gencost"]] * 2)
    with warnings.catch_warnings(action="ignore"):
        return sp.read_case(case)


def test_each_island_has_its_own_slack_and_recourse(engine):
    network = two_islands()
    vm = sp.power_flow(network, engine=engine).buses["vm_pu"]
    np.testing.assert_allclose(vm, reference("case9")["buses"]["vm_pu"] * 2, atol=1e-8)
    uncertainty = sp.load_areas(network, {5: "west", 7: "west", 9: "west"}, 0.1)
    spread = sp.spice(network, uncertainty, engine=engine).coefficients("pg_mw").iloc[:, 1]
    np.testing.assert_allclose(spread.loc[2:], [10.5, 10.5, 0, 0, 0], atol=1e-7)
    assert sp.optimal_power_flow(network).cost == pytest.approx(2 * reference("case9")["opf_cost"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: sp.power_flow("case9"), "must come from read_case"),
        (lambda n: sp.power_flow(n, engine="newtn"), "Did you mean 'newton'"),
        (lambda n: sp.power_flow(n, ipopt_options={"tol": "tight"}), "IPOPT refuses"),
        (lambda n: sp.power_flow(n, model=object()), "not a deterministic power flow model"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sp.InputError, match=message):
        call(sp.read_case("case5_pjm"))
