"""Telling an operating point from the other solutions of the power flow equations."""

import numpy as np

from spice_pyomo.network.grid import Grid
from spice_pyomo.support import Array

# A voltage has collapsed when it is under this level, and this far under its own lower limit.
_COLLAPSED, _FAR_UNDER = 0.7, 0.2


def voltage_floor(grid: Grid) -> Array:
    """Per bus, the magnitude under which no grid runs."""
    return np.where(grid.vmin > 0, np.minimum(_COLLAPSED, grid.vmin - _FAR_UNDER), _COLLAPSED)


def series_angles(grid: Grid, voltages: Array) -> Array:
    """The angle across each branch's impedance, without its phase shift. A lost one has none."""
    across = voltages[grid.from_bus] * voltages[grid.to_bus].conj()
    return np.angle(across * np.exp(-1j * grid.shift)) * (grid.yft != 0)


def series_angle_limits(grid: Grid) -> Array:
    """The (2, branches) angle limits without the phase shift, of which whole turns do not count."""
    limits = np.array([grid.angmin, grid.angmax]) - grid.shift
    finite = np.isfinite(limits)
    middle = np.where(finite, limits, 0).sum(axis=0) / 2
    # Limits as wide as -360° to 30° have no middle to speak of.
    return limits - np.where(finite.all(axis=0), 2 * np.pi * np.round(middle / (2 * np.pi)), 0)


def suspicion(grid: Grid, voltages: Array) -> float:
    """Zero for an ordinary solution. Otherwise another start may find one with less of it."""
    sag = np.max(voltage_floor(grid) + _FAR_UNDER / 2 - np.abs(voltages), initial=0)
    return float(sag + (np.abs(series_angles(grid, voltages)) > np.pi / 2).sum())


def implausibility(grid: Grid, voltages: Array) -> str:
    """Why, by the case's own limits, these voltages are no operating point. Empty if they are."""
    magnitudes = np.abs(voltages)
    bus = int(np.argmin(magnitudes - voltage_floor(grid)))
    if magnitudes[bus] < voltage_floor(grid)[bus]:
        return f"bus {grid.bus[bus]} sits at {magnitudes[bus]:.2f} p.u."
    angles, (low, high) = series_angles(grid, voltages), series_angle_limits(grid)
    slipped = (angles < np.minimum(low, -np.pi / 2)) | (angles > np.maximum(high, np.pi / 2))
    return _across(grid, angles, slipped)


def past_stability(grid: Grid, voltages: Array) -> str:
    """Names a branch with over 90° across it, if there is one. A weak tie in a mesh can be so."""
    angles = series_angles(grid, voltages)
    return _across(grid, angles, np.abs(angles) > np.pi / 2)


def _across(grid: Grid, angles: Array, marked: Array) -> str:
    if not marked.any():
        return ""
    worst = int(np.argmax(np.abs(angles) * marked))
    return f"branch {grid.branch[worst]} has {abs(np.degrees(angles[worst])):.0f}° across it"
