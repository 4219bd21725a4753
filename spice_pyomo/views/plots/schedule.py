"""A schedule over its hours."""

import numpy as np

from spice_pyomo.results import Schedule, ScheduleValidation
from spice_pyomo.support import Array, Axes
from spice_pyomo.views.plots.common import AS_TEXT, DARK, LIMIT, MID, PALE, axes, finish, short

_UNITS, _TICKS = 5, 6
_COLOURS = (DARK, "#2a6a9b", MID, "#85bbdd", PALE)


def _edges(day: Schedule) -> Array:
    return np.r_[0, day.hours.cumsum()]


def _finish(ax: Axes, day: Schedule, label: str) -> Axes:
    """Of a date and a time, the time is enough."""
    edges, step = _edges(day), -(-len(day.names) // _TICKS)
    first = day.names[0].rpartition(" ")[0] + " "
    names = [short(name.removeprefix(first)) for name in day.names]
    ax.set_xticks(edges[:-1:step], names[::step], **AS_TEXT)
    ax.set_xlim(0, edges[-1])
    return finish(ax, first.strip(), label)


def generation(day: Schedule, *, ax: Axes | None = None) -> Axes:
    """The units that move most, on top of the others, and then the plants and the stores."""
    ax, edges, table = axes(ax), _edges(day), day.table
    outputs = day.generators["pg_mw"].unstack(sort=False)
    named = outputs[(outputs.max() - outputs.min()).nlargest(_UNITS).index]
    layers = [("other units", table["generation_mw"] - named.sum(axis=1), "#c9c9c9")]
    layers += [(f"unit {g}", named[g], colour) for g, colour in zip(named, _COLOURS, strict=False)]
    layers += [("plants", table["plants_mw"], "#7fb069"), ("stores", table["stores_mw"], "#e9a03b")]
    above, below = np.zeros((2, len(table)))
    for label, power, colour in (layer for layer in layers if layer[1].abs().max() > 1e-3):
        up, down = above + np.maximum(power, 0), below + np.minimum(power, 0)
        ax.stairs(up, edges, baseline=above, fill=True, color=colour, label=label)
        ax.stairs(down, edges, baseline=below, fill=True, color=colour)
        above, below = up, down
    ax.stairs(table["load_mw"], edges, baseline=None, color="black", lw=1.5, label="load")
    return _finish(ax, day, "MW")


def stored_energy(day: Schedule, *, ax: Axes | None = None) -> Axes:
    ax, energy = axes(ax), day.storage["energy_mwh"].unstack(sort=False)
    for store in day.stores:
        own = [store.initial_mwh, *energy[store.name]]
        (line,) = ax.plot(_edges(day), own, label=short(store.name))
        ax.axhline(store.energy_mwh, color=line.get_color(), linestyle="--", lw=1)
    ax.set_ylim(bottom=0)
    return _finish(ax, day, "MWh")


def prices(day: Schedule, *, ax: Axes | None = None) -> Axes:
    ax, edges, table = axes(ax), _edges(day), day.table
    low, high = table["lowest_price_mw"], table["highest_price_mw"]
    ax.stairs(high, edges, baseline=low, fill=True, color=PALE, label="all buses")
    ax.stairs(table["price_mw"], edges, baseline=None, color=DARK, lw=1.5, label="mean, by load")
    ax.use_sticky_edges = False
    return _finish(ax, day, "Price per MWh")


def risks(day: Schedule, checked: ScheduleValidation, *, ax: Axes | None = None) -> Axes:
    ax, edges, table = axes(ax), _edges(day), checked.table
    ax.stairs(100 * table["any_rate"], edges, fill=True, color=PALE, label="some limit")
    if "rate" in table:
        ax.stairs(
            100 * table["rate"], edges, baseline=None, color=DARK, lw=1.5, label="worst limit"
        )
        ax.stairs(100 * table["delta"], edges, baseline=None, label="δ", **LIMIT)
    return _finish(ax, day, "Risk (%)")
