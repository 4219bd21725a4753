"""Where a power flow of the network as read differs from `runpp`, or lacks a part of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.build import sums_by_bus
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.pandapower.conversion import (
    DEVICES,
    INJECTIONS,
    Conversion,
    user_options,
)
from spice_pyomo.network.readers.pandapower.equipment import load_shares, varying_demand
from spice_pyomo.network.readers.pandapower.tables import (
    NEGLIGIBLE,
    amount,
    bus_columns,
    clipped,
    column,
    in_service,
    powers,
    set_points,
)
from spice_pyomo.network.readers.pandapower.units import Units, dispatchable, sharing_slacks
from spice_pyomo.network.tables import rows_of
from spice_pyomo.support import Array, listing, name_buses

_BRANCHES = "line", "trafo", "trafo3w", "impedance"
_POWERS = ("p", "mw"), ("q", "mvar")
_OPTION_DETAILS = {"delta_q", "tdpf_delay_s", "tdpf_update_r_theta"}
_FACTORS_SHOWN = 100  # they are meant to be copied


def power_flow_notices(case: Conversion, units: Units, network: Network) -> Iterator[str]:
    yield from _unsupplied(case)
    yield from _devices(case)
    yield from _open_dc_lines(case)
    yield from _controllers(case)
    yield from _options(case, units)
    yield from _voltage_dependent_loads(case, network)
    yield from _slack_weights(case, units)
    yield from _reactive_sharing(case, units)
    yield from _static_generators_beyond_limits(case)
    yield from _switch_ratings(case)


def _unsupplied(case: Conversion) -> Iterator[str]:
    buses = in_service(case.net.bus).index.to_numpy()
    cut_off = buses[~case.live[case.bus_row[buses]]]
    dead = case.bus[np.unique(case.bus_row[cut_off])]
    load = np.column_stack([dead[:, c.PD] + dead[:, c.GS], dead[:, c.QD]])
    tables = (in_service(case.net[name]) for name in ("gen", *INJECTIONS))
    generation = np.vstack([set_points(table[table["bus"].isin(cut_off)]) for table in tables])
    parts = {"load": load, "generation": generation}
    if lost := [
        f"{powers(rows)} of {kind}" for kind, rows in parts.items() if _not_negligible(rows).any()
    ]:
        yield (
            f"leaves out {name_buses(cut_off)}, which no line or transformer joins to a slack, "
            f"and so {', and '.join(lost)}"
        )


def _not_negligible(rows: Array) -> Array:
    return np.asarray((np.abs(rows) > NEGLIGIBLE).any(axis=1))


def _devices(case: Conversion) -> Iterator[str]:
    tables = {name: table for name in DEVICES if len(table := in_service(case.net[name]))}
    found = []
    for name, table in tables.items():
        if case.solved is None:
            carried, acting = _scheduled(table), _connected(case.net, table)
        else:
            results = case.solved[f"res_{name}"].reindex(table.index)
            carried = _largest_powers(results)
            acting = _not_negligible(carried)
        if acting.any():
            size = powers(carried[acting]) if carried[acting].any() else "no scheduled power"
            found.append(f"{name} (index {listing(table.index[acting])}: {size})")
    if found:
        source = "set-points, as runpp fails" if case.solved is None else "what runpp finds"
        yield f"leaves out the tables {', '.join(found)}. The powers are {source}"


def _open_dc_lines(case: Conversion) -> Iterator[str]:
    lines = in_service(case.net.dcline)
    live = case.live[case.bus_row[lines[["from_bus", "to_bus"]].to_numpy(int)]]
    if len(lines := lines[live.sum(axis=1) == 1]):
        yield (
            f"leaves out dcline {listing(lines.index)} ({amount(lines['p_mw'].abs().sum(), 'MW')})"
            ", one of whose ends no slack reaches. runpp keeps the other end running"
        )


def _largest_powers(results: Any) -> Array:
    """For each row, the most MW and MVAr at any of its AC terminals."""
    ends = (results.filter(regex=f"^{p}(_from|_to|_.v)?_{unit}$") for p, unit in _POWERS)
    return np.column_stack(
        [np.fmax.reduce(np.abs(end.to_numpy(float)), axis=1, initial=0) for end in ends]
    )


def _scheduled(table: Any) -> Array:
    """The MW and MVAr that devices are set to carry, where they have such a set-point."""
    p, q = column(table, "p_mw", column(table, "set_p_to_mw", 0)), np.zeros(len(table))
    if "control_mode_dc" in table:
        p = np.where(table["control_mode_dc"] == "p_mw", column(table, "control_value_dc", 0), 0)
        q = np.where(table["control_mode_ac"] == "q_mvar", column(table, "control_value_ac", 0), 0)
    return np.column_stack([p, q])


def _connected(net: Any, table: Any) -> Array:
    return table[bus_columns(table)].isin(list(in_service(net.bus).index)).all(axis=1).to_numpy()


def _effect(before: Any, after: Any) -> str:
    """How two results of `runpp` differ."""
    if before is None or after is None:
        return "has an effect of unknown size, as runpp fails"
    changes = [_largest_powers(after[f"res_{name}"] - before[f"res_{name}"]) for name in _BRANCHES]
    flows = np.vstack(changes).max(axis=0, initial=0)
    voltage = np.fmax.reduce(np.abs(after.res_bus["vm_pu"] - before.res_bus["vm_pu"]).to_numpy())
    if not (flows > NEGLIGIBLE).any():
        return "changes no flow at the stored loads, but may at others"
    voltages = f"voltages by up to {amount(voltage, 'p.u.')} and " if round(voltage, 6) else ""
    return f"changes {voltages}flows by up to {powers(flows)}"


def _controllers(case: Conversion) -> Iterator[str]:
    controllers = in_service(case.net.controller)["object"]
    if acting := [index for index, item in controllers.items() if _acts(case.net, item)]:
        yield (
            f"leaves out controller {listing(acting)}. In runpp, run_control=True "
            f"{_effect(case.solved, case.runpp(run_control=True))}"
        )


def _acts(net: Any, controller: Any) -> bool:
    """False for one that only plays back a time series, or whose elements are all off."""
    if type(controller).__name__ == "ConstControl":
        return False
    try:
        table = net[controller.element].loc[np.atleast_1d(controller.element_index)]
        return bool(_connected(net, in_service(table)).any())
    except (AttributeError, KeyError, TypeError):  # it names its elements in some other way
        return True


def _options(case: Conversion, units: Units) -> Iterator[str]:
    """The `user_pf_options` that change the power flow's equations. Here a study chooses those."""
    stored = user_options(case.net)
    regulating = (units.table == "gen") & ~units.slack
    limited = np.isfinite(units.gen[regulating][:, [c.QMIN, c.QMAX]]).any()
    chosen = {
        "enforce_q_lims": stored.get("enforce_q_lims") and limited,
        "distributed_slack": stored.get("distributed_slack") and units.weight[1:].any(),
        "tdpf": stored.get("tdpf") and column(in_service(case.net.line), "tdpf", 0).any(),
        "ac": not stored.get("ac", True),
    }
    details = {key: stored[key] for key in stored.keys() & _OPTION_DETAILS}
    for option, acts in chosen.items():
        if acts:
            remedy = ". Give a study enforce_q_limits=True" if option == "enforce_q_lims" else ""
            effect = _effect(case.solved, case.runpp(**details, **{option: stored[option]}))
            yield (
                f"leaves out its user_pf_options {option}={stored[option]}, which {effect}{remedy}"
            )


def _voltage_dependent_loads(case: Conversion, network: Network) -> Iterator[str]:
    """`runpp` applies the plain mean of a bus's shares to its whole demand, net of its sgens."""
    load, shares = load_shares(case)
    mean = np.zeros((len(case.bus), 2, 2))
    for bus in set(load["bus"]) if shares.any() else ():
        mean[case.bus_row[bus]] = shares[(load["bus"] == bus).to_numpy()].mean(axis=0)
    injected = sums_by_bus(rows_of(network, "fixed_injection"), case.bus_number)
    theirs = mean * (case.bus[:, [c.PD, c.QD]] - injected)[:, :, None]
    gap = np.abs(theirs - varying_demand(case)).sum(axis=2)
    if (marked := _not_negligible(gap)).any():
        yield (
            f"lets each load at {name_buses(case.bus_number[marked])} depend on voltage by its own "
            "shares. runpp applies their plain mean to all that a bus draws and injects, and so "
            f"treats {powers(gap)} otherwise"
        )


def _slack_weights(case: Conversion, units: Units) -> Iterator[str]:
    """pandapower's default weights, the same for each slack and 0 otherwise, state no wish."""
    weight = units.weight
    stated = weight[~units.slack].any() or np.ptp(weight[units.slack]) > 0
    stated |= len(weight) > 1 and bool(user_options(case.net).get("distributed_slack"))
    if stated and weight.sum() > 0:
        shares = (f"{row + 1}: {weight[row] / weight.sum():.6g}" for row in np.flatnonzero(weight))
        factors = f"{{{listing(shares, _FACTORS_SHOWN)}}}"
        movable = units.gen[:, c.PMAX] > units.gen[:, c.PMIN]
        if len(weight) > _FACTORS_SHOWN and np.allclose(weight / weight.max(), movable):
            factors = '"equal"'
        yield (
            f"does not use slack_weight. A study with participation={factors} and "
            "distributed_slack=True shares each change in demand by those weights; runpp with "
            "distributed_slack shares out the slack's whole output as well"
        )
    if (shared := sharing_slacks(units)).any() and case.solved is None:
        yield (
            f"does not divide the power of {units.named(shared)} by slack_weight, as runpp fails: "
            "the first on each bus balances"
        )


def _reactive_sharing(case: Conversion, units: Units) -> Iterator[str]:
    """`runpp` divides by range as we do, but only among the rows of `gen`."""
    rows, kind = units.bus_row, units.table
    marked = np.zeros(len(rows), dtype=bool)
    for row in np.unique(rows[kind != "gen"]):
        here = rows == row
        alike = len(np.unique(units.gen[here][:, [c.QMIN, c.QMAX]], axis=0)) == 1
        equal_in_both = alike and (kind[here] == "ext_grid").all()
        marked |= here & (
            case.bus[row, c.BUS_TYPE] != c.PQ and here.sum() > 1 and not equal_in_both
        )
    if marked.any():
        size = ""
        if case.solved is not None:
            outputs = units.values(case.solved, "q_mvar", prefix="res_")[marked]
            size = f" ({amount(np.abs(outputs).sum(), 'MVAr')})"
        yield (
            f"divides the reactive power of {units.named(marked)}{size} by the ranges of the units "
            "on each bus. runpp holds an sgen at its q_mvar, and ignores an ext_grid's range"
        )


def _static_generators_beyond_limits(case: Conversion) -> Iterator[str]:
    sgen = case.running("sgen")
    fixed = sgen[~dispatchable(sgen)]
    excess = np.column_stack(
        [column(fixed, key) - clipped(fixed, key) for key in ("p_mw", "q_mvar")]
    )
    excess *= column(fixed, "scaling", 1)[:, None]
    if (marked := _not_negligible(excess)).any():
        yield (
            f"keeps the set-points of sgen {listing(fixed.index[marked])}, "
            f"{powers(excess)} beyond their limits. runopp clips them, and so does runpp with "
            "enforce_p_lims and enforce_q_lims"
        )


def _switch_ratings(case: Conversion) -> Iterator[str]:
    switch = case.net.switch
    rows = case.rows(switch)
    rating = 3**0.5 * case.bus[rows, c.BASE_KV] * column(switch, "in_ka", 0)
    rated = switch["closed"].to_numpy(bool) & case.live[rows]
    rated &= (rating > 0) & np.isfinite(rating)
    for kind, name in (("b", "bus"), ("l", "line"), ("t", "trafo"), ("t3", "trafo3w")):
        on = switch["element"].isin(in_service(case.net[name]).index)
        rated &= (on | (switch["et"] != kind)).to_numpy()
    if rated.any():
        yield (
            f"does not check the in_ka of switch {listing(switch.index[rated])}, "
            f"the least of which is {amount(rating[rated].min(), 'MVA')}"
        )
