"""The scripts in models/, and edited models on every route."""

import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from truth import ROOT, loaded, polar_flow

import spice_pyomo as sp
from models import voltage_droop, zip_loads

EXTENSIONS = {
    "droop": (voltage_droop.with_droop, {"droop": 0.04}),
    "zip": (zip_loads.with_zip_loads, {"load_factor": lambda vm: 0.4 * vm**2 + 0.3 * vm + 0.3}),
}


def run(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"), run_name="__main__")


def test_power_flow_script():
    script = run("power_flow")
    np.testing.assert_allclose(
        list(script["voltage"].values()), polar_flow(script["network"]), atol=1e-7
    )


def test_degree_one_script():
    script = run("degree_one")
    truth = sp.monte_carlo(script["network"], script["uncertainty"], 20_000).pg_mw[1]
    assert script["mean"] == pytest.approx(truth.mean(), abs=0.1)
    assert np.linalg.norm(script["slopes"]) == pytest.approx(truth.std(), rel=0.02)


def test_sparse_degree_two_script_equals_spice():
    script = run("sparse_degree_two")
    expansion = sp.spice(script["network"], script["uncertainty"], cutoff=1e-4, safeguard=False)
    assert script["dropped"] == expansion.stages["dropped"].iloc[-1] > 0
    ours = [script["second"].vr[30, k].value for k in range(15)]
    np.testing.assert_allclose(ours, expansion.coefficients("vr_pu").loc[30], atol=1e-8)


def test_wind_script():
    script = run("wind_case_study")
    assert script["risk"]["probability"].max() > 0.4
    assert script["validation"].limits["rate"].max() == pytest.approx(0.01, abs=0.003)


def test_robust_margin_script_costs_what_the_direct_method_finds_for_that_bound():
    script = run("robust_margin")
    quantile, cvar, robust = (r.cost - r.deterministic_cost for r in script["results"].values())
    study = script["network"], script["uncertainty"]
    direct = sp.chance_constrained_opf(*study, method="direct", multipliers="distribution-free")
    assert quantile < cvar < robust
    assert robust == pytest.approx(direct.cost - direct.deterministic_cost, rel=0.02)


def test_direct_script():
    results = run("direct_chance_opf")["results"].values()
    iterative, direct, free = (r.expected_cost - r.deterministic_cost for r in results)
    assert free < 0.2 * direct and direct == pytest.approx(iterative, rel=2e-3)


@pytest.mark.parametrize("name", ["voltage_droop", "zip_loads"])
def test_extension_scripts(name):
    script = run(name)
    assert sp.check_expansion(script["expansion"], model=script["model"]).trusted
    with pytest.raises(sp.InputError, match="edited model"):
        sp.check_expansion(script["expansion"])


def test_volt_var_lowers_the_highest_voltage(capsys):
    run("volt_var")
    without, curve = (line.split("below ")[1] for line in capsys.readouterr().out.splitlines())
    assert float(curve[:6]) < 1.05 < float(without[:6]) and "True" in curve


def test_taps_and_a_shunt_lower_the_losses():
    script = run("tap_decision")
    model = script["with_decisions"](script["network"], script["uncertainty"])
    model.set_points[model.tap] = model.set_points[model.shunt] = False
    assert script["result"].cost < sp.optimal_power_flow(script["network"], model=model).cost


def test_free_recourse_is_cheaper_than_equal_shares():
    script = run("free_recourse")
    study = script["network"], script["uncertainty"]
    shared = sp.chance_constrained_opf(*study, engine="newton")
    assert shared.deterministic_cost < pyo.value(script["result"].cost) < shared.expected_cost


def test_the_records_beat_a_gaussian_in_unseen_weeks(capsys):
    run("recorded_wind")
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[2:]]
    plain, gaussian, records, jointly = worst = [float(row[3].strip(" %")) for row in rows]
    assert len(worst) == 4 and worst == sorted(worst, reverse=True)
    # At δ = 1%. The unseen weeks hold only a few spells of large errors, so no bound is tighter.
    assert plain > 50 and gaussian > 3 and 0.5 < records < 0.6 * gaussian
    assert jointly <= float(rows[3][4].strip(" %")) < 1


def test_curtailment_gives_a_safe_dispatch_where_the_whole_farms_have_none(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "models")
    dispatch = runpy.run_path(str(ROOT / "models/curtailment.py"))["dispatch"]
    cut = dispatch(1.0, curtail=True)
    assert dispatch(1.0, curtail=False) is None
    assert cut.plants["share"].min() < 0.8 and cut.validate(2000).holds


def test_a_battery_moves_recorded_wind_into_the_afternoon(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "models")
    script = runpy.run_path(str(ROOT / "models/wind_day.py"))
    days = dict(script["schedules"](*script["study"]([4, 15])))
    plain, stored, safe, safe_and_stored = (day.expected_cost for day in days.values())
    assert stored < plain < safe and stored < safe_and_stored < safe
    assert days["Recorded errors, battery"].validate(1000).holds


def test_a_feeder_hosts_what_brings_a_voltage_to_its_risk_and_more_with_reactive_power():
    unity, regulated = run("hosting_capacity")["results"].values()
    assert regulated.plants["p_mw"].sum() > 1.05 * unity.plants["p_mw"].sum()
    for result in (unity, regulated):
        voltages = result.validate(10_000).limits.query("quantity == 'vm_pu'")
        assert voltages["rate"].max() == pytest.approx(0.05, abs=0.008)


@pytest.mark.parametrize("name", EXTENSIONS)
def test_extensions_equal_an_independent_solve(small_study, name, engine):
    (network, uncertainty), (build, physics) = small_study, EXTENSIONS[name]
    model, xi = build(network, uncertainty), uncertainty.sample(4)
    before = {v.name: v.value for v in model.component_data_objects(pyo.Var)}
    truth = np.abs([polar_flow(loaded(network, uncertainty, 0.05, x), **physics) for x in xi])
    assert abs(truth - sp.monte_carlo(network, uncertainty, xi).vm_pu.to_numpy()).max() > 1e-3

    flow = sp.power_flow(network, model=model, engine=engine)
    np.testing.assert_allclose(flow.buses["vm_pu"], abs(polar_flow(network, **physics)), atol=1e-8)
    for samples, tolerance in (
        (sp.monte_carlo(network, uncertainty, xi, model=model), 1e-8),
        (sp.spice(network, uncertainty, model=model, engine=engine).evaluate(xi), 5e-6),
    ):
        np.testing.assert_allclose(samples.vm_pu, truth, atol=tolerance)
    assert before == {v.name: v.value for v in model.component_data_objects(pyo.Var)}


@pytest.mark.parametrize("options", [{}, {"engine": "newton"}, {"method": "direct"}], ids=str)
@pytest.mark.parametrize("name", EXTENSIONS)
def test_extensions_run_through_the_chance_constrained_driver(name, options):
    network, (build, physics) = sp.read_case("case30_ieee"), EXTENSIONS[name]
    uncertainty = sp.load_areas(network, 2, 0.01)
    result = sp.chance_constrained_opf(
        network, uncertainty, model=build(network, uncertainty), **options
    )
    assert result.validate(20_000).limits["rate"].max() == pytest.approx(0.05, abs=0.006)
    case = result.network.to_dict()
    case["gen"][:, 5] = [result.model.v_set[int(bus)].value for bus in case["gen"][:, 0]]
    truth = abs(polar_flow(sp.read_case(case), **physics))
    np.testing.assert_allclose(result.solution.buses["vm_pu"], truth, atol=1e-7)


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_a_bound_on_an_added_variable_is_a_chance_constraint(method):
    network = sp.read_case("case14_ieee")
    uncertainty = sp.load_areas(network, 2, 0.02)
    model = sp.power_flow_model(network, uncertainty)
    model.emissions = pyo.Var(bounds=(None, 2.5))
    model.emitting = pyo.Constraint(expr=model.emissions == model.pg[1] + 0.2 * model.pg[2])
    result = sp.chance_constrained_opf(network, uncertainty, model=model, method=method)
    limits = result.validate(20_000).limits
    assert limits.query("quantity == 'emissions'")["rate"].item() == pytest.approx(0.05, abs=0.006)


def test_a_generator_output_fixed_by_an_edit(small_study, engine):
    model = sp.power_flow_model(*small_study)
    model.recourse[2].deactivate()
    model.pg[2].fix(0.4)
    outputs = sp.spice(*small_study, model=model, engine=engine).sample(5).pg_mw
    np.testing.assert_allclose(outputs[2], 40)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.voltage_control[2].deactivate(), "not square: 67 equations for 68 unknowns"),
        (lambda m: m.set_points.set_value(m.p_load[4], True), "marks p_load.4., which is no Var"),
    ],
)
def test_bad_edits_are_explained(small_study, edit, message):
    model = sp.power_flow_model(*small_study)
    edit(model)
    with pytest.raises(sp.InputError, match=message):
        sp.spice(*small_study, model=model)
