"""A sweep's rows, against networks that are built here and studied one at a time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spice_pyomo as sp
from spice_pyomo.network import columns as c

SAMPLES, EPSILON = 400, 0.05
AREAS = {bus: 1 + (bus > 4) + (bus > 10) for bus in range(1, 15)}


@pytest.fixture(scope="module")
def network():
    """The 14-bus case with three units that can move, and limits that only scenarios reach."""
    case = sp.read_case("case14_ieee").to_dict()
    case["gen"][:, [c.QMIN, c.QMAX]] = -200, 200
    case["gen"][:, c.PMAX] = 340, 59, 150, 0, 0
    case["gen"][2, c.PG] = 20
    case["gencost"][2, c.COST + 1] = 40
    case["branch"][0, c.RATE_A] = 156
    return sp.read_case(case)


def areas(network):
    return sp.load_areas(network, AREAS, EPSILON)


def sweep(network, uncertainty=None, **options):
    options = {"samples": SAMPLES, "workers": 1} | options
    return sp.sweep(network, uncertainty or areas(network), **options)


def edited(network, table, row, column, value):
    values = getattr(network, table).copy()
    values[row, column] = value
    return replace(network, **{table: values})


def loaded(network, factor):
    return edited(network, "bus", slice(None), [c.PD, c.QD], network.bus[:, [c.PD, c.QD]] * factor)


def raised(network, megawatts):
    return edited(network, "gen", slice(None), c.PG, network.gen[:, c.PG] + megawatts)


def expanded(network, **options):
    return sp.spice(network, areas(network), **{"engine": "newton"} | options)


def passing(network, samples):
    """Whether each sample passes each limit, from the tables of samples alone."""
    bus, gen = network.bus, network.gen[samples.pg_mw.columns - 1]
    flow = np.maximum(samples.s_from_mva, samples.s_to_mva)
    rating = network.branch[flow.columns - 1, c.RATE_A]
    sides = {
        ("voltage", "lower"): samples.vm_pu < bus[:, c.VMIN] - 1e-6,
        ("voltage", "upper"): samples.vm_pu > bus[:, c.VMAX] + 1e-6,
        ("active", "lower"): samples.pg_mw < gen[:, c.PMIN] - 1e-4,
        ("active", "upper"): samples.pg_mw > gen[:, c.PMAX] + 1e-4,
        ("reactive", "lower"): samples.qg_mvar < gen[:, c.QMIN] - 1e-4,
        ("reactive", "upper"): samples.qg_mvar > gen[:, c.QMAX] + 1e-4,
        ("flow", "upper"): flow > rating + 1e-4,
    }
    return pd.concat(sides, axis=1), (flow / rating).max(axis=None)


def assert_row(row, network, samples):
    passed, loading = passing(network, samples)
    risks = passed.mean()
    assert row.status == "ok"
    assert row.at_risk == (risks > 0).sum()
    assert row.worst_probability == risks.max()
    assert row.any_probability == passed.any(axis=1).mean()
    for kind in ("voltage", "active", "reactive", "flow"):
        assert row[f"{kind}_probability"] == risks[kind].max()
    assert row.max_loading == pytest.approx(loading, abs=1e-6)
    assert row.min_vm_pu == pytest.approx(samples.vm_pu.min(axis=None), abs=1e-7)
    assert row.max_vm_pu == pytest.approx(samples.vm_pu.max(axis=None), abs=1e-7)
    return risks


def test_branch_outages_and_what_is_new_in_them(network):
    table = sweep(network, branches=[2, 17, 4], seed=3)
    assert list(table.index) == ["base", "branch 2 (1-5)", "branch 17 (9-14)", "branch 4 (2-4)"]
    base = assert_row(table.iloc[0], network, expanded(network).sample(SAMPLES, seed=3))
    assert 0 < base.max() < 1
    for _, row in table.iloc[1:].iterrows():
        outage = edited(network, "branch", row.row - 1, c.BR_STATUS, 0)
        expansion = expanded(outage)
        risks = assert_row(row, outage, expansion.sample(SAMPLES, seed=3))
        assert row.new_at_risk == ((risks > 0) & (base == 0)).sum()
        assert row.rise == pytest.approx((risks - base).max())
        worst = expansion.risk(SAMPLES, seed=3).head(int(row.at_risk > 0))
        for name in ("where", "quantity", "side", "driver"):
            assert row[f"worst_{name}"] == "".join(worst[name])
    assert table.trusted.all()
    assert table.new_at_risk.max() > 0
    assert table.loc["branch 2 (1-5)", "rise_where"] == "branch 1 (1-2)"


def test_a_lost_generator_is_covered_by_the_participation_factors(network):
    uncertainty = replace(areas(network), participation={1: 1, 2: 2, 3: 3})
    row = sweep(network, uncertainty, generators=[2]).iloc[1]
    lost = network.gen[1, c.PG]
    outage = raised(edited(network, "gen", 1, c.GEN_STATUS, 0), lost * np.r_[1, 0, 3, 0, 0] / 4)
    assert_row(row, outage, sp.spice(outage, uncertainty, engine="newton").sample(SAMPLES))


def test_the_largest_unit_left_takes_over_a_lost_slack(network):
    row = sweep(network, generators=[1]).iloc[1]
    lost = sp.power_flow(network, engine="newton").generators.pg_mw[1]
    assert abs(lost - network.gen[0, c.PG]) > 10
    outage = raised(edited(network, "gen", 0, c.GEN_STATUS, 0), lost * np.r_[0, 1, 1, 0, 0] / 2)
    outage = edited(outage, "bus", [0, 2], c.BUS_TYPE, [c.PQ, c.REF])
    samples = expanded(outage).sample(SAMPLES)
    assert_row(row, outage, samples)
    assert row.worst_mean == pytest.approx(samples.pg_mw[2].mean())


@pytest.mark.parametrize("uq", ["spice", "mc"])
def test_each_outage_at_each_load_level(network, uq):
    table = sweep(network, loads=[1.2], branches=[7], uq=uq)
    assert list(table.index) == ["base", "load 1.2", "load 1.2, branch 7 (4-5)"]
    extra = 0.2 * network.bus[:, c.PD].sum()
    peak = raised(loaded(network, 1.2), extra * np.r_[1, 1, 1, 0, 0] / 3)
    for i, case in enumerate([peak, edited(peak, "branch", 6, c.BR_STATUS, 0)], 1):
        samples = sp.monte_carlo(case, areas(case), SAMPLES)
        assert_row(table.iloc[i], case, samples if uq == "mc" else expanded(case).sample(SAMPLES))


@pytest.mark.filterwarnings("ignore::spice_pyomo.SpiceWarning")
@pytest.mark.parametrize(
    "options",
    [{"degree": 1}, {"engine": "ipopt"}, {"distributed_slack": True}, {"enforce_q_limits": True}],
    ids=str,
)
def test_options_reach_the_study(network, options):
    network = edited(network, "gen", 2, c.QMAX, 40)
    row = sweep(network, branches=[4], **options).iloc[1]
    outage = edited(network, "branch", 3, c.BR_STATUS, 0)
    assert_row(row, outage, expanded(outage, **options).sample(SAMPLES))


def test_wind_is_counted_once(network, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text("[[wind]]\nbus = 9\nforecast_mw = 30\nstd_mw = 6\n")
    wind = sp.read_uncertainty(network, study)
    table = sweep(network, wind, branches=[4])
    for i, case in enumerate([network, edited(network, "branch", 3, c.BR_STATUS, 0)]):
        assert_row(table.iloc[i], case, sp.spice(case, wind, engine="newton").sample(SAMPLES))


def test_the_dispatch_is_the_base_optimum_or_each_scenarios_own(network):
    optimum = sp.optimal_power_flow(network)
    kept = edited(optimum.network, "branch", 3, c.BR_STATUS, 0)
    own = sp.optimal_power_flow(kept)
    table = sweep(network, branches=[4], dispatch="opf")
    assert_row(table.iloc[1], kept, expanded(kept).sample(SAMPLES))
    assert table.cost.iloc[0] == pytest.approx(optimum.cost)

    table = sweep(network, branches=[4], generators=[1], dispatch="opf-each")
    assert_row(table.iloc[1], own.network, expanded(own.network).sample(SAMPLES))
    assert table.cost.iloc[1] == pytest.approx(own.cost)
    assert table.status.iloc[2] == "no_solution"  # 209 MW of capacity for 259 MW of load
    assert "is short by" in table.reason.iloc[2]


def test_a_split_is_a_row_and_a_parallel_line_is_no_split(network):
    table = sweep(network)
    assert len(table) == 21
    assert list(table.index[table.status == "split"]) == ["branch 14 (7-8)"]
    radial = edited(network, "branch", 16, c.BR_STATUS, 0)
    row = sweep(radial, branches=[20]).iloc[1]
    assert row.reason.startswith("Cuts off bus 14, with 14.9 MW of load")
    assert (row.status, row.lost_load_mw) == ("split", pytest.approx(14.9))
    left = raised(edited(radial, "bus", 13, c.BUS_TYPE, c.NONE), -14.9 * np.r_[1, 1, 1, 0, 0] / 3)
    left = replace(
        left, bus=left.bus[:13], branch=edited(left, "branch", 16, c.T_BUS, 13).branch[:19]
    )
    smaller = sp.load_areas(left, {bus: AREAS[bus] for bus in range(1, 14)}, EPSILON)
    samples = sp.spice(left, smaller, engine="newton").sample(SAMPLES)
    row["status"] = "ok"
    assert_row(row, left, samples)
    doubled = replace(network, branch=network.branch[[*range(20), 13]])
    assert list(sweep(doubled, branches=[14, 21]).status) == ["ok"] * 3


def test_no_solution_is_a_row_except_in_the_base_case(network):
    table = sweep(network, loads=[9, 1.1])
    assert list(table.status) == ["ok", "no_solution", "ok"]
    assert "No power flow solution" in table.reason.iloc[1]
    with pytest.raises(sp.SolveError):
        sweep(loaded(network, 9))
    alone = edited(network, "gen", slice(1, None), c.GEN_STATUS, 0)
    assert "No generator is left" in sweep(alone, generators="all").reason.iloc[1]


def test_losing_the_only_participant_is_a_row(network):
    with pytest.warns(sp.SpiceWarning, match="failed in 1 of 2 .* participating"):
        table = sweep(network, replace(areas(network), participation={2: 1}), generators=[2])
    assert table.status.iloc[1] == "failed"


def test_caveats_near_collapse_reach_the_table_and_the_caller(network):
    wide = sp.load_areas(network, AREAS, 0.15)
    with pytest.warns(sp.SpiceWarning, match="failed its check .* 1 of 2"):
        assert list(sweep(network, wide, loads=[3], degree=1).trusted) == [True, False]
    with pytest.warns(sp.SpiceWarning, match="load 3.7: .* no power flow solution"):
        row = sweep(network, wide, loads=[3.7], uq="mc", samples=50).iloc[1]
    assert 0 < row.unsolved < 50


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("factor\n0.5\n1.25\n", ["hour 1", "hour 2"]),
        ("hour;load_mw\n0;129,5\n1;323,75\n", ["hour 0", "hour 1"]),
        ("time,x\n2030-10-27 02:00,0.5\n2030-10-27 02:00,1.25\n", ["02:00", "02:00 #2"]),
    ],
)
def test_a_profile_is_its_load_levels(network, tmp_path, text, names):
    (tmp_path / "day.csv").write_text(text)
    table = sweep(network, profile=tmp_path / "day.csv")
    assert [name.removeprefix("2030-10-27 ") for name in table.index[1:]] == names
    levels = sweep(network, loads=pd.Series([0.5, 1.25], table.index[1:]))
    pd.testing.assert_frame_equal(table, levels)


@pytest.mark.parametrize(
    ("text", "message"),
    [("load\n0.9\n2500.5\n", "line 3.*load_mw"), ("north,south\n0.9,1.1\n", "one column of loads")],
)
def test_a_doubtful_profile_is_refused(network, tmp_path, text, message):
    (tmp_path / "day.csv").write_text(text)
    with pytest.raises(sp.InputError, match=message):
        sweep(network, profile=tmp_path / "day.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"branches": [21]}, "Row 21 of the branches"),
        ({"branches": "3"}, "list of rows"),
        ({"generators": [0]}, "at least 1"),
        ({"loads": [0]}, "above 0"),
        ({"loads": [float("nan")]}, "must be a number"),
        ({"loads": 1.1}, "list of factors"),
        ({"profile": [1.0]}, "path of a CSV"),
        ({"dispatch": "best"}, "opf-each"),
        ({"workers": 0}, "workers must"),
        ({"scheduler": object()}, "not both"),
    ],
)
def test_bad_options_are_refused(network, options, message):
    with pytest.raises(sp.InputError, match=message):
        sweep(network, **options)
