"""A sweep's chart, ranking and report."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from test_report import HOSTILE, RUN, Page
from truth import changed

import spice_pyomo as sp
from spice_pyomo.network.columns import BR_STATUS
from spice_pyomo.views.csv_files import write_csv
from spice_pyomo.views.report import write_sweep_report
from spice_pyomo.views.sweep_text import sweep_text

SPLIT = "branch 34 (25-26)"


@pytest.fixture(scope="module")
def study():
    network = sp.read_case("case30_ieee")
    return network, sp.load_areas(network, 2, 0.03)


@pytest.fixture(scope="module")
def table(study):
    return sp.sweep(*study, branches=[1, 34, 36, 37], dispatch="opf", samples=200)


def chart(table, **options):
    """The percentages that are drawn, with NaN under a dot."""
    ax = sp.plot.outages(table, ax=Figure().add_subplot(), **options)
    rows, columns = (
        [t.get_text() for t in ts] for ts in (ax.get_yticklabels(), ax.get_xticklabels())
    )
    values = ax.collections[0].get_array().filled(0).reshape(len(rows), len(columns))
    for dots in ax.lines:
        values[dots.get_ydata(), dots.get_xdata()] = np.nan
    return pd.DataFrame(values, rows, columns)


def report(folder, study, table):
    write_sweep_report(folder / "r.html", *study, table, options={}, dispatch="the OPF", **RUN)
    return Page((folder / "r.html").read_text(encoding="utf-8"))


def test_the_chart_has_the_risks_of_a_study_of_that_outage(study, table):
    network = sp.optimal_power_flow(study[0]).network
    risk = sp.monte_carlo(changed(network, "branch", 36, BR_STATUS, 0), study[1], 200).risk()
    low = risk.query("quantity == 'vm_pu' and element == 29 and side == 'lower'")["probability"]
    drawn = chart(table)
    assert 0.1 < low.item() < 0.99
    assert drawn.loc["branch 37 (27-29)", "bus 29, V min"] == pytest.approx(100 * low.item(), abs=1)
    assert drawn.index[0] == "base" and table.loc[drawn.index[1:], "rise"].is_monotonic_decreasing
    assert drawn.loc["base", "bus 29, V min"] == 0 and drawn.notna().all(axis=None)


@pytest.mark.parametrize("index", [None, "scenario"])
def test_the_chart_is_the_same_from_the_file(table, tmp_path, index):
    write_csv(table, tmp_path / "sweep.csv")
    read = pd.read_csv(tmp_path / "sweep.csv", index_col=index)
    pd.testing.assert_frame_equal(chart(read), chart(table))


def test_rows_without_risks_show_their_largest_rise(table):
    for old in (table.assign(risks=""), table.assign(risks=np.nan), table.drop(columns="risks")):
        drawn = chart(old)
        assert drawn.loc["branch 36 (28-27)"].dropna().to_dict() == {"bus 30, V min": 100}
        assert drawn.loc["base", "bus 30, V min"] == 0


def test_a_long_table_shows_its_worst(table):
    many = table.loc[["base"] + ["branch 36 (28-27)"] * 2000].assign(risks="")
    many.index = ["base", *(f"outage {i}" for i in range(2000))]
    rises = np.arange(2001) / 2000
    many = many.assign(
        rise=rises, rise_probability=rises, rise_where=[f"bus {i}" for i in range(2001)]
    )
    drawn = chart(many)
    assert drawn.shape == (26, 25) and chart(many, top=3).shape == (4, 3)
    assert drawn.loc["outage 1998", "bus 1999, V min"] == pytest.approx(99.95)


def test_nothing_at_risk(study, table, tmp_path):
    calm = table.assign(rise=0.0, risks="", at_risk=0, new_at_risk=0, any_probability=0.0)
    for shown in (calm, table.head(1)):
        ax = sp.plot.outages(shown, ax=Figure().add_subplot())
        assert "No solved scenario raises" in ax.texts[0].get_text()
        page = report(tmp_path, study, shown)
        assert not page.pictures and "New limits at risk in 0 of" in page.text


def test_bad_arguments_are_named(study, table):
    with pytest.raises(sp.InputError, match="table must come from sweep, but this Network"):
        sp.plot.outages(study[0])
    with pytest.raises(sp.InputError, match="top must be"):
        sp.plot.outages(table, top=0)


def test_the_report_ranks_as_the_terminal_does_with_splits(study, table, tmp_path):
    unsolved = table.loc[[SPLIT] * 3].assign(
        status=["no_solution", "failed", "split"], reason=HOSTILE, rise=np.nan, lost_load_mw=np.nan
    )
    unsolved.index = ["dark", "crashed", "adrift"]
    whole = pd.concat([table, unsolved]).rename({"branch 1 (1-2)": "$x^$ <b>"})
    page, lines = report(tmp_path, study, whole), sweep_text(whole, 10).splitlines()
    assert lines[0] == "New limits at risk in 3 of 4 solved scenarios" and lines[0] in page.texts
    assert [" ".join(row) for row in page.rows[1:6]] == [" ".join(x.split()) for x in lines[2:7]]
    assert (page.rows[5][0], page.rows[5][-1]) == (SPLIT, "3.5 MW")
    assert page.headings[:5] == [
        *("Limits at risk", "Ranking", "No solution: 1 scenario", "Failed: 1 scenario"),
        "Splitting the grid: 2 scenarios",
    ]
    assert [row for row in page.rows[6:] if row][:4] == [
        *(["dark", HOSTILE], ["crashed", HOSTILE], ["adrift", "no", HOSTILE]),
        [SPLIT, "3.5 MW", "yes", table.loc[SPLIT, "reason"]],
    ]
    assert "$x^$ <b>" in page.pictures[0] and not {"script", "b"} & set(page.tags)
