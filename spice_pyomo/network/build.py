"""Turn the tables of a checked case into a `Grid`, by MATPOWER's conventions."""

from typing import TYPE_CHECKING

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.network import columns as c
from spice_pyomo.network.checks import refuse
from spice_pyomo.network.grid import Grid
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.topology import find_topology

if TYPE_CHECKING:
    from spice_pyomo.network.network import Network


@np.errstate(all="ignore")  # rows that are out of service may hold anything
def build_grid(network: "Network") -> Grid:
    """The in-service part of `network`."""
    bus, gen, branch, base = network.bus, network.gen, network.branch, network.base_mva
    number, present = bus[:, c.BUS_I], bus[:, c.BUS_TYPE] != c.NONE
    at = locate(number, gen[:, c.GEN_BUS])
    f, t = locate(number, branch[:, c.F_BUS]), locate(number, branch[:, c.T_BUS])
    running = (gen[:, c.GEN_STATUS] > 0) & present[at]
    closed = (branch[:, c.BR_STATUS] != 0) & present[f] & present[t]
    fixed, dc_notices = _dc_injections(network.dcline, number, present)
    forecast = forecast_by_bus(network.forecast, number)

    powered = np.bincount(at[running], minlength=len(bus)) > 0
    loaded = np.count_nonzero(np.hstack([bus[:, [c.PD, c.QD]], fixed, forecast]), axis=1) > 0
    topology = find_topology(network.name, bus, (f[closed], t[closed]), powered, loaded)
    live = topology.live
    closed &= live[f]
    position = np.cumsum(live) - 1
    bus, gen, branch = bus[live], gen[running], branch[closed]
    kind, gen_bus = topology.kind[live], position[at[running]]
    vm = np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1.0)
    v_set = _set_points(vm, kind, gen_bus, gen[:, c.VG])
    if (v_set <= 0).any():
        slack = bus[np.argmin(v_set), c.BUS_I]
        raise refuse(network.name, [f"bus {slack:.15g} is the slack; give it a positive VG"])
    yff, yft, ytf, ytt = _admittances(branch)
    angmin, angmax = _angle_limits(branch)
    return Grid(
        base_mva=base,
        bus=bus[:, c.BUS_I].astype(np.int64),
        kind=kind,
        pd=bus[:, c.PD] / base,
        qd=bus[:, c.QD] / base,
        p_fixed=fixed[live, 0] / base,
        q_fixed=fixed[live, 1] / base,
        p_forecast=forecast[live, 0] / base,
        q_forecast=forecast[live, 1] / base,
        forecast_bias=_forecast_bias(network)[live] / base,
        gs=bus[:, c.GS] / base,
        bs=bus[:, c.BS] / base,
        vm=vm,
        va=np.radians(bus[:, c.VA]),
        v_set=v_set,
        vmin=bus[:, c.VMIN].copy(),
        vmax=bus[:, c.VMAX].copy(),
        base_kv=bus[:, c.BASE_KV].copy(),
        area=bus[:, c.BUS_AREA].astype(np.int64),
        zone=bus[:, c.ZONE].astype(np.int64),
        island=np.unique(topology.island[live], return_inverse=True)[1],
        gen=np.flatnonzero(running) + 1,
        gen_bus=gen_bus,
        pg=gen[:, c.PG] / base,
        qg=gen[:, c.QG] / base,
        pmin=gen[:, c.PMIN] / base,
        pmax=gen[:, c.PMAX] / base,
        qmin=gen[:, c.QMIN] / base,
        qmax=gen[:, c.QMAX] / base,
        branch=np.flatnonzero(closed) + 1,
        from_bus=position[f[closed]],
        to_bus=position[t[closed]],
        yff=yff,
        yft=yft,
        ytf=ytf,
        ytt=ytt,
        rate=np.where(branch[:, c.RATE_A] == 0, np.inf, branch[:, c.RATE_A] / base),
        angmin=angmin,
        angmax=angmax,
        notices=(*topology.notices, *dc_notices),
    )


def forecast_by_bus(forecast: Array, number: Array) -> Array:
    """The MW and MVAr of `forecast` summed at each bus of `number`, shape (buses, 2)."""
    total = np.zeros((len(number), 2))
    np.add.at(total, locate(number, forecast[:, c.FORECAST_BUS]), forecast[:, c.FORECAST_P :])
    return total


def _forecast_bias(network: "Network") -> Array:
    """MW + j MVAr at each bus. A record lapses with the forecast row that it is a part of."""
    number, rows = network.bus[:, c.BUS_I], network.forecast_bias
    if rows is None:
        return np.full(len(number), np.nan, dtype=complex)
    known = np.intersect1d(rows[:, c.FORECAST_BUS], network.forecast[:, c.FORECAST_BUS])
    return np.where(np.isin(number, known), forecast_by_bus(rows, number) @ [1, 1j], np.nan)


def _dc_injections(dcline: Array | None, number: Array, present: Array) -> tuple[Array, list[str]]:
    total = np.zeros((len(number), 2))
    if dcline is None:
        return total, []
    f, t = locate(number, dcline[:, c.F_BUS]), locate(number, dcline[:, c.T_BUS])
    on = (dcline[:, c.DC_STATUS] > 0) & present[f] & present[t]
    line = dcline[on]
    sent = line[:, c.DC_PF]
    received = sent - line[:, c.LOSS0] - line[:, c.LOSS1] * sent
    np.add.at(total, f[on], np.column_stack([-sent, line[:, c.DC_QF]]))
    np.add.at(total, t[on], np.column_stack([received, line[:, c.DC_QT]]))
    notice = f"holds {len(line)} DC line{'s' * (len(line) > 1)} at the file's flows, as fixed "
    return total, [notice + "injections with no voltage control"] if len(line) else []


def _set_points(vm: Array, kind: Array, gen_bus: Array, vg: Array) -> Array:
    """Where the generators of one bus disagree, the last one sets the voltage."""
    last = np.full(len(vm), -1)
    np.maximum.at(last, gen_bus, np.arange(len(gen_bus)))
    return np.where(kind == c.PQ, vm, vg[last])


def _admittances(branch: Array) -> tuple[Array, Array, Array, Array]:
    """A π section behind an ideal transformer at the from end."""
    series = 1 / (branch[:, c.BR_R] + 1j * branch[:, c.BR_X])
    ratio = np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP])
    tap = ratio * np.exp(1j * np.radians(branch[:, c.SHIFT]))
    ytt = series + 0.5j * branch[:, c.BR_B]
    return ytt / ratio**2, -series / tap.conj(), -series / tap, ytt


def _angle_limits(branch: Array) -> tuple[Array, Array]:
    """A full turn means no limit on that side, and two zeros mean none on either."""
    low, high = branch[:, c.ANGMIN], branch[:, c.ANGMAX]
    unset = (low == 0) & (high == 0)
    return (
        np.where(unset | (low <= -360), -np.inf, np.radians(low)),
        np.where(unset | (high >= 360), np.inf, np.radians(high)),
    )
