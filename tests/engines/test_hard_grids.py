"""Grids that invite a wrong solution. Values are MATPOWER 8.1's."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from truth import DATA, changed, loaded, matpower_case, polar_flow

import spice_pyomo as sp
from spice_pyomo.cli import commands


def fault(name):
    return sp.read_case(DATA / "faults" / name)


@pytest.mark.parametrize("stored_angle", [0, 5, 30])
def test_a_generator_behind_a_shift(engine, stored_angle):
    network = changed(fault("shift150_generator.m"), "bus", 1, 8, stored_angle)
    solution = sp.power_flow(network, engine=engine)
    assert solution.losses_mw == pytest.approx(0.04614, abs=1e-5)
    assert solution.buses.loc[2, "va_deg"] == pytest.approx(-147.356, abs=1e-3)
    expansion = sp.spice(network, sp.load_areas(network, 1, 1e-3), engine=engine)
    np.testing.assert_allclose(expansion.sample(5).losses_mw, 0.04614, atol=2e-4)


def test_a_load_behind_a_shift(engine):
    buses = sp.power_flow(fault("shift150_load.m"), engine=engine).buses
    assert buses.loc[2].tolist() == pytest.approx([0.99873, -153.351], rel=1e-5)
    lowest = sp.power_flow(fault("pandapower_flat.mat"), engine=engine).buses["vm_pu"].min()
    assert lowest == pytest.approx(fault("pandapower_solved.mat").bus[:, 7].min(), abs=1e-8)


def test_parallel_shifts_that_differ_by_a_turn(engine):
    case = fault("shift150_load.m").to_dict()
    case["branch"] = np.repeat(case["branch"], 2, axis=0)
    case["branch"][:, 2:4] *= 2
    case["branch"][1, 9] = -210
    buses = sp.power_flow(sp.read_case(case), engine=engine).buses
    assert buses.loc[2].tolist() == pytest.approx([0.99873, -153.351], rel=1e-5)


def test_a_stored_low_voltage_solution_is_left(engine):
    case = fault("shift150_load.m").to_dict()
    case["bus"][1, 7:9] = 0.063, -221
    assert sp.power_flow(sp.read_case(case), engine=engine).buses.loc[2, "vm_pu"] > 0.99


def test_an_angle_limit_past_a_right_angle_binds():
    case = fault("shift150_generator.m").to_dict()
    case["branch"][0, 11:13] = 148, 160
    solution = sp.optimal_power_flow(sp.read_case(case))
    assert solution.buses.loc[2, "va_deg"] == pytest.approx(-148, abs=1e-4)
    assert solution.binding.query("quantity == 'angle_deg'")["limit"].item() == pytest.approx(148)
    case["branch"][0, 11] = 1e30
    with pytest.raises(sp.InputError, match="No angle meets ANGMIN and ANGMAX of branch 1"):
        sp.optimal_power_flow(sp.read_case(case))


def test_plausibility_is_judged_by_the_cases_limits():
    low = changed(sp.read_case("case14_ieee"), "bus", 13, 3, 93.0)
    with pytest.raises(sp.SolveError, match=r"bus 14 sits at 0\.6"):
        sp.spice(low, sp.load_areas(low, 1, 0.001))
    lax = changed(low, "bus", 13, 12, 0.5)
    assert sp.spice(lax, sp.load_areas(lax, 1, 0.001)).sample(1).vm_pu.loc[0, 14] < 0.7


def test_a_collapsed_sample_counts_only_if_the_grid_gets_there(monkeypatch):
    from spice_pyomo.solvers.batch import BatchSolver

    network = changed(sp.read_case("case14_ieee"), "bus", 13, 3, 85.0)
    uncertainty, solve = sp.load_areas(network, {14: "end"}, 0.1), BatchSolver.solve
    truth = abs(polar_flow(loaded(network, uncertainty, 0.1, [1.0])))

    def halved(*arguments):
        values, converged = solve(*arguments)
        return values / 2, converged

    monkeypatch.setattr(BatchSolver, "solve", halved)
    samples = sp.monte_carlo(network, uncertainty, [[1.0]])
    np.testing.assert_allclose(samples.vm_pu.loc[0], truth, atol=1e-7)
    assert truth[13] < 0.7


def test_a_sample_is_not_taken_from_the_lower_branch(monkeypatch):
    """Two buses have V⁴ + (2 Q X − 1) V² + X² S² = 0. Newton is led to the lower root once."""
    from spice_pyomo.solvers.newton import Equations

    case = fault("shift150_load.m").to_dict()
    case["branch"][0, [2, 3, 9]], case["gen"][0, 5] = (0, 0.5, 0), 1
    case["bus"][1, [2, 3, 12]] = 20, 0, 0.3
    network, solve = sp.read_case(case), Equations.solve
    misled = []

    def misleading(self, start, tolerance):
        if start[1] == 3.95 and not misled:
            misled.append(True)
            start = start.copy()
            start[self.unknowns] *= 0.45
        return solve(self, start, tolerance)

    monkeypatch.setattr(Equations, "solve", misleading)
    monkeypatch.setattr("spice_pyomo.solvers.batch._MOST_CHORD_STEPS", 1)
    samples = sp.monte_carlo(network, sp.load_areas(network, 1, 1.0), [[3.95]])
    upper = np.sqrt((1 + np.sqrt(1 - 0.99**2)) / 2)
    assert misled and samples.vm_pu.loc[0, 2] == pytest.approx(upper, abs=1e-6)


def test_a_capability_curve_binds_everywhere():
    network = fault("capability_curve.m")
    optimum = sp.optimal_power_flow(network)
    assert optimum.cost == pytest.approx(2949.1813, abs=1e-3)
    assert "q_upper_curve_mvar" in optimum.binding["quantity"].tolist()
    lifted = sp.optimal_power_flow(network, ignore_q_limits=[2])
    assert lifted.cost == pytest.approx(1000, abs=0.01)

    uncertainty = sp.load_areas(network, 1, 0.02)
    samples = sp.monte_carlo(optimum.network, uncertainty, 2000)
    by_hand = (samples.qg_mvar[2] > 60 - 0.55 * samples.pg_mw[2] + 1e-4).mean()
    for risk in (samples.risk(), sp.spice(optimum.network, uncertainty).risk(2000)):
        row = risk.set_index("quantity").loc["q_upper_curve_mvar"]
        assert row["probability"] == pytest.approx(by_hand, abs=1e-3) and by_hand > 0.4
        assert row["where"] == "generator 2 at bus 2"
    for method in ("iterative", "direct"):
        safe = sp.chance_constrained_opf(network, uncertainty, method=method)
        samples = sp.monte_carlo(safe.network, uncertainty)
        rate = (samples.qg_mvar[2] > 60 - 0.55 * samples.pg_mw[2]).mean()
        assert rate == pytest.approx(0.05, abs=0.008)


def test_a_curve_or_a_load_that_makes_no_sense_is_named():
    with pytest.warns(sp.SpiceWarning, match="ignores the capability curve of generator 2"):
        changed(fault("capability_curve.m"), "gen", 1, 10, 100)
    with pytest.warns(sp.SpiceWarning, match="power factor of generator 2 free"):
        changed(fault("dispatchable_load.m"), "gen", 1, 3, 5)


@pytest.mark.parametrize("bus_type", [1, 2])
@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_a_dispatchable_load_keeps_its_power_factor(bus_type, method):
    network = changed(fault("dispatchable_load.m"), "bus", 1, 1, bus_type)
    assert sp.optimal_power_flow(network).cost == pytest.approx(-4097.2919, abs=1e-3)
    uncertainty = sp.load_areas(network, 1, 0.1)
    safe = sp.chance_constrained_opf(network, uncertainty, method=method)
    samples = sp.monte_carlo(
        safe.network, uncertainty, 20, model=safe.model if bus_type == 2 else None
    )
    np.testing.assert_allclose(samples.qg_mvar[2], 0.5 * samples.pg_mw[2], atol=1e-5)
    assert samples.pg_mw[2].std() > 0.1 and safe.validate(2000).holds


def test_an_unlimited_unit_beside_a_limited_one(engine):
    network = fault("q_split_unlimited.m")
    expected = [-2.25192, 53.57342, 6.67587]
    assert sp.power_flow(network, engine=engine).generators["qg_mvar"].tolist() == pytest.approx(
        expected, abs=1e-5
    )
    uncertainty = sp.load_areas(network, 1, 0.4)
    for result in (
        sp.spice(network, uncertainty, engine=engine).sample(),
        sp.monte_carlo(network, uncertainty),
    ):
        assert not result.risk().query("quantity == 'qg_mvar'")["probability"].any()
    nominal = sp.monte_carlo(network, uncertainty, [[0]], enforce_q_limits=True)
    assert nominal.qg_mvar.loc[0].tolist() == pytest.approx(expected, abs=1e-5)


def test_a_unit_on_a_pq_bus_is_clipped(engine):
    network = changed(changed(fault("ones_times_row2.m"), "bus", 1, 1, 1), "gen", 1, 2, 130)
    assert sp.power_flow(network, engine=engine).generators.loc[2, "qg_mvar"] == pytest.approx(130)
    held = sp.power_flow(network, engine=engine, enforce_q_limits=True)
    assert held.generators.loc[2, "qg_mvar"] == pytest.approx(100)
    samples = sp.monte_carlo(network, sp.load_areas(network, 1), 3, enforce_q_limits=True)
    np.testing.assert_allclose(samples.qg_mvar[2], 100)


def test_heavy_tails_are_not_trusted():
    network = sp.read_case("case14_ieee")
    study = {"areas": {"by": 1, "epsilon": 0.005, "distribution": stats.lognorm(1.5)}}
    uncertainty = sp.read_uncertainty(network, study)
    expansion = sp.spice(network, uncertainty)
    ours, true = (
        s.qg_mvar[1].std() for s in (expansion.sample(), sp.monte_carlo(network, uncertainty))
    )
    assert ours > 1.07 * true and not sp.check_expansion(expansion).trusted


def test_gaussian_multipliers_warn_of_a_skewed_farm():
    network = sp.read_case("case30_ieee")
    farm = {
        "bus": 7,
        "forecast_mw": 20,
        "std_mw": 2,
        "distribution": {"name": "beta", "a": 8, "b": 1},
    }
    uncertainty = sp.read_uncertainty(network, {"wind": [farm]})
    with pytest.warns(sp.SpiceWarning, match="gaussian multipliers this dispatch does not hold"):
        result = sp.chance_constrained_opf(
            network, uncertainty, method="direct", multipliers="gaussian", engine="newton"
        )
    assert not result.validate().holds


def test_units_that_share_a_bus_and_have_reactive_costs():
    case = matpower_case("case9Q").to_dict()
    case["gen"] = case["gen"][[0, 1, 2, 2]]
    case["gencost"] = case["gencost"][[0, 1, 2, 2, 3, 4, 5, 5]]
    case["gencost"][-1, 4:6] = 0.5, 3
    network = sp.read_case(case)
    uncertainty, cost = sp.load_areas(network, 1, 0.01), sp.optimal_power_flow(network).cost
    model = sp.power_flow_model(network, uncertainty)
    assert sp.optimal_power_flow(network, model=model).cost == pytest.approx(cost, rel=1e-8)
    safe = sp.chance_constrained_opf(network, uncertainty, engine="newton")
    assert safe.deterministic_cost == pytest.approx(cost, rel=1e-8)
    assert safe.rounds["cost"].iloc[0] > cost + 0.1
    model.reactive_sharing[4].set_value(model.qg[4] == model.qg[3])
    assert sp.optimal_power_flow(network, model=model).cost > cost + 0.1


def test_the_grid_is_not_blamed_for_the_solver(small_study):
    network = small_study[0]
    with pytest.raises(sp.SolveError, match="has a power flow, but IPOPT did not reach it"):
        sp.power_flow(network, ipopt_options={"max_iter": 1})
    with pytest.raises(sp.SolveError, match="Try other ipopt_options") as failure:
        sp.optimal_power_flow(network, ipopt_options={"max_iter": 2})
    assert "demand" not in str(failure.value)


def uq(line, *more):
    done = CliRunner().invoke(
        commands, ["uq", *line.split(), *map(str, more), "--json"], catch_exceptions=False
    )
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def test_uq_raises_the_degree_unless_it_was_given(tmp_path):
    wide = tmp_path / "wide.toml"
    wide.write_text("[[wind]]\nbus = 14\nforecast_mw = 0\nstd_mw = 45")
    study = f"case14_ieee --uncertainty {wide} --engine newton"
    assert not uq(study, "--degree", 2)["accuracy"]["trusted"]
    found = uq(study)
    assert found["accuracy"]["trusted"] and found["options"]["degree"] > 2
    assert found["method"] == "spice" and "Raising the degree to 3" in found["notices"][0]


@pytest.mark.parametrize("epsilon", [1.3, 2.2])
def test_uq_turns_to_true_power_flows(epsilon, tmp_path):
    study = f"case14_ieee --areas 1 --epsilon {epsilon} --distribution normal --samples 200"
    found, plain = uq(study, "--engine", "newton", "--out", tmp_path), uq("case14_ieee")
    assert found["method"] == "mc" and found["accuracy"]["trusted"]
    for part in (lambda d: d, *(lambda d, k=k: d[k] for k in ("options", "accuracy", "sparsity"))):
        assert part(found).keys() == part(plain).keys()
    assert found["risk"][0].keys() == plain["risk"][0].keys()
    truth = json.loads(CliRunner().invoke(commands, ["mc", *study.split(), "--json"]).stdout)
    assert found["accuracy"]["unsolved"] == truth["unsolved"] > 0
    assert [r["probability"] for r in found["risk"]] == [r["probability"] for r in truth["risk"]]
    assert "risks are from 200 true power flows" in (tmp_path / "report.html").read_text("utf-8")


def test_a_sweep_keeps_a_dispatchable_loads_power_factor():
    network = sp.optimal_power_flow(fault("dispatchable_load.m")).network
    uncertainty = sp.load_areas(network, 1, 1e-6)
    table = sp.sweep(network, uncertainty, loads=[2.0], samples=5)
    case = network.to_dict()  # 10 MW more, of which the dispatchable load sheds half
    case["bus"][1, 2:4] = 20, -0.5 * (case["gen"][1, 1] + 5)
    case["gen"][1, 1] += 5
    assert table["min_vm_pu"].iloc[1] == pytest.approx(
        abs(polar_flow(sp.read_case(case))[1]), abs=1e-6
    )


def test_a_curve_on_a_shared_bus_is_named():
    case = fault("capability_curve.m").to_dict()
    case["gen"], case["gencost"] = case["gen"][[0, 1, 1]], case["gencost"][[0, 1, 1]]
    with pytest.warns(sp.SpiceWarning, match="whatever the capability curve of generators 2, 3"):
        sp.read_case(case)
