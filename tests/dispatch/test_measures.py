"""The measure that must stay within each limit: the quantile, CVaR, or the user's own."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import spice_pyomo as sp
from models.zip_loads import with_zip_loads
from spice_pyomo.cli import commands

NETWORK = sp.read_case("case30_ieee")
STUDY = sp.load_areas(NETWORK, 3, 0.01, "normal")


@cache
def solved(measure, **options):
    return sp.chance_constrained_opf(
        NETWORK, STUDY, measure=measure, **{"engine": "newton"} | options
    )


def premium(result):
    return result.expected_cost - result.deterministic_cost


def test_cvar_of_normal_errors_costs_what_the_equal_quantile_does():
    sigmas = stats.norm.pdf(stats.norm.isf(0.05)) / 0.05
    equal = solved("quantile", delta=stats.norm.sf(sigmas))
    assert premium(solved("cvar")) == pytest.approx(premium(equal), rel=0.015)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"engine": "ipopt"},
        {"uq": "mc"},
        {"update": "cumulative"},
        {"method": "direct"},
        {"method": "direct", "participation": "optimal"},
        {"saturate": True},
        {"distributed_slack": True},
        {"model": with_zip_loads(NETWORK, STUDY)},
    ],
    ids=lambda options: " ".join(options),
)
def test_the_mean_of_the_worst_samples_is_at_the_limit(options):
    result, xi = solved("cvar", **options), STUDY.sobol_points(4096, 9)
    flags = {"saturate": "saturate" in options}
    flows = sp.monte_carlo(result.network, result.uncertainty, xi, model=result.model, **flags)
    flow = np.sort(flows.s_from_mva[1])
    worst = (flow[-204:].sum() + 0.8 * flow[-205]) / 204.8
    assert -0.06 * flow.std() < worst - 138 < 0.01 * flow.std()
    checked = result.validate(xi)
    row = checked.limits.set_index(["quantity", "element"]).loc["s_from_mva"].loc[1]
    assert checked.holds and row["measure_low"] < worst == pytest.approx(row["measure"])


def test_a_validation_of_cvar_fails_where_the_rates_still_hold():
    checked = solved("cvar").validate(1.15 * STUDY.sample(10_000))
    assert checked.limits["rate"].max() < 0.05 and not checked.holds and checked.measure == "cvar"


def mean(values, delta):
    return values.mean(axis=1)


@pytest.mark.parametrize("measure", ["cvar", mean])
def test_one_bad_spell_fails_a_dispatch(measure):
    inputs = STUDY.sample(2000)
    inputs[:100] = 8
    assert not solved(measure).validate(inputs).holds


@pytest.mark.parametrize("measure", ["cvar", mean])
def test_samples_with_no_power_flow_fail_a_dispatch(measure):
    result = replace(solved("cvar"), measure=measure)
    inputs = np.repeat([[0.0] * 3, [1e4] * 3], [200, 40], axis=0)
    assert result.validate(inputs[:200]).holds
    with pytest.warns(sp.SpiceWarning, match="40 of 240 samples have no power flow"):
        assert not result.validate(inputs).holds


def test_a_function_gets_signed_samples_and_each_limits_delta():
    seen = set()

    def own(values, delta):
        seen.update(delta.tolist())
        return np.array([np.quantile(row, 1 - d) for row, d in zip(values, delta, strict=True)])

    delta = {"flow:1": 0.01}
    result, built_in = (
        sp.chance_constrained_opf(NETWORK, STUDY, measure=measure, delta=delta, engine="newton")
        for measure in (own, "quantile")
    )
    assert seen == {0.01, 0.05}
    # At this δ the built-in one aims 0.029 deviations further, and a function 0.01.
    assert premium(result) / premium(built_in) == pytest.approx(0.99, abs=0.01)
    assert result.validate(4000).holds and not result.validate(1.2 * STUDY.sample(4000)).holds


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "var"}, "Did you mean 'cvar'"),
        ({"measure": lambda values, delta: values.max()}, "one finite number for each row"),
        ({"measure": lambda values, delta: np.nan * delta}, "one finite number for each row"),
        ({"measure": "cvar", "joint": True}, "Choose one"),
        ({"measure": "cvar", "method": "direct", "multipliers": "gaussian"}, "Choose one"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.chance_constrained_opf(NETWORK, STUDY, engine="newton", **options)


def test_the_command(tmp_path):
    line = "ccopf case30_ieee --areas 3 --epsilon 0.01 --distribution normal --engine newton"
    line += " --measure cvar --samples 2000"
    text = CliRunner().invoke(commands, [*line.split(), "--out", str(tmp_path)]).stdout
    assert "judged by its cvar" in text and "cvar" in (tmp_path / "report.html").read_text("utf-8")
    found = json.loads(CliRunner().invoke(commands, f"{line} --json".split()).stdout)
    assert found["cost"] == pytest.approx(solved("cvar").cost) and found["measure"] == "cvar"
