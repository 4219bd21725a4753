"""One quantity's distribution against its limits."""

from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.results import Expansion, Samples, passing_limits
from spice_pyomo.support import Array, Axes, instance_of, percent
from spice_pyomo.views.plots.common import DARK, LIMIT, PALE, axes, finish, locate, samples_of

_REACH = 2.0  # a limit further than this many widths of the data would squeeze them out of sight


def distribution(
    result: Expansion | Samples,
    quantity: str,
    element: Any = None,
    *,
    monte_carlo: Samples | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of a quantity at one element, with its limits and how often they are passed.

    `monte_carlo` is drawn over it as an outline. "losses_mw" needs no `element`.
    """
    samples = samples_of(result)
    layout = samples.layout
    position, name, unit = locate(layout, quantity, element)
    sets = [samples.states.element(quantity, position)]
    if monte_carlo is not None:
        instance_of("monte_carlo", monte_carlo, Samples, "monte_carlo")
        if not np.array_equal(monte_carlo.layout.grid.bus, layout.grid.bus):
            raise InputError("The Monte Carlo samples are of another grid. Use the same case.")
        there = locate(monte_carlo.layout, quantity, element)[0]
        sets.append(monte_carlo.states.element(quantity, there))
    edges = _edges(sets, layout.sizes(quantity)[position])

    ax = axes(ax)
    densities = [np.histogram(values, edges, density=True)[0] for values in sets]
    source = "Monte Carlo" if samples.states.basis is None else "Expansion"
    ax.stairs(densities[0], edges, fill=True, color=PALE, label=source)
    if monte_carlo is not None:
        label = f"Monte Carlo, {len(sets[1]):,} samples"
        ax.stairs(densities[1], edges, color=DARK, linewidth=1.1, label=label)

    limits, passed_at, _ = passing_limits(layout, quantity)[position].T
    below, above = limits + passed_at * [-1, 1]
    shares = [(v < below).mean() for v in sets], [(v > above).mean() for v in sets]
    gaps = np.maximum(edges[0] - limits, limits - edges[-1]) / (edges[-1] - edges[0])
    for side, limit, gap, passed in zip(("Lower", "Upper"), limits, gaps, shares, strict=True):
        label = _label(f"{side} limit {limit:.6g}", passed)
        if gap <= _REACH:
            ax.axvline(limit, label=label, **LIMIT)
        elif np.isfinite(gap) and gap == gaps.min():
            ax.plot([], [], " ", label=f"{label}, off the scale")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    density = f"Density (1/{unit})" if unit else "Density"
    return finish(ax, f"{name} ({unit})" if unit else name, density, columns=2)


def _edges(sets: list[Array], scale: float) -> Array:
    values = np.concatenate(sets)
    low, high = values.min(), values.max()
    if high - low < 1e-7 * scale:  # a held quantity is one narrow bar in the middle
        return low + np.linspace(-1e-3, 1e-3, 42) * scale
    return np.linspace(low, high, int(np.clip(np.sqrt(min(map(len, sets))), 10, 50)) + 1)


def _label(name: str, passed: list[float]) -> str:
    check = f" (Monte Carlo {percent(passed[-1])})" * (len(passed) > 1)
    return f"{name}: risk {percent(passed[0])}{check}" if any(passed) else name
