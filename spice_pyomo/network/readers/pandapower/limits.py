"""The buses' voltage limits and the branches' ratings."""

from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.pandapower.conversion import Conversion, user_options
from spice_pyomo.network.readers.pandapower.tables import column, limits
from spice_pyomo.network.readers.pandapower.units import Units
from spice_pyomo.support import Array

_USUAL_MIN, _USUAL_MAX = 0.9, 1.1


def voltage_limits(case: Conversion, units: Units) -> tuple[Array, Array, list[str]]:
    """By bus row, the tightest limits of its buses and generators; and the notices."""
    net, notices = case.net, []
    of_buses = limits(net.bus, "vm_pu")
    if np.isinf(of_buses).all():
        of_buses = np.full(len(net.bus), _USUAL_MIN), np.full(len(net.bus), _USUAL_MAX)
        notices.append(
            f"gets {_USUAL_MIN} to {_USUAL_MAX} p.u. as voltage limits, since its buses have none"
        )
    low, high = np.full(len(case.bus), -np.inf), np.full(len(case.bus), np.inf)
    gen = case.running("gen")
    for rows, (lower, upper) in (
        (case.bus_row[net.bus.index], of_buses),
        (case.rows(gen), limits(gen, "vm_pu")),
    ):
        np.maximum.at(low, rows, lower)
        np.minimum.at(high, rows, upper)
    # An xward's inner voltage is data, which no optimiser may move.
    inner = units.table == "xward"
    low[units.bus_row[inner]] = high[units.bus_row[inner]] = units.gen[inner, c.VG]
    return low, high, notices


def ratings(case: Conversion) -> Array:
    """By branch row, in MVA at nominal voltage. 0 is no limit."""
    parts = [
        _ratings(case.net, name) if name not in ("xward", "switch") else np.zeros(len(indices))
        for name, indices in case.branch_indices.items()
    ]
    return np.concatenate([np.empty(0), *parts])


def _ratings(net: Any, name: str) -> Array:
    table = net[name]
    if name == "impedance":
        return column(table, "sn_mva", 0)
    share = column(table, "max_loading_percent", 100) / 100
    if name == "trafo3w":
        windings = "sn_hv_mva", "sn_mv_mva", "sn_lv_mva"
        return np.concatenate([share * column(table, key, 0) for key in windings])
    share *= column(table, "df", 1) * column(table, "parallel", 1)
    if name == "trafo":
        return share * column(table, "sn_mva", 0)
    kilovolts = net.bus["vn_kv"][table["from_bus"]].to_numpy()
    return share * (3**0.5 * kilovolts * column(table, "max_i_ka", 0))


def current_ratings(case: Conversion, branch: Array) -> Array:
    """The table, for the finished `branch` table. `runpp` loads a branch by its current, against
    that of its rating at its own rated voltages."""
    kilovolts = case.bus[case.branch[:, [c.F_BUS, c.T_BUS]].astype(int), c.BASE_KV]
    rated = [_rated_voltages(case, name, len(rows)) for name, rows in case.branch_indices.items()]
    factors = kilovolts / np.vstack([np.empty((0, 2)), *rated])
    rows = np.flatnonzero((branch[:, c.RATE_A] > 0) & ~np.isnan(factors).all(axis=1))
    factors = np.where(np.isnan(factors), np.inf, factors)
    return np.column_stack([rows + 1, branch[rows][:, [c.F_BUS, c.T_BUS]], factors[rows]])


def _rated_voltages(case: Conversion, name: str, rows: int) -> Array:
    """(rows, 2) kV, with NaN at an end whose current is not limited."""
    net, table = case.net, case.net[name]
    by_current = user_options(net).get("trafo_loading", "current") == "current"
    if name in ("line", "impedance"):
        ends = ("from_bus", "from_bus" if name == "line" else "to_bus")
        return np.column_stack([net.bus["vn_kv"][table[end]] for end in ends])
    if name == "trafo" and by_current:
        return np.column_stack([column(table, "vn_hv_kv"), column(table, "vn_lv_kv")])
    kilovolts = np.full((rows, 2), np.nan)
    if name == "trafo3w" and by_current:  # not at the star point
        kilovolts[: len(table), 0] = column(table, "vn_hv_kv")
        kilovolts[len(table) :, 1] = np.r_[column(table, "vn_mv_kv"), column(table, "vn_lv_kv")]
    return kilovolts
