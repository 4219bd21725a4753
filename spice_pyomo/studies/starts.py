"""Voltages for a power flow to start from."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spice_pyomo._arrays import Array
from spice_pyomo.network import Grid


def starting_voltages(grid: Grid) -> Iterator[Array]:
    """The case's own voltages and a DC power flow's, the more promising first."""
    own = grid.v_set * np.exp(1j * grid.va)
    solved_before = np.ptp(grid.va) > 0
    if solved_before:
        yield own
    if (angles := _dc_angles(grid)) is not None:
        yield np.where(grid.kind == 1, 1.0, grid.v_set) * np.exp(1j * angles)
    if not solved_before:
        yield own


def idle_voltages(grid: Grid) -> Array:
    """Voltages near 1 p.u. that drive little current through the branches.

    A flat start sends hundreds of per unit through stiff transformers with a ratio or a shift.
    """
    slack = np.flatnonzero(grid.kind == 3)
    angle = np.zeros(grid.island.max() + 1)
    angle[grid.island[slack]] = grid.va[slack]
    flat = np.clip(1.0, grid.vmin, grid.vmax) * np.exp(1j * angle[grid.island])
    # Minimise Σ |y| |V_from / ratio − V_to|² + Σ pull |V − flat|².
    weight, rows = np.sqrt(np.abs(grid.ytt)), np.tile(np.arange(len(grid.branch)), 2)
    entries = np.r_[weight * grid.ytf / grid.ytt, weight], (rows, np.r_[grid.from_bus, grid.to_bus])
    drop = sparse.csc_array(entries, (len(grid.branch), len(grid.bus)))
    pull = np.where(grid.kind == 3, 1e6, 1.0)
    voltages = splu(sparse.csc_array(drop.conj().T @ drop + sparse.diags_array(pull))).solve(
        pull * flat
    )
    return np.clip(np.abs(voltages), grid.vmin, grid.vmax) * np.exp(1j * np.angle(voltages))


def _dc_angles(grid: Grid) -> Array | None:
    buses, f, t = len(grid.bus), grid.from_bus, grid.to_bus
    # yft / ytf is exp(2j × shift), and their mean direction is that of the series admittance.
    shift = np.angle(grid.yft / grid.ytf) / 2
    series = grid.yft * np.exp(-1j * shift)
    weight = np.abs(series) * np.where(series.imag < 0, -1, 1)

    demand = grid.pd + grid.gs - grid.p_fixed - grid.p_forecast
    power = np.bincount(grid.gen_bus, grid.pg, buses) - demand
    # A surplus is mostly losses, which arise everywhere and not at the slack.
    load = np.abs(demand) + 1e-9
    surplus = np.bincount(grid.island, power) / np.bincount(grid.island, load)
    power -= np.maximum(surplus, 0)[grid.island] * load
    power += np.bincount(f, weight * shift, buses) - np.bincount(t, weight * shift, buses)

    slack = np.flatnonzero(grid.kind == 3)
    stiff = np.full(len(slack), 1e12)  # holds the slack buses at their angles
    power[slack] = stiff * grid.va[slack]
    places = np.r_[f, t, f, t, slack], np.r_[f, t, t, f, slack]
    matrix = sparse.csc_array(
        (np.r_[weight, weight, -weight, -weight, stiff], places), (buses,) * 2
    )
    try:
        angles = splu(matrix, relax=1, panel_size=1).solve(power)
    except RuntimeError:
        return None
    return angles if np.isfinite(angles).all() else None
