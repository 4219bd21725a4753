"""Saturation in expansions, dispatches, sweeps and on the command line."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from saturated import assert_saturated
from truth import DATA, changed, matpower_case

import spice_pyomo as sp
from spice_pyomo.cli import commands

KEY = ["quantity", "element", "side"]


@pytest.fixture(scope="module")
def study():
    network = sp.optimal_power_flow(sp.read_case("case118_ieee")).network
    return network, sp.load_areas(network, 3, 0.02)


@pytest.fixture(scope="module")
def expansion(study):
    return sp.spice(*study, engine="newton", saturate=True)


@pytest.fixture(scope="module")
def truth(study):
    return sp.monte_carlo(*study, 2000, saturate=True)


@pytest.mark.parametrize("option", ["saturate", "enforce_q_limits"])
def test_the_expansion_follows_the_switches(study, engine, option):
    expansion = sp.spice(*study, engine=engine, **{option: True})
    ours, true = expansion.sample(300), sp.monte_carlo(*study, 300, **{option: True})
    smooth = sp.spice(*study, engine="newton").sample(300)
    error, without = (
        np.sqrt(((s.vm_pu - true.vm_pu) ** 2).mean(axis=None)) for s in (ours, smooth)
    )
    assert error < 2e-5 and without > 30 * error
    for name, most in (("s_from_mva", 0.3), ("pg_mw", 0.1), ("losses_mw", 0.5), ("va_deg", 0.02)):
        np.testing.assert_allclose(ours[name], true[name], atol=most)
    for table in ("risk", "saturation"):
        both = getattr(ours, table)().merge(getattr(true, table)(), on=KEY)
        np.testing.assert_allclose(both["probability_x"], both["probability_y"], atol=0.021)
    assert sp.check_expansion(expansion).trusted


def test_no_unit_passes_a_limit_even_far_out(study, expansion):
    samples, gen = expansion.evaluate(3 * study[1].sample(50)), study[0].gen
    assert (samples.qg_mvar <= gen[:, 3] + 1e-4).all(axis=None)
    assert (samples.pg_mw >= gen[:, 9] - 1e-4).all(axis=None)


def test_a_sample_does_not_depend_on_those_evaluated_with_it(study, expansion):
    inputs = study[1].sample(10_000)  # several groups, which are sorted by how they switch
    together, apart = expansion.evaluate(inputs), expansion.evaluate(inputs[::100])
    np.testing.assert_allclose(together.qg_mvar[::100], apart.qg_mvar, atol=1e-6)


def test_moments_coefficients_and_drivers_are_those_of_the_saturated_grid(study, expansion, truth):
    squares, moments = truth.vm_pu**2, expansion.moments().loc["v2_pu"]
    np.testing.assert_allclose(moments["std"], squares.std(), rtol=0.1, atol=2e-5)
    fitted = expansion.coefficients("pg_mw")
    slopes = np.linalg.lstsq(np.c_[np.ones(len(truth)), truth.inputs], truth.pg_mw)[0].T
    np.testing.assert_allclose(fitted.iloc[:, :4], slopes, atol=0.15)

    # A PV bus's voltage has no driver at all until its units saturate.
    bus = truth.vm_pu[study[0].gen[:, 0].astype(int)].std().idxmax()
    variances = []
    for j in range(3):  # Jansen's estimate of the total index
        other = truth.inputs.copy()
        other[:, j] = other[::-1, j]
        moved = sp.monte_carlo(*study, other, saturate=True).vm_pu[bus]
        variances.append(((moved - truth.vm_pu[bus]) ** 2).mean() / 2)
    total = np.array(variances) / truth.vm_pu[bus].var()
    np.testing.assert_allclose(expansion.sobol("vm_pu", total=True).loc[bus], total, atol=0.07)
    rows = expansion.risk().query("quantity == 'vm_pu' and probability > 0.05")
    assert len(rows) and (rows["driver"] != "").all()


def test_it_is_saved_whole(expansion, tmp_path):
    expansion.save(tmp_path / "e.npz")
    for again in (sp.load_expansion(tmp_path / "e.npz"), pickle.loads(pickle.dumps(expansion))):
        pd.testing.assert_frame_equal(again.risk(300), expansion.risk(300))
        pd.testing.assert_frame_equal(again.saturation(300), expansion.saturation(300))
        assert sp.check_expansion(again, 8).trusted


@pytest.mark.parametrize("name", ["jacobian/indices", "reserve/takers", "sides", "readout/indptr"])
def test_damaged_switches_are_refused(expansion, tmp_path, name):
    expansion.save(tmp_path / "e.npz")
    with np.load(tmp_path / "e.npz") as file:
        arrays = dict(file)
    part = arrays[f"switches/{name}"]
    arrays[f"switches/{name}"] = part[1:] if name == "sides" else part + 10**6
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(sp.InputError, match="damaged"):
        sp.load_expansion(tmp_path / "bad.npz")


def test_ties_go_to_the_larger_violation():
    network = sp.read_case("case118_ieee")
    samples = sp.monte_carlo(network, sp.load_areas(network, 2, 0.01), 50)
    always = samples.risk().query("probability == 1 and quantity == 'qg_mvar'")
    assert len(always) > 5 and always["expected_excess"].is_monotonic_decreasing
    np.testing.assert_allclose(always["expected_excess"], (always["mean"] - always["limit"]).abs())


def narrow():
    """case30_ieee, with a unit that is too narrow for its equal share."""
    network = changed(sp.read_case("case30_ieee"), "gen", 2, 8, 0.5)
    return network, sp.load_areas(network, 3, 0.02)


@pytest.mark.parametrize(
    "options",
    [{"engine": "ipopt"}, {"uq": "mc"}, {"update": "cumulative"}, {"distributed_slack": True}],
)
def test_no_units_range_blocks_a_dispatch(options):
    network, uncertainty = narrow()
    result = sp.chance_constrained_opf(
        network, uncertainty, saturate=True, **{"engine": "newton"} | options
    )
    checked = result.validate(3000)
    assert checked.holds and 0.03 < checked.limits["rate"].max() < 0.065
    assert checked.saturation.query("quantity == 'pg_mw'")["probability"].max() > 0.3
    samples = sp.monte_carlo(result.network, uncertainty, 20, saturate=True)
    assert_saturated(result.network, uncertainty, 0.02, samples)
    same = sp.monte_carlo(result.network, uncertainty, 20, model=result.model, saturate=True)
    np.testing.assert_allclose(same.pg_mw, samples.pg_mw, atol=1e-3)


def test_refusals_name_the_way_out():
    with pytest.raises(sp.SolveError, match="--saturate"):
        sp.chance_constrained_opf(*narrow(), engine="newton")
    with pytest.raises(sp.InputError, match="no polynomial follows"):
        sp.chance_constrained_opf(*narrow(), method="direct", saturate=True)


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_a_reserve_is_held_with_the_probability_asked_for(side):
    """Only unit 3 balances, and its price would put it at a limit."""
    network = changed(matpower_case("case9"), "gencost", 2, 5, -60 if side == "upper" else 100)
    network = changed(network, "gen", 2, 8, 120)
    uncertainty = replace(sp.load_areas(network, 1, 0.02), participation={3: 1})
    delta = {"voltage": 0.05, "active": 0.1, "reactive": 0.05, "flow": 0.05}
    result = sp.chance_constrained_opf(
        network, uncertainty, delta=delta, engine="newton", saturate=True
    )
    row = result.validate().limits.set_index(KEY).loc["balancing_mw", 0, side]
    assert row["delta"] == 0.1 and row["rate"] == pytest.approx(0.1, abs=0.012)
    room = abs(result.network.gen[2, 1] - (120 if side == "upper" else 10))
    assert room == pytest.approx(0.8 * 3**0.5 * 0.02 * 315, rel=0.05)  # the uniform's quantile

    with pytest.raises(sp.SolveError, match="island 0: reserve is short"):
        sp.chance_constrained_opf(
            changed(network, "gen", 2, 8, 15), uncertainty, engine="newton", saturate=True
        )


def test_a_lifted_limit_stops_no_unit():
    network, uncertainty = narrow()
    result = sp.chance_constrained_opf(
        network, uncertainty, engine="newton", saturate=True, ignore_p_limits=[5]
    )
    assert result.expansion.sample(200).pg_mw[3].std() > 0.5
    assert sp.check_expansion(result.expansion).trusted and result.validate(1000).holds


@pytest.mark.parametrize("uq", ["spice", "mc"])
def test_a_sweep_leaves_a_lost_units_output_to_the_level(uq):
    network = changed(matpower_case("case9"), "gen", 0, 8, 75)
    network = changed(network, "gen", 1, 8, 250)
    uncertainty = sp.load_areas(network, 1, 0.015)
    options = {"uq": uq, "samples": 400, "saturate": True, "workers": 1}
    table = sp.sweep(network, uncertainty, generators=[3], **options)
    without = changed(network, "gen", 2, 7, 0)
    alone = sp.monte_carlo(without, uncertainty, 400, saturate=True).saturation().iloc[0]
    assert table["active_probability"].iloc[0] == 0 and 0.2 < alone["probability"] < 0.8
    assert table["active_probability"].iloc[1] == pytest.approx(alone["probability"], abs=0.01)


def test_workers_give_the_same(study):
    spread = sp.monte_carlo(*study, 600, saturate=True, workers=2, keep_samples=False)
    here = sp.monte_carlo(*study, 600, saturate=True)
    pd.testing.assert_frame_equal(spread.saturation(), here.saturation())


def test_a_file_of_format_2_opens():
    expansion = sp.load_expansion(DATA / "saved/quirks8-v2.npz")
    true = sp.monte_carlo(expansion.network, expansion.uncertainty, 50, saturate=True)
    assert true.vm_pu[35].std() > 1e-4
    np.testing.assert_allclose(expansion.sample(50).vm_pu, true.vm_pu, atol=3e-5)


def test_the_commands(tmp_path):
    def run(line):
        done = CliRunner().invoke(commands, line.split())
        assert done.exit_code == 0, done.output
        return done.stdout

    few = "case14_ieee --areas 2 --samples 200"
    assert "--saturate" in run(f"uq {few} --engine newton") and "--saturate" in run(f"mc {few}")
    assert "losses" in run("pf case14_ieee --saturate")
    for command in ("uq --engine newton", "mc", "ccopf --engine newton"):
        out = tmp_path / command[:2]
        text = run(f"{command} {few} --saturate --participation range --out {out}")
        assert "Reserve: enough" in text and "--saturate" not in text
        assert pd.read_csv(out / "saturation.csv")["probability"].max() > 0.4
        if command != "mc":
            assert "Generators at their limits" in (out / "report.html").read_text("utf-8")
    assert json.loads(run(f"mc {few} --saturate --json"))["saturation"][0]["where"] == "island 0"
