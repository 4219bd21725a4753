"""DC lines as fixed injections, and as demand in saved files.

MATPOWER ignores `dcline`, or after `toggle_dcline` lets each terminal hold a voltage. Only a line
that is switched off, with its injections in Pd and Qd, gives our power flow both ways.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import as_numbers
from spice_pyomo.support import Array

_DEMAND = slice(c.PD, c.QD + 1)


def dc_injections(dcline: Array | None, bus: Array, live: Array) -> tuple[Array, list[str]]:
    """The MW and MVAr at each row of `bus`, from lines between `live` rows; and the notices."""
    total, notices = np.zeros((len(bus), 2)), []
    if dcline is None:
        return total, []
    f, t = ends = locate(bus[:, c.BUS_I], dcline[:, [c.F_BUS, c.T_BUS]].T)
    declared = (dcline[:, c.DC_STATUS] > 0) & (bus[ends, c.BUS_TYPE] != c.NONE).all(axis=0)
    on = declared & live[f] & live[t]
    line = dcline[on]
    sent = line[:, c.DC_PF]
    received = sent - line[:, c.LOSS0] - line[:, c.LOSS1] * sent
    np.add.at(total, f[on], np.column_stack([-sent, line[:, c.DC_QF]]))
    np.add.at(total, t[on], np.column_stack([received, line[:, c.DC_QT]]))
    if dangling := [f"DC line {row + 1}" for row in np.flatnonzero(declared & ~on)]:
        notices.append(f"left out {', '.join(dangling)}, with an end that no generator reaches")
    if len(line):
        notices.append(
            f"holds {len(line)} DC line{'s' * (len(line) > 1)} at the file's flows, as fixed "
            "injections with no voltage control, limits or costs"
        )
    return total, notices


def net_dc_lines(case: Mapping[str, Any], live_buses: Array) -> dict[str, Array]:
    """The fields of `case` that change when its running DC lines become demand."""
    if "dcline" not in case or not (case["dcline"][:, c.DC_STATUS] > 0).any():
        return {}
    bus, dcline = case["bus"].copy(), case["dcline"].copy()
    injected, _ = dc_injections(dcline, bus, np.isin(bus[:, c.BUS_I], live_buses))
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
