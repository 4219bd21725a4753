"""Equipment that any case can be asked to have."""

from dataclasses import replace

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.network import Network
from spice_pyomo.network.tables import rows_of
from spice_pyomo.support import Array


def with_current_ratings(network: Network) -> Network:
    """Each rating that limits a power now limits the current which carries it at 1 p.u."""
    listed, branch = rows_of(network, "current_rating"), network.branch
    rows = np.setdiff1d(np.flatnonzero(branch[:, c.RATE_A]) + 1, listed[:, c.RATED_BRANCH])
    ends = branch[rows - 1][:, [c.F_BUS, c.T_BUS]]
    added = np.column_stack([rows, ends, np.ones_like(ends)])
    return replace(network, current_rating=np.vstack([listed, added]))


def with_dc_control(network: Network) -> Network:
    """Each converter that has a voltage to hold becomes a generator of reactive power alone.

    Where units already hold its bus, it joins them at their set-point.
    """
    lines, known = rows_of(network, "dcline").copy(), rows_of(network, "dc_converter")
    wanted = (lines[:, [c.DC_VF, c.DC_VT]] > 0) & (lines[:, [c.DC_STATUS]] > 0)
    wanted[known[:, c.DC_LINE].astype(int) - 1] = False
    line, end = np.nonzero(wanted)
    if not len(line):
        return network
    grid, bus, added = network.grid, network.bus.copy(), np.zeros((len(line), network.gen.shape[1]))
    columns = {c.GEN_BUS: c.F_BUS, c.QG: c.DC_QF, c.VG: c.DC_VF}
    for own, at_from in columns.items():
        added[:, own] = lines[line, at_from + end]
    added[:, c.QMIN], added[:, c.QMAX] = (lines[line, at + 2 * end] for at in (c.QMINF, c.QMAXF))
    added[:, c.MBASE], added[:, c.GEN_STATUS] = network.base_mva, 1
    at = locate(grid.bus, added[:, c.GEN_BUS])
    held = (at >= 0) & (grid.kind[at] != c.PQ)
    added[held, c.VG] = grid.v_set[at[held]]
    lines[line, c.DC_QF + end] = 0
    unheld = np.isin(bus[:, c.BUS_I], added[~held, c.GEN_BUS]) & (bus[:, c.BUS_TYPE] != c.NONE)
    bus[unheld, c.BUS_TYPE] = c.PV

    rows = len(network.gen) + 1 + np.arange(len(line))
    named = tuple(
        ("generator", row, "converter", i + 1, ("from", "to")[side])
        for row, i, side in zip(rows.tolist(), line.tolist(), end.tolist(), strict=True)
    )
    return replace(
        network,
        bus=bus,
        gen=np.vstack([network.gen, added]),
        gencost=_with_free_units(network.gencost, len(network.gen), len(line)),
        dcline=lines,
        dc_converter=np.vstack([known, np.column_stack([rows, line + 1])]),
        source_elements=network.source_elements and network.source_elements + named,
    )


def _with_free_units(gencost: Array | None, units: int, count: int) -> Array | None:
    """Their rows follow those of the active costs, and of any reactive ones."""
    if gencost is None or len(gencost) < units or gencost.shape[1] <= c.COST:
        return gencost
    free = np.zeros(gencost.shape[1])
    free[[c.MODEL, c.NCOST]] = c.POLYNOMIAL, 1
    places = [units, 2 * units] if len(gencost) == 2 * units else [units]
    return np.insert(gencost, np.repeat(places, count), free, axis=0)
