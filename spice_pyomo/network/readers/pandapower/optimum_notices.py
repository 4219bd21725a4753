"""Where an optimiser's problem differs from that of `runopp`.

One set of limits serves the optimisers and the risk tables alike. So what `runopp` alone pins or
ignores is not copied: a voltage pinned at its set-point would count as violated whenever its unit
saturates, and a branch without a rating would never count as overloaded.
"""

from collections.abc import Iterator

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.grid import Grid
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.pandapower.conversion import Conversion
from spice_pyomo.network.readers.pandapower.tables import (
    NEGLIGIBLE,
    amount,
    column,
    limits,
    name_rows,
    powers,
    set_points,
)
from spice_pyomo.network.readers.pandapower.units import Units, dispatchable
from spice_pyomo.support import Array, listing, name_buses


def optimum_notices(case: Conversion, units: Units, network: Network) -> Iterator[str]:
    yield from _controllable_demand(case)
    if network.gencost is not None:
        yield from _pinned_voltages(case, units, network)
        yield from _pinned_outputs(case, units)
        yield from _other_voltage_limits(case, network)
        yield from _ratings(case, network)
        yield from _several_slacks(units, network)
        yield from _dc_lines(case, network)
        yield from _asymmetric_elements(case)


def _controllable_demand(case: Conversion) -> Iterator[str]:
    for name in ("load", "storage"):
        table = case.running(name)
        table = table[dispatchable(table)]
        held = set_points(table)
        low, high = np.stack([limits(table, "p_mw"), limits(table, "q_mvar")], axis=-1)
        room = np.maximum(high, held) - np.minimum(low, held)
        moving = (room > NEGLIGIBLE).any(axis=1)
        costs = case.net.poly_cost, case.net.pwl_cost
        priced = table.index.isin([i for t in costs for i in t["element"][t["et"] == name]])
        if (marked := moving | priced).any():
            yield (
                f"holds the controllable {name} {listing(table.index[marked])} at "
                f"{powers(held[marked])}{', and leaves out the costs' if priced.any() else ''}. "
                f"runopp has a range of {powers(room)} there"
            )


def _pinned_voltages(case: Conversion, units: Units, network: Network) -> Iterator[str]:
    stated = units.values(case.net, "controllable")
    pinned = (units.table == "gen") & (stated == 0)
    pinned |= (units.table == "ext_grid") & ~(stated > 0)
    low, high = network.bus[units.bus_row][:, [c.VMIN, c.VMAX]].T
    pinned &= (low != units.gen[:, c.VG]) | (high != units.gen[:, c.VG])
    if pinned.any():
        yield (
            f"lets an optimiser choose the voltage of {units.named(pinned)} within "
            f"{low[pinned].min():g} to {high[pinned].max():g} p.u., with a range of "
            f"{units.reactive_range(pinned)}. runopp keeps vm_pu, as controllable is not set; to "
            "do so here, give the bus that value as min_vm_pu and max_vm_pu"
        )


def _pinned_outputs(case: Conversion, units: Units) -> Iterator[str]:
    pinned = (units.table == "gen") & (units.values(case.net, "controllable", 1) == 0)
    target = units.values(case.net, "p_mw", 0)
    gap = np.abs(units.gen[:, [c.PMIN, c.PMAX]] - target[:, None]).max(axis=1)
    if (marked := pinned & (gap > NEGLIGIBLE)).any():
        yield (
            f"scales or balances with {units.named(marked)} as runpp does. runopp holds what is "
            f"not controllable at its bare p_mw, {amount(target[marked].sum(), 'MW')} in all, "
            f"from which it can differ here by {amount(gap[marked].sum(), 'MW')}"
        )


def _other_voltage_limits(case: Conversion, network: Network) -> Iterator[str]:
    net, live = case.net, case.live
    rows = case.bus_row[net.bus.index]
    gen, differ = case.running("gen"), np.zeros(len(live), dtype=bool)
    for at, table in ((rows, net.bus), (case.rows(gen), gen)):
        distinct = np.unique(np.column_stack([at, *limits(table, "vm_pu")]), axis=0)
        differ |= np.bincount(distinct[:, 0].astype(int), minlength=len(live)) > 1
    if (differ := differ & live).any():
        yield (
            f"takes the tightest voltage limits at {name_buses(case.bus_number[differ])}, whose "
            "joined buses or generators disagree. runopp takes those of any one of them"
        )
    added = live & ~np.isin(np.arange(len(live)), rows)
    if added.any():
        yield (
            f"does not limit the voltage of the added {name_buses(network.bus[added, c.BUS_I])} as "
            "runopp does: to 0.9 to 1.1 p.u. at an open switch, and inside a trafo3w or xward to "
            "the limits of its bus"
        )


def _ratings(case: Conversion, network: Network) -> Iterator[str]:
    grid, sources = network.grid, case.branch_sources
    within_reach = grid.rate < _greatest_flow(grid)
    rows, rating = grid.branch[within_reach] - 1, grid.rate[within_reach] * grid.base_mva
    unstated = {
        (name, index)
        for name in ("line", "trafo", "trafo3w")
        for index in case.net[name].index[np.isnan(column(case.net[name], "max_loading_percent"))]
    }
    free = np.array([sources[row] in unstated for row in rows], dtype=bool)

    def named(mask: Array) -> str:
        return name_rows(dict.fromkeys(sources[row] for row in rows[mask]))

    if free.any():
        yield (
            f"limits {named(free)} to 100% loading, which is as little as "
            f"{amount(rating[free].min(), 'MVA')}. runopp limits no branch without a "
            "max_loading_percent; set that to inf for no limit here"
        )


def _greatest_flow(grid: Grid) -> float:
    """Per unit, all that the grid can draw or inject apart from its largest unit, which is the
    other end of any such flow. Imported cases write ratings far above this for none."""
    p, q = (np.abs(ends).max(axis=0) for ends in ([grid.pmin, grid.pmax], [grid.qmin, grid.qmax]))
    fixed = grid.pd, grid.qd, grid.p_fixed, grid.q_fixed, grid.gs, grid.bs
    return np.abs(fixed).sum() + np.sort(np.hypot(p, q))[:-1].sum()


def _several_slacks(units: Units, network: Network) -> Iterator[str]:
    grid = network.grid
    slack = grid.kind == c.REF
    tied = grid.bus[slack & (np.bincount(grid.island, slack)[grid.island] > 1)]
    if len(tied):
        there = units.gen[units.slack & np.isin(network.gen[:, c.GEN_BUS], tied)]
        span = (there[:, c.PMAX] - there[:, c.PMIN]).sum()
        yield (
            f"holds the angles of the slack {name_buses(tied)} in an optimiser too, which ties "
            f"their range of {amount(span, 'MW')} to the flows. runopp holds one angle in each "
            "island; make the others a gen to do so here"
        )


def _dc_lines(case: Conversion, network: Network) -> Iterator[str]:
    if len(lines := case.net.dcline.iloc[network.grid.dc.rows]):
        yield (
            f"holds dcline {listing(lines.index)} at its p_mw, "
            f"{amount(np.abs(lines['p_mw']).sum(), 'MW')} in all, at no cost. runopp dispatches "
            'it, as dc_lines="optimal" does here'
        )


def _asymmetric_elements(case: Conversion) -> Iterator[str]:
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if (outputs := set_points(case.running(name))).any():
            yield f"counts the {powers(outputs)} of {name} as runpp does. runopp leaves them out"
