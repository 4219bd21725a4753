"""Quantile bands of the voltages and of the branch flows."""

import numpy as np
import pandas as pd

from spice_pyomo.errors import InputError
from spice_pyomo.quantities import FLOWS, Layout
from spice_pyomo.results import Expansion, Samples
from spice_pyomo.support import Array, Axes, DataFrame, whole_number
from spice_pyomo.views.plots.common import (
    DARK,
    LIMIT,
    MID,
    PALE,
    WARNING,
    axes,
    finish,
    name_rows,
    samples_of,
)

_BANDS = (("1%", "99%", PALE, "1 to 99%"), ("5%", "95%", MID, "5 to 95%"))
_NAMED_BUSES = 40
_MOST_STEPS = 300


def voltage_profile(result: Expansion | Samples, *, ax: Axes | None = None) -> Axes:
    """Each bus's median voltage and quantile bands, between its limits.

    Up to 40 buses are named, in the case's order. More are sorted by their median; past 300,
    neighbours in that order share a step, with their widest band and their tightest limits.
    """
    return draw_voltages(samples_of(result).summary(quantities=["vm_pu"]), ax)


def branch_loading(result: Expansion | Samples, *, top: int = 10, ax: Axes | None = None) -> Axes:
    """The `top` branches by the 99% quantile of their loading, at the worse end.

    Branches with no rating are left out. If none has one, the flows are shown in MVA.
    """
    top, samples = whole_number("top", top, 1), samples_of(result)
    if not len(samples.layout.grid.branch):
        raise InputError("The case has no branch in service. Plot its voltages instead.")
    return draw_loading(samples.summary(quantities=samples.layout.rated), samples.layout, top, ax)


def draw_voltages(summary: DataFrame, ax: Axes | None) -> Axes:
    buses, ax = summary.loc["vm_pu"], axes(ax)
    named = len(buses) <= _NAMED_BUSES
    if not named:
        buses = buses.sort_values("50%", kind="stable")
    bounds = np.linspace(0, len(buses), min(len(buses), _MOST_STEPS) + 1).astype(int)
    edges, middle = bounds + 0.5, (bounds[:-1] + bounds[1:] - 1) // 2

    def steps(column: str, pick: np.ufunc) -> Array:
        return np.asarray(pick.reduceat(buses[column].to_numpy(), bounds[:-1]))

    for first, last, colour, label in _BANDS:
        low, high = steps(first, np.minimum), steps(last, np.maximum)
        if named:
            ax.bar(middle + 1, high - low, 0.6, low, color=colour, label=label)
        else:
            ax.stairs(high, edges, baseline=low, fill=True, color=colour, label=label)
    median = buses["50%"].to_numpy()[middle]
    if named:
        ax.hlines(median, middle + 0.7, middle + 1.3, color=DARK, linewidth=1.2, label="Median")
        upright = sum(len(str(bus)) + 1 for bus in buses.index) > 60
        ax.set_xticks(middle + 1, buses.index.astype(str), rotation=90 * upright, size="small")
    else:
        ax.plot(middle + 1, median, color=DARK, linewidth=1.2, label="Median")
    for side, pick, label in (("lower", np.maximum, "Limits"), ("upper", np.minimum, "")):
        limits = steps(side, pick)
        limits[~np.isfinite(limits)] = np.nan
        ax.hlines(*_runs(limits, edges), label=label, **LIMIT)
    _mark_passed(ax, buses)
    ax.use_sticky_edges = False
    ax.set_xlim(edges[0] - 0.01 * len(buses), edges[-1] + 0.01 * len(buses))
    xlabel = "Bus" if named else "Buses in order of median voltage"
    return finish(ax, xlabel, "Voltage (p.u.)", columns=5)


def _runs(values: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Each run of equal values with its two ends, so that the dashes carry on along it."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return values[starts], edges[starts], edges[np.r_[starts[1:], len(values)]]


def _mark_passed(ax: Axes, buses: DataFrame) -> None:
    """Mark each band that ends past its own bus's limit, the most often passed if many do."""
    shares = buses[["p_below", "p_above"]].to_numpy().ravel()
    worst = np.argsort(-shares, kind="stable")[: min(_MOST_STEPS, int((shares > 0.01).sum()))]
    if len(worst):
        ends = buses[["1%", "99%"]].to_numpy().ravel()[worst]
        ax.plot(worst // 2 + 1, ends, "x", color=WARNING, markersize=5, label="Risk over 1%")


def draw_loading(summary: DataFrame, layout: Layout, top: int, ax: Axes | None) -> Axes:
    ends = [summary.loc[name] for name in layout.rated]
    if rated := any(np.isfinite(end["upper"]).any() for end in ends):
        ends = [end.div(end["upper"] / 100, axis=0) for end in ends]
        ends = [end[end["upper"].notna()] for end in ends]
    flows = pd.concat(ends if rated else ends[:2]).sort_values(
        "99%", ascending=False, kind="stable"
    )
    flows = flows[~flows.index.duplicated()].head(top)
    ax, rows = axes(ax, len(flows)), np.arange(len(flows))
    for first, last, colour, label in _BANDS:
        ax.barh(rows, flows[last] - flows[first], 0.6, flows[first], color=colour, label=label)
    ax.vlines(flows["50%"], rows - 0.3, rows + 0.3, color=DARK, linewidth=1.2, label="Median")
    if rated:
        ax.axvline(100, label="Rating", **LIMIT)
    places = np.searchsorted(layout.grid.branch, flows.index.tolist())
    name_rows(ax, [layout.describe(FLOWS[0], i).removeprefix("branch ") for i in places])
    ax.use_sticky_edges = False
    ax.autoscale(axis="x")
    what = "Loading" if rated and layout.rated != FLOWS else "Apparent power"
    return finish(ax, f"{what} ({'% of rating' if rated else 'MVA'})", "Branch (buses)")
