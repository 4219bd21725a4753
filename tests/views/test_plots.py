"""What the plots draw, against the tables."""

import io
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import spice_pyomo as sp
from spice_pyomo import plot
from spice_pyomo.network.columns import RATE_A, VMIN
from spice_pyomo.views.plots.bands import draw_voltages


@pytest.fixture(scope="module")
def expansion():
    """Bus 14's lower limit lies inside its spread."""
    network = sp.read_case("case14_ieee")
    bus = network.bus.copy()
    bus[13, VMIN] = 0.962
    network = replace(network, bus=bus)
    areas = {number: "$x^$" if number > 8 else number % 4 for number in range(1, 15)}
    areas = {number: str(label) for number, label in areas.items()}
    return sp.spice(network, sp.load_areas(network, areas), engine="newton")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax):
    return {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_distribution_shows_both_densities_and_the_risk(expansion, ax):
    truth = sp.monte_carlo(expansion.network, expansion.uncertainty, 400, seed=3)
    assert plot.distribution(expansion, "vm_pu", 14, monte_carlo=truth, ax=ax) is ax
    ours, theirs, shown = expansion.sample().vm_pu[14], truth.vm_pu[14], drawn(ax)
    for label, values in (("Expansion", ours), ("Monte Carlo, 400 samples", theirs)):
        density, edges, _ = shown[label].get_data()
        counts = density * np.diff(edges) * len(values)
        np.testing.assert_allclose(counts, np.histogram(values, edges)[0], atol=1.01)
    risks = [f"{(values < 0.962 - 1e-6).mean():.2%}" for values in (ours, theirs)]
    line = shown[f"Lower limit 0.962: risk {risks[0]} (Monte Carlo {risks[1]})"]
    assert line.get_xdata()[0] == 0.962
    assert ax.get_xlabel() == "Voltage at bus 14 (p.u.)"


def test_a_far_limit_is_named_and_does_not_squeeze_the_data(expansion, ax):
    plot.distribution(expansion, "s_to_mva", 1, ax=ax)
    assert "Upper limit 472, off the scale" in drawn(ax)
    assert ax.get_xlim()[1] < 200
    assert ax.get_xlabel() == "Apparent power of branch 1 (1-2), to end (MVA)"


def test_a_held_voltage_is_one_bar_and_has_no_drivers(expansion):
    left, right = Figure().subplots(1, 2)
    density = drawn(plot.distribution(expansion, "vm_pu", 1, ax=left))["Expansion"].get_data()[0]
    assert np.count_nonzero(density) == 1
    assert plot.drivers(expansion, "vm_pu", 1, ax=right).texts[0].get_text() == "It does not vary"


def test_voltage_bands_are_the_summarys_quantiles(expansion, ax):
    shown = drawn(plot.voltage_profile(expansion, ax=ax))
    buses = expansion.summary().loc["vm_pu"]
    for label, ends in (("1 to 99%", ["1%", "99%"]), ("5 to 95%", ["5%", "95%"])):
        np.testing.assert_allclose([b.get_bbox().intervaly for b in shown[label]], buses[ends])
    np.testing.assert_allclose(shown["Risk over 1%"].get_xydata(), [[14, buses.loc[14, "1%"]]])
    limits = [segment.ravel().tolist() for segment in shown["Limits"].get_segments()]
    assert limits == [[0.5, 0.94, 13.5, 0.94], [13.5, 0.962, 14.5, 0.962]]


def test_many_buses_share_steps_that_keep_the_extremes(expansion, ax):
    summary = expansion.summary(100, quantities=["vm_pu"]).iloc[np.arange(70_000) % 13].copy()
    summary.iloc[12_345, summary.columns.get_loc("1%")] = 0.5
    shown = drawn(draw_voltages(summary, ax))
    high, edges, low = shown["1 to 99%"].get_data()
    assert (len(high), edges[-1]) == (300, 70_000.5)
    assert (low.min(), high.max()) == (0.5, summary["99%"].max())
    assert (np.diff(shown["Median"].get_ydata()) >= 0).all()


def test_branch_loading_ranks_the_worse_end(expansion, ax):
    samples = expansion.sample(500)
    bars = drawn(plot.branch_loading(samples, top=3, ax=ax))["1 to 99%"]
    worse = np.maximum(samples.s_from_mva.quantile(0.99), samples.s_to_mva.quantile(0.99))
    expected = (100 * worse / expansion.network.branch[:, RATE_A]).nlargest(3)
    np.testing.assert_allclose([bar.get_bbox().x1 for bar in bars], expected)
    assert [int(name.split()[0]) for name in rows(ax)] == list(expected.index)


def test_branches_without_ratings_are_shown_in_mva(expansion, ax):
    branch = expansion.network.branch.copy()
    branch[:, RATE_A] = 0
    samples = sp.monte_carlo(replace(expansion.network, branch=branch), expansion.uncertainty, 50)
    bars = drawn(plot.branch_loading(samples, ax=ax))["1 to 99%"]
    assert bars[0].get_bbox().x1 == pytest.approx(samples.s_from_mva[1].quantile(0.99))
    assert ax.get_xlabel() == "Apparent power (MVA)"


def test_drivers_sum_the_rest_and_keep_names_as_text(expansion, ax):
    shown = drawn(plot.drivers(expansion, "vm_pu", 14, top=2, ax=ax))
    order = expansion.sobol("vm_pu", total=True).loc[14].sort_values(ascending=False).index
    for label, total in (("Total", True), ("First order", False)):
        a, b, *rest = 100 * expansion.sobol("vm_pu", total=total).loc[14, order]
        np.testing.assert_allclose(shown[label].datavalues, [a, b, sum(rest)], rtol=1e-9)
    assert rows(ax) == ["area $x^$", order[1], "3 other inputs"]
    ax.figure.savefig(io.BytesIO(), format="png")  # as a formula, that name would not parse


def test_rounds_show_cost_and_excess(ax):
    network = sp.read_case("case5_pjm")
    uncertainty = sp.load_areas(network, {2: 1, 3: 1, 4: 2}, 0.01)
    result = sp.chance_constrained_opf(network, uncertainty, engine="newton")
    cost, excess = (a.lines[0].get_ydata() for a in plot.rounds(result, ax=ax).figure.axes)
    # The first round and the plain OPF are two solves of a cost of 17,552, each to 1e-9 of it.
    assert (cost[0], cost[-1]) == pytest.approx(
        (0, result.cost - result.deterministic_cost), abs=2e-5
    )
    assert list(excess) == list(result.rounds["excess_pu"])


def test_a_new_figure_leaves_the_style_alone(expansion):
    matplotlib.use("agg")
    from matplotlib import pyplot

    before = dict(matplotlib.rcParams)
    ax = plot.distribution(expansion, "losses_mw")
    assert (ax.get_xlabel(), pyplot.gcf()) == ("Losses (MW)", ax.figure)
    pyplot.close(ax.figure)
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: plot.distribution(e, "vm_pu"), "Name the bus"),
        (lambda e: plot.distribution(e, "vm_pu", 99), "no bus 99"),
        (lambda e: plot.drivers(e, "vm", 1), "quantity must be one of"),
        (lambda e: plot.drivers(e.sample(5), "vm_pu", 1), "must come from spice"),
        (lambda e: plot.voltage_profile(e.network), "Expansion or Samples, not Network"),
        (lambda e: plot.branch_loading(e, top=0), "top must be"),
        (plot.rounds, "must come from chance_constrained_opf"),
        (lambda e: plot.rounds(sp.schedule(e.network, pd.Series([0.5]))), "is a Schedule"),
    ],
)
def test_bad_arguments_are_named(expansion, call, message):
    with pytest.raises(sp.InputError, match=message):
        call(expansion)


def test_importing_the_plots_and_reports_does_not_load_matplotlib():
    code = "import sys, spice_pyomo.plot, spice_pyomo.views.report; print(*sys.modules)"
    assert "matplotlib" not in subprocess.check_output([sys.executable, "-c", code], text=True)
