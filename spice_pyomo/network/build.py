"""Turn the tables of a checked case into a `Grid`, by MATPOWER's conventions."""

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.capability import read_capability
from spice_pyomo.network.checks import refuse
from spice_pyomo.network.dc_lines import running_lines, uncontrolled_notice
from spice_pyomo.network.equipment import (
    converter_lines,
    current_factors,
    read_regulation,
    scheduled_voltages,
    zip_shares,
)
from spice_pyomo.network.extensions import pandapower_columns
from spice_pyomo.network.grid import Grid
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import Case, rows_of
from spice_pyomo.network.topology import find_topology
from spice_pyomo.support import Array, name_buses

_UNLIMITED = 1e15  # other tools write 1e30 or the largest double for no limit


@np.errstate(all="ignore")  # rows that are out of service may hold anything
def build_grid(network: Case) -> Grid:
    """The in-service part of `network`."""
    bus, gen, branch, base = network.bus, network.gen, network.branch, network.base_mva
    number, present = bus[:, c.BUS_I], bus[:, c.BUS_TYPE] != c.NONE
    at = locate(number, gen[:, c.GEN_BUS])
    f, t = locate(number, branch[:, c.F_BUS]), locate(number, branch[:, c.T_BUS])
    running, line = (gen[:, c.GEN_STATUS] > 0) & present[at], converter_lines(network)
    closed = (branch[:, c.BR_STATUS] != 0) & present[f] & present[t]
    forecast = sums_by_bus(network.forecast, number)
    fixed, dcline = (
        sums_by_bus(rows_of(network, "fixed_injection"), number),
        rows_of(network, "dcline"),
    )

    powered = np.bincount(at[running & (line < 0)], minlength=len(bus)) > 0
    loaded = np.count_nonzero(np.hstack([bus[:, [c.PD, c.QD]], forecast, fixed]), axis=1) > 0
    topology = find_topology(network.name, bus, (f[closed], t[closed]), powered, loaded)
    live = topology.live
    dc = running_lines(dcline, bus, live, base)
    running &= (line < 0) | np.isin(line, dc.rows)
    kind = topology.kind.copy()
    converting = np.setdiff1d(at[running], np.flatnonzero(powered))
    kind[converting] = np.minimum(bus[converting, c.BUS_TYPE], c.PV)
    closed &= live[f]
    position = np.cumsum(live) - 1
    bus, gen, branch = bus[live], gen[running], branch[closed]
    kind, gen_bus, island = kind[live], position[at[running]], topology.island[live]
    vm = np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1.0)
    v_set = _set_points(vm, kind, gen_bus, gen[:, c.VG])
    if (v_set <= 0).any():
        slack = bus[np.argmin(v_set), c.BUS_I]
        raise refuse(network.name, [f"bus {slack:.15g} is the slack; give it a positive VG"])
    yff, yft, ytf, ytt = _admittances(branch)
    angmin, angmax = _angle_limits(branch)
    capability = read_capability(network.name, gen, np.flatnonzero(running) + 1, base)
    vmin, vmax, voltage_notices = _voltage_limits(bus)
    regulation = read_regulation(network, bus[:, c.BUS_I], kind, island)
    fixed_generation = fixed[live] / base @ [1, 1j]
    injected = fixed_generation + dc.by_bus(len(bus))
    factors = [] if network.participation is None else network.participation.tolist()
    return Grid(
        base_mva=base,
        power_size=_typical_mva(bus, gen) / base,
        bus=bus[:, c.BUS_I].astype(np.int64),
        names=np.array(network.bus_names or [""] * len(live), dtype=object)[live],
        kind=kind,
        pd=bus[:, c.PD] / base,
        qd=bus[:, c.QD] / base,
        p_fixed=injected.real,
        q_fixed=injected.imag,
        fixed_generation=fixed_generation,
        zip_shares=zip_shares(network, bus[:, c.BUS_I]),
        p_forecast=forecast[live, 0] / base,
        q_forecast=forecast[live, 1] / base,
        forecast_bias=_forecast_bias(network)[live] / base,
        gs=bus[:, c.GS] / base,
        bs=bus[:, c.BS] / base,
        vm=vm,
        va=np.radians(bus[:, c.VA]),
        v_set=v_set,
        v_scheduled=scheduled_voltages(network, bus[:, c.BUS_I], v_set),
        regulation=regulation,
        vmin=vmin,
        vmax=vmax,
        area=bus[:, c.BUS_AREA].astype(np.int64),
        zone=bus[:, c.ZONE].astype(np.int64),
        island=np.unique(island, return_inverse=True)[1],
        gen=np.flatnonzero(running) + 1,
        gen_bus=gen_bus,
        dc_line=line[running],
        pg=gen[:, c.PG] / base,
        qg=gen[:, c.QG] / base,
        pmin=_infinite_if_huge(gen[:, c.PMIN]) / base,
        pmax=_infinite_if_huge(gen[:, c.PMAX]) / base,
        qmin=_infinite_if_huge(gen[:, c.QMIN]) / base,
        qmax=_infinite_if_huge(gen[:, c.QMAX]) / base,
        capability=capability,
        curve_min=np.zeros(len(gen)),
        curve_max=np.zeros(len(gen)),
        participation={int(row): factor for row, factor in factors},
        branch=np.flatnonzero(closed) + 1,
        from_bus=position[f[closed]],
        to_bus=position[t[closed]],
        yff=yff,
        yft=yft,
        ytf=ytf,
        ytt=ytt,
        shift=np.radians(branch[:, c.SHIFT]),
        rate=np.where(
            branch[:, c.RATE_A] == 0, np.inf, _infinite_if_huge(branch[:, c.RATE_A]) / base
        ),
        current_factor=current_factors(network)[:, closed],
        angmin=angmin,
        angmax=angmax,
        dc=dc,
        control_bands=rows_of(network, "control_band"),
        plant_settings=rows_of(network, "plant_setting"),
        notices=(
            *topology.notices,
            *dc.notices,
            *uncontrolled_notice(dcline, dc.rows, line),
            *regulation.notices,
            *voltage_notices,
            *capability.notices,
        ),
    )


def sums_by_bus(rows: Array, number: Array) -> Array:
    """The MW and MVAr of injections, summed at each bus of `number`, shape (buses, 2)."""
    total = np.zeros((len(number), 2))
    np.add.at(total, locate(number, rows[:, c.FORECAST_BUS]), rows[:, c.FORECAST_P :])
    return total


def _forecast_bias(network: Case) -> Array:
    """MW + j MVAr at each bus. A record lapses with the forecast row that it is a part of."""
    number, rows = network.bus[:, c.BUS_I], network.forecast_bias
    if rows is None:
        return np.full(len(number), np.nan, dtype=complex)
    known = np.intersect1d(rows[:, c.FORECAST_BUS], network.forecast[:, c.FORECAST_BUS])
    return np.where(np.isin(number, known), sums_by_bus(rows, number) @ [1, 1j], np.nan)


def _infinite_if_huge(values: Array) -> Array:
    return np.where(np.abs(values) < _UNLIMITED, values, np.copysign(np.inf, values))


def _voltage_limits(bus: Array) -> tuple[Array, Array, list[str]]:
    """No voltage can meet a VMAX of 0, which powsybl writes for no limit."""
    low, high = _infinite_if_huge(bus[:, c.VMIN]), _infinite_if_huge(bus[:, c.VMAX])
    unset = high <= 0
    notice = f"read a VMAX of 0 or less as no limit, at {name_buses(bus[unset, c.BUS_I])}"
    low[unset & (low <= 0)], high[unset] = -np.inf, np.inf
    return low, high, [notice] if unset.any() else []


def _typical_mva(bus: Array, gen: Array) -> float:
    """The power of ten below the whole demand, and 100 MVA at most. It owes nothing to baseMVA."""
    total = np.abs(bus[:, [c.PD, c.QD]]).sum() or np.abs(gen[:, c.PG]).sum() or 1.0
    return float(10 ** np.clip(np.floor(np.log10(total) + 1e-9), -6, 2))


def _set_points(vm: Array, kind: Array, gen_bus: Array, vg: Array) -> Array:
    """Where the generators of one bus disagree, the last one sets the voltage."""
    last = np.full(len(vm), -1)
    np.maximum.at(last, gen_bus, np.arange(len(gen_bus)))
    return np.where(kind == c.PQ, vm, vg[last])


def _admittances(branch: Array) -> tuple[Array, Array, Array, Array]:
    """A π section behind an ideal transformer at the from end."""
    r_asym, x_asym, g, g_asym, b_asym = pandapower_columns(branch)
    impedance = branch[:, c.BR_R] + 1j * branch[:, c.BR_X]
    series, back = 1 / impedance, 1 / (impedance + r_asym + 1j * x_asym)
    ratio = np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP])
    tap = ratio * np.exp(1j * np.radians(branch[:, c.SHIFT]))
    shunt = 0.5 * (g + 1j * branch[:, c.BR_B])
    ytt = back + shunt + 0.5 * (g_asym + 1j * b_asym)
    return (series + shunt) / ratio**2, -series / tap.conj(), -back / tap, ytt


def _angle_limits(branch: Array) -> tuple[Array, Array]:
    """A full turn means no limit on that side, and two zeros mean none on either."""
    low, high = branch[:, c.ANGMIN], branch[:, c.ANGMAX]
    unset = (low == 0) & (high == 0)
    return (
        np.where(unset | (low <= -360), -np.inf, np.radians(low)),
        np.where(unset | (high >= 360), np.inf, np.radians(high)),
    )
