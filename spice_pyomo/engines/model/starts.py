"""Voltages for a power flow to start from."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from spice_pyomo.network import Grid, suspicion
from spice_pyomo.network.columns import PQ, REF
from spice_pyomo.support import Array


def starting_voltages(grid: Grid) -> Iterator[Array]:
    """The case's own voltages, a DC power flow's and the idle grid's, the most promising first."""
    own = grid.own_voltages * np.exp(1j * grid.va)
    solved_before = np.ptp(grid.va) > 0 and not suspicion(grid, own)
    if solved_before:
        yield own
    if (angles := _dc_angles(grid)) is not None:
        yield np.where(grid.kind == PQ, 1.0, grid.own_voltages) * np.exp(1j * angles)
    if not solved_before:
        yield own
    idle = idle_voltages(grid)
    yield np.where(grid.kind == PQ, idle, grid.own_voltages * np.exp(1j * np.angle(idle)))


def _shifted_angles(grid: Grid) -> Array:
    """The angles that the phase shifts alone give, down a tree from each island's slack."""
    buses, slack = len(grid.bus), np.flatnonzero(grid.kind == REF)
    roots = slack[np.unique(grid.island[slack], return_index=True)[1]]
    if not grid.shift.any():
        return grid.va[roots][grid.island]
    # One more node stands above all the roots. A link holds its position among the `steps`, plus 1.
    near = np.r_[grid.from_bus, grid.to_bus, np.full(len(roots), buses)]
    far = np.r_[grid.to_bus, grid.from_bus, roots]
    steps = np.r_[-grid.shift, grid.shift, grid.va[roots]]
    once = np.unique(near * (buses + 1) + far, return_index=True)[1]
    links = sparse.csr_array((once + 1, (near[once], far[once])), (buses + 1,) * 2)
    order, parent = breadth_first_order(links, buses)
    down = steps[links[parent[order[1:]], order[1:]] - 1]
    angles = np.zeros(buses + 1)
    for bus, step in zip(order[1:].tolist(), down.tolist(), strict=True):
        angles[bus] = angles[parent[bus]] + step
    return angles[:buses]


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def idle_voltages(grid: Grid) -> Array:
    """Voltages near 1 p.u. that drive little current through the branches.

    A flat start sends hundreds of per unit through stiff transformers with a ratio or a shift.
    """
    flat = np.clip(1.0, grid.vmin, grid.vmax) * np.exp(1j * _shifted_angles(grid))
    # Minimise Σ |y| |V_from / ratio − V_to|² + Σ pull |V − flat|².
    weight, rows = np.sqrt(np.abs(grid.ytt)), np.tile(np.arange(len(grid.branch)), 2)
    entries = np.r_[weight * grid.ytf / grid.ytt, weight], (rows, np.r_[grid.from_bus, grid.to_bus])
    drop = sparse.csc_array(entries, (len(grid.branch), len(grid.bus)))
    pull = np.where(grid.kind == REF, 1e6, 1.0) * grid.power_size
    voltages = splu(sparse.csc_array(drop.conj().T @ drop + sparse.diags_array(pull))).solve(
        pull * flat
    )
    return np.clip(np.abs(voltages), grid.vmin, grid.vmax) * np.exp(1j * np.angle(voltages))


def _dc_angles(grid: Grid) -> Array | None:
    buses, f, t = len(grid.bus), grid.from_bus, grid.to_bus
    # Angles are worked out as changes to `idle`, so that only shifts round a loop drive a flow.
    idle = _shifted_angles(grid)
    shift = _wrapped(grid.shift - idle[f] + idle[t])
    series = grid.yft * np.exp(-1j * grid.shift)
    weight = np.abs(series) * np.where(series.imag < 0, -1, 1)

    demand = grid.pd + grid.gs - grid.p_fixed - grid.p_forecast
    power = np.bincount(grid.gen_bus, grid.pg, buses) - demand
    # A surplus is mostly losses, which arise everywhere and not at the slack.
    load = np.abs(demand) + 1e-9 * grid.power_size
    surplus = np.bincount(grid.island, power) / np.bincount(grid.island, load)
    power -= np.maximum(surplus, 0)[grid.island] * load
    power += np.bincount(f, weight * shift, buses) - np.bincount(t, weight * shift, buses)

    slack = np.flatnonzero(grid.kind == REF)
    stiff = np.full(len(slack), 1e12 * grid.power_size)  # holds the slack buses at their angles
    power[slack] = stiff * _wrapped(grid.va - idle)[slack]
    places = np.r_[f, t, f, t, slack], np.r_[f, t, t, f, slack]
    matrix = sparse.csc_array(
        (np.r_[weight, weight, -weight, -weight, stiff], places), (buses,) * 2
    )
    try:
        angles = splu(matrix, relax=1, panel_size=1).solve(power)
    except RuntimeError:
        return None
    return idle + angles if np.isfinite(angles).all() else None
