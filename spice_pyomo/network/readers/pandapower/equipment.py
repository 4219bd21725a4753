"""Loads that depend on voltage, DC lines, and the bands of tap and shunt controllers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.equipment import zip_row
from spice_pyomo.network.readers.pandapower.conversion import Conversion, user_options
from spice_pyomo.network.readers.pandapower.tables import column, in_service, limits, set_points
from spice_pyomo.support import Array


def load_shares(case: Conversion) -> tuple[Any, Array]:
    """The running loads, and their (loads, 2, 2) shares: of P and Q, constant current and
    impedance."""
    load = case.running("load")
    percent = [[column(load, f"const_{law}_{p}_percent", 0) for law in "iz"] for p in "pq"]
    counted = bool(user_options(case.net).get("voltage_depend_loads", True))
    return load, np.moveaxis(np.array(percent), -1, 0) / 100 * counted


def varying_demand(case: Conversion) -> Array:
    """By bus row, the (2, 2) MW and MVAr of constant current and impedance."""
    (load, shares), varying = load_shares(case), np.zeros((len(case.bus), 2, 2))
    np.add.at(varying, case.rows(load), shares * set_points(load)[:, :, None])
    return varying


def zip_loads(case: Conversion, bus: Array) -> Array:
    """The table, for the bus table `bus`, whose demand may be moved off zero."""
    rows, varying = [], varying_demand(case)
    for row in np.flatnonzero(varying.any(axis=(1, 2))):
        shares, bus[row, c.PD : c.QD + 1] = zip_row(varying[row], bus[row, c.PD : c.QD + 1])
        rows.append([case.bus_number[row], *shares])
    return np.array(rows)


def dc_lines(case: Conversion) -> Array:
    """MATPOWER's table, with a row for each of the network's. A line that runs backward is turned,
    since its losses are taken from the power that it sends."""
    lines = case.net.dcline
    table, mw = np.zeros((len(lines), c.LOSS1 + 1)), column(lines, "p_mw", 0)
    for i, (forward, backward) in enumerate((("from", "to"), ("to", "from"))):
        ends = [
            [lines[f"{end}_bus"], column(lines, f"vm_{end}_pu", 1), *limits(lines, f"q_{end}_mvar")]
            for end in (forward, backward)
        ]
        bus, *facts = np.where(mw > 0, *np.array(ends, dtype=float))
        table[:, c.F_BUS + i] = case.bus_number[case.bus_row[bus.astype(int)]]
        table[:, [c.DC_VF + i, c.QMINF + 2 * i, c.QMAXF + 2 * i]] = np.transpose(facts)
    table[:, c.DC_STATUS], table[:, c.DC_PF] = lines["in_service"], np.abs(mw)
    table[:, c.DC_PMAX] = column(lines, "max_p_mw", np.inf)
    table[:, c.LOSS0], table[:, c.LOSS1] = (
        column(lines, "loss_mw", 0),
        column(lines, "loss_percent", 0) / 100,
    )
    table[:, c.DC_PT] = np.abs(mw) * (1 - table[:, c.LOSS1]) - table[:, c.LOSS0]
    return table


def control_bands(case: Conversion) -> Array:
    """A device at an end of its range can move only one way."""
    rows: list[list[float]] = []
    for controller in in_service(case.net.controller)["object"]:
        kinds = {kind.__name__ for kind in type(controller).__mro__}
        if kinds & {"DiscreteTapControl", "ContinuousTapControl"}:
            rows += _tap_bands(case, controller)
        elif "DiscreteShuntController" in kinds:
            rows += _shunt_band(case, controller)
    return np.array(rows)


def _tap_bands(case: Conversion, controller: Any) -> Iterator[list[float]]:
    table, indices = case.net[controller.element], np.atleast_1d(controller.element_index)
    if hasattr(controller, "vm_lower_pu"):
        band = controller.vm_lower_pu, controller.vm_upper_pu
    else:
        band = controller.vm_set_pu - controller.tol, controller.vm_set_pu + controller.tol
    for index, side, low, high in zip(
        *np.broadcast_arrays(indices, controller.side, *band), strict=True
    ):
        if index not in table.index:
            continue
        unit = table.loc[index]
        room = unit["tap_pos"] != unit["tap_min"], unit["tap_pos"] != unit["tap_max"]
        lowers = ((unit["tap_side"] == "hv") != (side == "hv")) == (unit["tap_step_percent"] > 0)
        device = case.branch_sources.index((controller.element, index)) + 1
        band_of = _band(case, unit[f"{side}_bus"], low, high, room if lowers else room[::-1])
        yield [c.TAP_BY_VOLTAGE, device, *band_of]


def _shunt_band(case: Conversion, controller: Any) -> Iterator[list[float]]:
    if controller.shunt_index in in_service(case.net.shunt).index:
        shunt, aim = case.net.shunt.loc[controller.shunt_index], controller.vm_set_pu
        room = shunt["step"] > 0, shunt["step"] < shunt["max_step"]
        band = aim - controller.tol, aim + controller.tol
        ways = room if shunt["q_mvar"] >= 0 else room[::-1]
        device = case.bus_number[case.bus_row[shunt["bus"]]]
        yield [c.SHUNT_BY_VOLTAGE, device, *_band(case, controller.controlled_bus, *band, ways)]


def _band(case: Conversion, bus: int, low: float, high: float, ways: Any) -> list[float]:
    """`ways` says whether the device can raise the voltage, and whether it can lower it."""
    watched = case.bus_number[case.bus_row[bus]]
    return [watched, low if ways[0] else -np.inf, high if ways[1] else np.inf]
