"""Tables of inputs go by heading, and a validation by the sources' whole errors."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner

import spice_pyomo as sp
from models.zip_loads import with_zip_loads
from spice_pyomo.cli import commands

NETWORK = sp.read_case("case30_ieee")
AREAS = sp.load_areas(NETWORK, 3, 0.03)
ROW = {"area 1": 1.5, "area 2": 0.0, "area 3": -1.5}
BACKWARD = dict(reversed(ROW.items()))
ERRORS = pd.DataFrame(np.random.default_rng(0).normal(size=(1040, 2)) * 3, columns=["7", "21"])


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame([BACKWARD]),
        pd.DataFrame([{"time": "noon", "3": -1.5, "Area_1": 1.5, "2": 0}]),
        pd.DataFrame([[1.5, 0, -1.5]])[[2, 0, 1]],
        pd.Series(BACKWARD),
        BACKWARD,
    ],
)
def test_inputs_go_by_their_headings(table):
    right = [list(ROW.values())]
    assert sp.monte_carlo(NETWORK, AREAS, table).inputs.tolist() == right
    assert sp.spice(NETWORK, AREAS, engine="newton").evaluate(table).inputs.tolist() == right


def test_headings_that_do_not_fit():
    with pytest.raises(sp.InputError, match="no column for area 3"):
        sp.monte_carlo(NETWORK, AREAS, pd.DataFrame([ROW]).rename(columns={"area 3": "north"}))
    with pytest.warns(sp.SpiceWarning, match="taken in order"):
        flows = sp.monte_carlo(NETWORK, AREAS, pd.DataFrame([[1, 2, 3]], columns=list("zyx")))
    assert flows.inputs.tolist() == [[1, 2, 3]]


def farms(correlation, **own):
    plants = [{"bus": bus, "forecast_mw": 20} | own for bus in (7, 21)]
    return sp.read_uncertainty(NETWORK, {"wind": plants, "correlation": correlation})


def solved(study, **options):
    return sp.chance_constrained_opf(NETWORK, study, saturate=True, engine="newton", **options)


def worst(result, whole, inputs, **options):
    flows = sp.monte_carlo(result.network, whole, inputs, saturate=True, **options)
    return flows.risk()["probability"].max()


def test_records_are_validated_whole():
    whole, reduced = farms({"errors": ERRORS}), farms({"errors": ERRORS, "components": 1})
    result, rows = solved(reduced, hold_out=0.25), ERRORS[np.arange(1040) // 20 % 4 == 1]
    right = worst(result, whole, whole.inputs_from(rows))
    assert right == pytest.approx(0.154, abs=0.001)
    chosen = reduced.inputs_from(ERRORS)[rows.index.to_numpy()]
    for inputs in (result.held_out, pickle.loads(pickle.dumps(result.held_out)), chosen.copy()):
        checked = result.validate(inputs)
        assert checked.limits["rate"].max() == right and not checked.holds
    assert result.validate(4000).limits["rate"].max() > 0.1
    with pytest.warns(sp.SpiceWarning, match="only the 5.*of the variance"):
        assert result.validate(np.array(result.held_out)).holds


@pytest.mark.parametrize("distribution", ["normal", "uniform"])
def test_a_count_draws_the_sources_whole(distribution):
    own = {"std_mw": 3, "distribution": distribution}
    result = solved(farms({"coefficient": -0.1, "components": 1}, **own))
    right = worst(result, farms({"coefficient": -0.1}, **own), 6000, seed=1)
    assert right > 0.1
    assert result.validate(6000).limits["rate"].max() == pytest.approx(right, abs=0.02)


def test_the_remainder_passes_through_an_edited_demand():
    whole, reduced = farms({"errors": ERRORS}), farms({"errors": ERRORS, "components": 1})
    result = solved(reduced, model=with_zip_loads(NETWORK, reduced))
    model = with_zip_loads(result.network, whole)
    right = worst(result, whole, whole.inputs_from(ERRORS), model=model)
    assert result.validate(reduced.inputs_from(ERRORS)).limits["rate"].max() == right > 0.08


def test_the_remainder_passes_through_a_plants_injection():
    reduced = farms({"errors": ERRORS, "components": 1})
    m = sp.power_flow_model(NETWORK, reduced)
    m.cap = pyo.Constraint(expr=m.injected.p["wind 21"] <= 0.29)
    m.injected.share["wind 7"].fix(0)
    result = solved(reduced, model=m)
    found = result.validate(reduced.inputs_from(ERRORS * [1, 2])).limits
    rate = found.loc[found["quantity"] == "cap", "rate"].item()
    assert rate == pytest.approx((2 * ERRORS.iloc[:, 1] > 9).mean(), abs=1e-3)
    pd.testing.assert_frame_equal(
        result.validate(reduced.inputs_from(ERRORS * [5, 2])).limits, found
    )


def halved(m):
    m.pd[21] = 0.5 * m.pd[21].expr


def moved(m):
    m.pd[22], m.pd[21] = m.pd[22].expr + m.pd[21].expr, 0


def smoothed(m):
    m.battery = pyo.Var(initialize=0)
    m.smoothing = pyo.Constraint(expr=m.battery == 0.8 * (m.p_load[21] - m.pd[21].expr))
    m.pd[21] = m.pd[21].expr + m.battery


@pytest.mark.parametrize("edit", [halved, moved, smoothed])
def test_the_remainder_goes_wherever_an_edit_takes_the_demand(edit):
    whole, reduced = farms({"errors": ERRORS}), farms({"errors": ERRORS, "components": 1})
    edit(m := sp.power_flow_model(NETWORK, reduced))
    result = solved(reduced, model=m, measure="cvar")
    edit(m := sp.power_flow_model(result.network, whole))
    flows = sp.monte_carlo(result.network, whole, whole.inputs_from(ERRORS), model=m, saturate=True)
    found = result.validate(reduced.inputs_from(ERRORS)).limits
    found = found.set_index(["quantity", "element", "side"])["measure"]
    for branch in (1, 27, 29):
        right = flows.s_from_mva[branch].nlargest(52).mean()
        assert found["s_from_mva", branch, "upper"] == pytest.approx(right, abs=1e-3)


def test_an_edit_of_the_kept_components_alone_gets_a_warning():
    reduced = farms({"errors": ERRORS, "components": 1})
    m = sp.power_flow_model(NETWORK, reduced)
    m.p_slope[21, 0] *= 0.5
    with pytest.warns(sp.SpiceWarning, match="At bus 21, the model edits the demand through"):
        solved(reduced, model=m).validate(500)


def test_inputs_that_were_changed_in_place_have_lost_their_remainder():
    reduced = farms({"errors": ERRORS, "components": 1})
    result, inputs = solved(reduced), reduced.inputs_from(ERRORS)
    inputs *= 1.5
    for given in (inputs, inputs[:500]):
        with pytest.warns(sp.SpiceWarning, match="only the 5.*of the variance"):
            result.validate(given)


def test_the_check_of_an_expansion_tells_what_a_reduction_hides(tmp_path):
    for coefficient, hides in ((0.5, True), (0.99999, False)):
        study = farms({"coefficient": coefficient, "components": 1}, std_mw=3)
        accuracy = sp.check_expansion(sp.spice(NETWORK, study, engine="newton"))
        assert accuracy.trusted and bool(accuracy.reduction) == hides
    text = '[loads]\nbus = "all"\nepsilon = 0.1\n[correlation]\ncoefficient = 0.3\ncomponents = 1'
    (tmp_path / "s.toml").write_text(text)
    line = f"uq case30_ieee --engine newton --uncertainty {tmp_path}/s.toml"
    assert "misstate the risks" in CliRunner().invoke(commands, line.split()).stderr


def test_a_saved_expansion_says_that_it_cannot_check_its_reduction(tmp_path):
    network = sp.read_case("case14_ieee")
    loads = {"bus": "all", "epsilon": 0.05, "distribution": "normal"}
    study = {"loads": loads, "correlation": {"coefficient": 0.3, "components": 1}}
    expansion = sp.spice(network, sp.read_uncertainty(network, study), engine="newton")
    assert sp.check_expansion(expansion).reduction
    expansion.save(tmp_path / "run.npz")
    with pytest.warns(sp.SpiceWarning, match="that is not checked"):
        sp.check_expansion(sp.load_expansion(tmp_path / "run.npz"))
