import numpy as np
import pytest
from truth import changed, matpower_case, reference

import spice_pyomo as sp
from benchmarks.pglib import baseline


@pytest.mark.parametrize("variant", ["", "__api", "__sad"])
@pytest.mark.parametrize("case", ["case3_lmbd", "case24_ieee_rts", "case89_pegase", "case300_ieee"])
def test_cost_equals_pglibs_baseline(case, variant):
    network = sp.read_case(case + variant)
    solution = sp.optimal_power_flow(network)
    assert solution.cost == pytest.approx(baseline()[case + variant][1], rel=1e-4)
    flows = solution.branches[["s_from_mva", "s_to_mva"]].max(axis=1)
    assert (flows <= network.branch[:, 5] + 1e-4).all()
    again = sp.power_flow(solution.network, engine="newton")
    np.testing.assert_allclose(again.buses, solution.buses[["vm_pu", "va_deg"]], atol=1e-5)


@pytest.mark.parametrize(
    "name",
    ["case9", "case9Q", "case14", "case24_ieee_rts", "case30pwl", "case33bw", "case118", "case141",
     "case300", "case_ACTIVSg200"],
)  # fmt: skip
def test_cost_equals_matpowers(name):
    cost = sp.optimal_power_flow(matpower_case(name)).cost
    assert cost == pytest.approx(reference(name)["opf_cost"], rel=1e-5)


def test_a_quartic_cost_is_minimised():
    case = matpower_case("case9").to_dict()
    costs = np.array([[1e-6, 2e-4, 0.1, 5, 150], [0, 5e-4, 0.08, 1, 600], [0, 0, 0.12, 1, 335]])
    case["gencost"] = np.column_stack([np.tile([2, 0, 0, 5], (3, 1)), costs])
    solution = sp.optimal_power_flow(sp.read_case(case))
    outputs = solution.generators["pg_mw"]
    assert solution.cost == pytest.approx(sum(map(np.polyval, costs, outputs)))
    marginal = [np.polyval(np.polyder(c), p) for c, p in zip(costs, outputs, strict=True)]
    np.testing.assert_allclose(solution.buses["price_mw"].iloc[:3], marginal, rtol=1e-5)


@pytest.mark.parametrize(("column", "price"), [(2, "price_mw"), (3, "price_mvar")])
def test_bus_prices_are_the_cost_of_more_demand(column, price):
    network = sp.read_case("case30_ieee")
    more, less = (
        sp.optimal_power_flow(
            changed(network, "bus", 29, column, network.bus[29, column] + step)
        ).cost
        for step in (0.05, -0.05)
    )
    ours = sp.optimal_power_flow(network).buses.loc[30, price]
    assert ours == pytest.approx((more - less) / 0.1, rel=2e-3)


@pytest.mark.parametrize(
    ("case", "quantity", "table", "column", "step"),
    [
        ("case30_ieee", "s_from_mva", "branch", 5, 0.05),
        ("case30_ieee", "vm_pu", "bus", 11, 1e-4),
        ("case30_ieee", "qg_mvar", "gen", 3, 0.1),
        ("case14_ieee__sad", "angle_deg", "branch", 12, 1e-3),
    ],
)
def test_a_binding_limits_price_is_what_easing_it_saves(case, quantity, table, column, step):
    network = sp.read_case(case)
    solution = sp.optimal_power_flow(network)
    row = solution.binding.query("quantity == @quantity and side == 'upper'").iloc[0]
    eased = changed(network, table, row["element"] - 1, column, row["limit"] + step)
    saved = solution.cost - sp.optimal_power_flow(eased).cost
    assert row["price"] == pytest.approx(saved / step, rel=0.03)


def test_an_impossible_rating_is_named_with_its_shortfall():
    network = changed(sp.read_case("case30_ieee"), "branch", 33, 5, 2.0)  # bus 26's only line
    with pytest.raises(sp.SolveError, match=r"branch 34 \(25-26\): flow upper limit at its to end "
                       r"is short by 2\.19 MVA(.|\n)*--ignore-flow-limits 34"):  # fmt: skip
        sp.optimal_power_flow(network)
    assert sp.optimal_power_flow(network, ignore_flow_limits=[34]).cost == pytest.approx(
        8208.5, abs=0.1
    )


def test_too_little_generation_is_named():
    network = changed(sp.read_case("case14_ieee"), "gen", 0, 8, 150.0)
    with pytest.raises(sp.SolveError, match=r"generator \d at bus \d: active upper limit.* MW"):
        sp.optimal_power_flow(network)


def test_a_saved_dispatch_reads_back_to_the_same_flow(tmp_path):
    solution = sp.optimal_power_flow(sp.read_case("case118_ieee"))
    solution.network.save(tmp_path / "dispatch.m")
    again = sp.power_flow(sp.read_case(tmp_path / "dispatch.m"))
    np.testing.assert_allclose(again.branches, solution.branches, atol=1e-4)


def test_bad_cases_and_options():
    network = sp.read_case("case14_ieee")
    with pytest.raises(sp.InputError, match="no generator costs"):
        sp.optimal_power_flow(matpower_case("quirks8"))
    with pytest.raises(
        sp.InputError, match="lower limit lies above the upper for pg_mw of generator 2"
    ):
        sp.optimal_power_flow(changed(network, "gen", 1, 9, 500.0))
    with pytest.raises(sp.InputError, match="names 4, which is no bus with a generator"):
        sp.optimal_power_flow(network, ignore_q_limits=[4])
