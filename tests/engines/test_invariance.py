"""The base, the buses' numbers and a radial branch's phase shift change no physical result."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from truth import DATA, rebased

import spice_pyomo as sp

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=6)
BASES = st.sampled_from([0.003, 1.0, 37.0, 1e4])
SHIFTS = st.sampled_from([0.0, 30.0, -90.0, 150.0, 180.0, 330.0])


def grid(size):
    """A ring of four with a spur to a fifth bus, whose powers are `size` times a city's."""
    loads = [(3, 0, 0), (2, 30, 10), (1, 70, 20), (1, 40, 15), (2, 15, 5)]
    lines = [(1, 2, 0.08, 90), (2, 3, 0.1, 45), (3, 4, 0.09, 90), (4, 1, 0.07, 90), (4, 5, 0.2, 14)]
    units = [(1, 200, 100, 30), (2, 90, 20, 18), (5, 40, 8, 10), (5, 10, 4, 35)]
    return sp.read_case(
        {
            "baseMVA": 100 * size,
            "bus": [
                [i, kind, p * size, q * size, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.97]
                for i, (kind, p, q) in enumerate(loads, 1)
            ],
            "gen": [
                [b, 0.4 * p * size, 0, q * size, -q * size, 1.02, 100, 1, p * size, 0]
                for b, p, q, _ in units
            ],
            "branch": [
                [f, t, x / 8, x, 0.02, s * size, 0, 0, 0, 0, 1, -20, 20] for f, t, x, s in lines
            ],
            "gencost": [[2, 0, 0, 3, 0.05 / size**2, price / size, 0] for *_, price in units],
        }
    )


def disguised(network, base, numbers, shift):
    case = rebased(network, base).to_dict()
    case["branch"][-1, [9, 11, 12]] += shift
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = np.array(numbers)[case[table][:, columns].astype(int) - 1]
    case["bus"] = case["bus"][np.argsort(case["bus"][:, 0])]
    return sp.read_case(case)


def results(network, numbers, size, engine):
    uncertainty = sp.load_areas(network, dict(zip(numbers[1:], "abba", strict=True)), 0.03)
    optimum = sp.optimal_power_flow(network)
    expansion = sp.spice(optimum.network, uncertainty, engine=engine)
    sparse = sp.spice(network, uncertainty, engine=engine, cutoff=1e-3, safeguard=False)
    limited = sp.monte_carlo(optimum.network, uncertainty, 20, enforce_q_limits=True)
    found = {
        "flow": sp.power_flow(network, engine=engine).branches["s_to_mva"] / size,
        "cost": optimum.cost,
        "prices": optimum.buses.loc[numbers, "price_mw"] * size,
        "binding": optimum.binding.query("quantity != 'vm_pu'")["price"] * size,
        "risks": np.sort(expansion.risk(500)["probability"]),
        "voltages": expansion.sample(20).vm_pu[numbers],
        "sparse": sparse.sample(20).qg_mvar / size,
        "trusted": [sp.check_expansion(e).trusted for e in (expansion, sparse)],
        "limited": limited.qg_mvar / size,
    }
    for method in ("iterative", "direct"):
        safe = sp.chance_constrained_opf(network, uncertainty, method=method, engine="newton")
        found[method] = safe.cost - optimum.cost
    return found


@pytest.mark.parametrize("size", [1.0, 1e-4])
def test_no_physical_result_changes(size, engine):
    network = grid(size)
    expected = results(network, [1, 2, 3, 4, 5], size, engine)
    assert expected["iterative"] > 1 and expected["risks"][-1] > 0.3

    @SEEDED
    @given(BASES, st.permutations([3, 8, 21, 700, 9001]), SHIFTS)
    @example(100.0, [1, 2, 3, 4, 5], 150.0)
    def check(base, numbers, shift):
        found = results(disguised(network, base, numbers, shift), numbers, size, engine)
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=2e-4, atol=2e-4, err_msg=name)

    check()


@pytest.mark.parametrize("base", [0.01, 1, 100])
@pytest.mark.parametrize("name", ["small_rating", "small_rating_base1"])
def test_a_small_cable_on_any_base(name, base):
    network = rebased(sp.read_case(DATA / "faults" / f"{name}.m"), base)
    assert sp.optimal_power_flow(network).cost == pytest.approx(1.53513, abs=1e-5)
    for method in ("iterative", "direct"):
        result = sp.chance_constrained_opf(network, sp.load_areas(network, 1, 0.02), method=method)
        assert result.cost == pytest.approx(1.5934, abs=1e-4)


def test_a_small_cable_in_a_large_grid():
    case = sp.read_case(DATA / "faults/small_rating.m").to_dict()
    case["bus"][0, 2], case["gen"][0, 8] = 500, 1000
    solution = sp.optimal_power_flow(sp.read_case(case))
    assert solution.branches["s_from_mva"].item() == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e8])
def test_an_added_variable_in_any_unit(small_study, unit, engine):
    model = sp.power_flow_model(*small_study)
    model.y = pyo.Var(bounds=(None, 2 * unit))
    model.law = pyo.Constraint(expr=model.y == unit * model.xi[0] ** 2)
    for degree in (1, 2):
        expansion = sp.spice(*small_study, model=model, degree=degree, engine=engine)
        doubts = sp.check_expansion(expansion, model=model).doubts
        assert any(doubt.startswith("y of") for doubt in doubts) == (degree == 1)
    for samples in (expansion.sample(), sp.monte_carlo(*small_study, model=model)):
        risk = samples.risk().set_index("quantity").loc["y", "probability"]
        assert risk == pytest.approx(1 - np.sqrt(2 / 3), abs=0.012)


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_a_limit_on_an_added_variable_in_any_unit(method):
    network = sp.read_case("case14_ieee")
    uncertainty, premiums = sp.load_areas(network, 2, 0.02), []
    for unit in (1e-8, 1.0, 1e8):
        model = sp.power_flow_model(network, uncertainty)
        model.fumes = pyo.Var(bounds=(None, 2.5 * unit))
        model.law = pyo.Constraint(expr=model.fumes == unit * (model.pg[1] + 0.2 * model.pg[2]))
        result = sp.chance_constrained_opf(
            network, uncertainty, model=model, method=method, engine="newton"
        )
        premiums.append(result.cost - result.deterministic_cost)
    assert premiums == pytest.approx([premiums[1]] * 3, rel=1e-4) and premiums[1] > 10
