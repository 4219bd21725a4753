"""DC lines as fixed injections, and as demand in saved files.

A converter that holds a voltage also has a row among the generators, for its reactive power.
MATPOWER ignores `dcline`, or after `toggle_dcline` lets each terminal hold a voltage. Only a line
that is switched off, with its injections in Pd and Qd, gives our power flow both ways.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import as_numbers
from spice_pyomo.support import Array, count

_DEMAND = slice(c.PD, c.QD + 1)


@dataclass(frozen=True, eq=False)
class DcLines:
    """The running ones: their `rows` from 0, the (2, lines) positions of their `ends` among the
    buses, and the complex `power` that they inject there."""

    rows: Array
    ends: Array
    power: Array
    notices: tuple[str, ...]

    def by_bus(self, buses: int, power: Array | None = None) -> Array:
        total = np.zeros(buses, dtype=complex)
        np.add.at(total, self.ends, self.power if power is None else power)
        return total


def running_lines(dcline: Array, bus: Array, live: Array, unit: float = 1.0) -> DcLines:
    """The lines between `live` rows of `bus`, with their ends among those and powers in `unit`s."""
    ends = locate(bus[:, c.BUS_I], dcline[:, [c.F_BUS, c.T_BUS]].T)
    declared = (dcline[:, c.DC_STATUS] > 0) & (bus[ends, c.BUS_TYPE] != c.NONE).all(axis=0)
    on = declared & live[ends].all(axis=0)
    line = dcline[on]
    sent = line[:, c.DC_PF]
    active = np.array([-sent, sent - line[:, c.LOSS0] - line[:, c.LOSS1] * sent])
    power = active / unit + 1j * (line[:, [c.DC_QF, c.DC_QT]].T / unit)
    dangling = ", ".join(f"DC line {row + 1}" for row in np.flatnonzero(declared & ~on))
    notices = (f"left out {dangling}, with an end that no generator reaches",) * bool(dangling)
    return DcLines(np.flatnonzero(on), (np.cumsum(live) - 1)[ends[:, on]], power, notices)


def uncontrolled_notice(dcline: Array, running: Array, controlled: Array) -> tuple[str, ...]:
    """Of the `running` rows that have a voltage to hold, and are not among those `controlled`."""
    rows = np.setdiff1d(running, controlled)
    lines = int((dcline[rows][:, [c.DC_VF, c.DC_VT]] > 0).any(axis=1).sum())
    notice = (
        f"holds {count(lines, 'DC line')} at the file's flows, as fixed injections with no voltage "
        "control, limits or costs. For the voltage control, read it with dc_control=True "
        '(--dc-control). An optimiser with dc_lines="optimal" has all three'
    )
    return (notice,) * bool(lines)


def net_dc_lines(case: Mapping[str, Any], live_buses: Array) -> dict[str, Array]:
    """The fields of `case` that change when its running DC lines become demand."""
    if "dcline" not in case or not (case["dcline"][:, c.DC_STATUS] > 0).any():
        return {}
    bus, dcline = case["bus"].copy(), case["dcline"].copy()
    live, injected = np.isin(bus[:, c.BUS_I], live_buses), np.zeros((len(bus), 2))
    injected[live] = running_lines(dcline, bus, live).by_bus(live.sum()).view(float).reshape(-1, 2)
    bus[:, _DEMAND] -= injected
    dcline[:, c.DC_STATUS] = 0
    record = np.column_stack([bus[:, c.BUS_I], case["bus"][:, _DEMAND], injected])
    return {
        "bus": bus,
        "dcline": dcline,
        "dcline_status": case["dcline"][:, [c.DC_STATUS]],
        "dcline_load": record[injected.any(axis=1)],
    }


@np.errstate(all="ignore")
def restore_dc_lines(bus: Array, dcline: Array, status: Any, load: Any) -> tuple[Array, Array]:
    """Undo `net_dc_lines`. Where Pd or Qd has been edited since, the edit holds."""
    status, record = as_numbers("dcline_status", status).ravel(), as_numbers("dcline_load", load)
    record = np.atleast_2d(record) if record.size else np.empty((0, 5))
    rows = locate(bus[:, c.BUS_I], record[:, 0])
    if len(status) != len(dcline) or record.shape[1:] != (5,) or (rows < 0).any():
        raise InputError(
            "dcline_status needs a row for each DC line, and dcline_load rows of a bus in the "
            "case and four numbers; correct them, or delete both to keep the lines as demand"
        )
    bus, dcline = bus.copy(), dcline.copy()
    before, injected, now = record[:, 1:3], record[:, 3:], bus[rows, _DEMAND]
    bus[rows, _DEMAND] = np.where(before - injected == now, before, now + injected)
    dcline[:, c.DC_STATUS] = np.where(dcline[:, c.DC_STATUS] > 0, dcline[:, c.DC_STATUS], status)
    return bus, dcline
