"""What the uq command does, from Python."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import spice_pyomo as sp
from models.zip_loads import with_zip_loads
from spice_pyomo.cli import commands

NETWORK = sp.read_case("case14_ieee")
KEYS = ["quantity", "element", "side"]


def gap(found, flows):
    both = found.table.merge(flows.risk(), on=KEYS)
    return (both["probability_x"] - both["probability_y"]).abs().max()


@pytest.mark.parametrize(
    "options", [{}, {"saturate": True}, {"enforce_q_limits": True}, {"distributed_slack": True}]
)
def test_the_table_is_that_of_true_power_flows(small_study, engine, options):
    found = sp.assess_risk(*small_study, samples=2000, seed=3, engine=engine, **options)
    assert found.accuracy.trusted and (found.saturation is None) == (
        not options.keys() - {"distributed_slack"}
    )
    assert gap(found, sp.monte_carlo(*small_study, 2000, seed=3, **options)) < 0.004


def test_it_is_what_the_command_prints(small_study):
    found = sp.assess_risk(*small_study, engine="newton")
    line = "uq case14_ieee --areas 3 --epsilon 0.05 --engine newton --json"
    printed = json.loads(CliRunner().invoke(commands, line.split()).stdout)
    assert (found.method, found.notes, found.expansion.options) == ("spice", (), printed["options"])
    assert [row["probability"] for row in printed["risk"]] == found.table["probability"].tolist()


def test_a_failed_check_raises_the_degree_unless_that_is_given():
    study = NETWORK, sp.load_areas(NETWORK, 1, 1.1)
    found = sp.assess_risk(*study, engine="newton")
    assert found.expansion.options["degree"] > 2 and "Raising the degree" in found.notes[0]
    with pytest.warns(sp.SpiceWarning, match="Do not trust"):
        assert not sp.assess_risk(*study, engine="newton", degree=2).accuracy.trusted
    assert sp.assess_risk(*study, engine="newton", check=0).accuracy is None


def test_an_edited_model_that_no_degree_follows_gets_true_power_flows(small_study):
    m = with_zip_loads(*small_study)
    m.qd[14] = m.qd[14].expr + 0.2 * abs(m.xi[0])
    found = sp.assess_risk(*small_study, model=m, engine="newton", samples=500)
    assert (found.method, found.expansion) == ("mc", None) and "true power flows" in found.notes[-1]
    assert gap(found, sp.monte_carlo(*small_study, 500, model=m)) == 0
    assert np.isnan(found.table["driver_share"]).all()


@pytest.mark.parametrize("options", [{"engine": "x"}, {"samples": 0}, {"check": -1}, {"model": 3}])
def test_bad_options_are_not_taken_for_a_failed_expansion(small_study, options):
    with pytest.raises(sp.InputError):
        sp.assess_risk(*small_study, **options)
