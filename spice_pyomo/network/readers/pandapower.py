"""pandapower networks, through its own converter. That gives the physics of `runpp`; limits, costs,
static generators and storage are added from the network's tables."""

import copy
import json
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.converted import Converted, optional
from spice_pyomo.support import Array, listing
from spice_pyomo.support.text import read_text

_LEFT_OUT = ("dcline", "svc", "tcsc", "ssc", "vsc", "line_dc", "controller")
_LIMITS = {"max_q_mvar": c.QMAX, "min_q_mvar": c.QMIN, "max_p_mw": c.PMAX, "min_p_mw": c.PMIN}
_USUAL_VOLTAGES = 0.9, 1.1


def read_json(file: Path) -> Converted:
    text = read_text(file, "case file")
    try:
        kind = json.loads(text).get("_class")
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{file} is damaged or holds no JSON object ({error!s:.100}). Save it again."
        ) from None
    if kind != "pandapowerNet":
        raise InputError(f"{file} holds no pandapower network. Write one with pandapower.to_json.")
    pandapower = optional("pandapower", "Reading a pandapower file")
    try:
        with warnings.catch_warnings(action="ignore"):
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # its reader has no exception of its own
        raise InputError(f"pandapower cannot read {file}: {error!s:.200}. Save it again.") from None
    return from_pandapower(net, file.stem)


def from_pandapower(given: Any, name: str) -> Converted:
    ppc, lookups, order = _converted(given)
    bus, gen, branch = (np.real(ppc[key]).copy() for key in ("bus", "gen", "branch"))
    bus, gen, at = bus[:, : c.VMIN + 1], gen[:, : c.PMIN + 1], lookups["bus"]
    tables = _Tables(given, at, bus)
    gen, units = tables.generators(gen, order)
    tables.rate(branch, lookups["branch"])
    branch[:, [c.F_BUS, c.T_BUS]] = tables.number[branch[:, [c.F_BUS, c.T_BUS]].astype(int)]
    gen[:, c.GEN_BUS] = tables.number[gen[:, c.GEN_BUS].astype(int)]
    bus[:, c.BUS_I] = tables.number

    def element(kind: str, number: int, table: str, index: Any) -> tuple[str, int, str, int, str]:
        return kind, int(number), table, int(index), _name(given[table], index)

    elements = [element("bus", tables.number[at[i]], "bus", i) for i in given.bus.index]
    elements += [element("generator", row, *unit) for row, unit in enumerate(units, 1)]
    for table, (start, end) in lookups["branch"].items():
        indices = np.resize(tables.branch_indices(table), end - start)
        elements += [element("branch", row, table, i) for row, i in enumerate(indices, start + 1)]
    names = {
        number: label
        for kind, number, _, index, label in elements
        if kind == "bus" and number == index
    }
    network = Network(
        name,
        ppc["baseMVA"],
        bus,
        gen,
        branch,
        gencost=tables.costs(units),
        forecast=tables.fixed_generation(),
        bus_names=tuple(names.get(number, "") for number in tables.number.tolist()),
        source_elements=tuple(elements),
    )
    return Converted(network, tables.notices, scheduled=False)


def _converted(given: Any) -> tuple[Any, Any, Any]:
    """The converter's whole case, and where it put the buses and branches, and the generators."""
    work = "Reading a pandapower network"
    converter = optional("pandapower.converter.pypower", work)
    net = copy.deepcopy(given)
    net.sgen["in_service"] = net.storage["in_service"] = False
    net.poly_cost, net.pwl_cost = net.poly_cost.iloc[:0], net.pwl_cost.iloc[:0]
    try:
        with warnings.catch_warnings(action="ignore"):
            converter.to_ppc(net, init="flat", mode="pf")  # sets the options of a power flow
            whole, _ = optional("pandapower.pd2ppc", work)._pd2ppc(net)  # noqa: SLF001
    except Exception as error:  # it has no exception of its own
        raise InputError(
            f"pandapower cannot convert this network: {error!s:.200}. Check it with "
            f"pandapower.diagnostic."
        ) from None
    # What `to_ppc` returns lacks the rows out of service, and so the way back to the elements.
    running = net["_is_elements"]
    order = {table: net[table].index[running[table]] for table in net["_gen_order"]}
    return whole, net["_pd2ppc_lookups"], order


def _name(table: Any, index: Any) -> str:
    import pandas as pd

    name = table.at[index, "name"] if "name" in table else None
    return "" if pd.isna(name) else str(name)


def _column(table: Any, name: str, default: float) -> Array:
    values = (
        table[name].to_numpy(float, na_value=np.nan)
        if name in table
        else np.full(len(table), np.nan)
    )
    return np.where(np.isnan(values), default, values)


class _Tables:
    """Reads the network's tables. `at` gives each bus's row in `bus`, and `number` each row's
    number: the least index of the buses that switches join there, or else a new one."""

    def __init__(self, net: Any, at: Array, bus: Array) -> None:
        self._net, self._at, self._bus = net, at, bus
        self.notices: list[str] = []
        indices = net.bus.index.to_numpy()
        self.number = indices.max() + 1 + np.arange(len(bus))
        np.minimum.at(self.number, at[indices], indices)
        self._limit_voltages(at[indices])
        self._sgen = self._running(net.sgen)
        self._controllable = _column(self._sgen, "controllable", 0) != 0

        if present := [name for name in _LEFT_OUT if name in net and net[name]["in_service"].any()]:
            self.notices.append(f"leaves out the tables {listing(present)}")
        if net.load.filter(like="const_").fillna(0).to_numpy().any():
            self.notices.append("takes its voltage-dependent loads as constant power")
        if options := sorted(net.get("user_pf_options") or ()):
            self.notices.append(f"leaves out its user_pf_options {listing(options)}")
        if any(_column(net[name], "controllable", 0).any() for name in ("load", "storage")):
            self.notices.append("holds its controllable loads and storage at their set-points")

    def _running(self, table: Any) -> Any:
        table = table[table["in_service"].astype(bool)]
        return table[self._bus[self._at[table["bus"]], c.BUS_TYPE] != c.NONE]

    def _limit_voltages(self, rows: Array) -> None:
        low, high = (_column(self._net.bus, f"{side}_vm_pu", np.nan) for side in ("min", "max"))
        if np.isnan([low, high]).all():
            low, high = np.outer(_USUAL_VOLTAGES, np.ones(len(rows)))
            self.notices.append(
                "gets {} to {} p.u. as voltage limits, since it has none".format(*_USUAL_VOLTAGES)
            )
        self._bus[:, [c.VMIN, c.VMAX]] = -np.inf, np.inf
        np.fmax.at(self._bus[:, c.VMIN], rows, low)
        np.fmin.at(self._bus[:, c.VMAX], rows, high)
        gen = self._net.gen[self._net.gen["in_service"].astype(bool)]
        np.fmax.at(self._bus[:, c.VMIN], self._at[gen["bus"]], _column(gen, "min_vm_pu", np.nan))
        np.fmin.at(self._bus[:, c.VMAX], self._at[gen["bus"]], _column(gen, "max_vm_pu", np.nan))

    def _output(self, sgen: Any) -> Array:
        return sgen[["p_mw", "q_mvar"]].to_numpy(float) * _column(sgen, "scaling", 1)[:, None]

    def fixed_generation(self) -> Array:
        """Storage and the static generators that cannot be dispatched, as a forecast."""
        parts = (self._sgen[~self._controllable], 1), (self._running(self._net.storage), -1)
        return np.vstack(
            [
                np.column_stack([self.number[self._at[units["bus"]]], sign * self._output(units)])
                for units, sign in parts
            ]
        )

    def generators(self, gen: Array, order: dict[str, Any]) -> tuple[Array, list[tuple[str, int]]]:
        """With the controllable static ones and all limits, and each row's table and index."""
        free = self._sgen[self._controllable]
        added = np.zeros((len(free), gen.shape[1]))
        added[:, c.GEN_BUS], added[:, [c.PG, c.QG]] = self._at[free["bus"]], self._output(free)
        held = dict(zip(gen[:, c.GEN_BUS], gen[:, c.VG], strict=True))
        added[:, c.VG], added[:, c.GEN_STATUS] = [held.get(b, 1.0) for b in added[:, c.GEN_BUS]], 1
        gen, first, order = np.vstack([gen, added]), 0, order | {"sgen": free.index}
        for table, indices in order.items():
            rows, units = gen[first : first + len(indices)], self._net[table].loc[indices]
            for name, column in _LIMITS.items():
                rows[:, column] = _column(
                    units, name, np.inf if name.startswith("max") else -np.inf
                )
            fixed = (_column(units, "controllable", 1) == 0) | (table == "xward")
            fixed &= self._bus[rows[:, c.GEN_BUS].astype(int), c.BUS_TYPE] != c.REF
            rows[fixed, c.PMIN] = rows[fixed, c.PMAX] = rows[fixed, c.PG]
            if table == "xward":  # its inner voltage is data, which no optimiser may move
                inner = rows[:, c.GEN_BUS].astype(int)
                self._bus[inner, c.VMIN] = self._bus[inner, c.VMAX] = rows[:, c.VG]
            first += len(indices)
        gen[:, c.MBASE] = np.nan_to_num(gen[:, c.MBASE])
        units = [(t, i) for t, indices in order.items() for i in indices]
        slacks = [
            t == "ext_grid" or (t == "gen" and self._net.gen.at[i, "slack"]) for t, i in units
        ]
        ranked = np.argsort(np.logical_not(slacks), kind="stable")  # a bus's first unit balances
        return gen[ranked], [units[i] for i in ranked]

    def branch_indices(self, table: str) -> Any:
        rows = self._net[table]
        if table == "switch":  # only those with an impedance become branches
            rows = rows[rows["closed"] & (rows["et"] == "b") & (rows["z_ohm"] > 0)]
        return rows.index

    def rate(self, branch: Array, spans: dict[str, tuple[int, int]]) -> None:
        """Ratings in MVA, at nominal voltage."""
        branch[:, c.RATE_A : c.RATE_C + 1] = 0
        for name in spans.keys() & {"line", "trafo", "trafo3w"}:
            table = self._net[name]
            share = _column(table, "max_loading_percent", 100) / 100
            share *= _column(table, "df", 1) * _column(table, "parallel", 1)
            if name == "line":
                kilovolts = self._net.bus["vn_kv"][table["from_bus"]].to_numpy()
                sizes = [3**0.5 * kilovolts * _column(table, "max_i_ka", 0)]
            else:
                keys = ["sn_mva"] if name == "trafo" else ["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]
                sizes = [_column(table, key, 0) for key in keys]
            branch[slice(*spans[name]), c.RATE_A] = (share * sizes).ravel()

    def costs(self, units: list[tuple[str, int]]) -> Array | None:
        """Rows for P and then Q. A unit with no cost is free, as in pandapower."""
        net = self._net
        curves: dict[Any, list[float]] = defaultdict(lambda: [c.POLYNOMIAL, 0, 0, 1, 0.0])
        for cost in net.poly_cost.itertuples():
            unit = cost.et, cost.element
            terms = cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur
            curves["p", unit] = [c.POLYNOMIAL, 0, 0, 3, *terms]
            if cost.cq2_eur_per_mvar2 or cost.cq1_eur_per_mvar or cost.cq0_eur:
                terms = cost.cq2_eur_per_mvar2, cost.cq1_eur_per_mvar, cost.cq0_eur
                curves["q", unit] = [c.POLYNOMIAL, 0, 0, 3, *terms]
        for cost in net.pwl_cost.itertuples():
            starts, ends, slopes = np.array(cost.points, dtype=float).T
            totals = starts[0] * slopes[0] + np.r_[0, np.cumsum((ends - starts) * slopes)]
            points = np.column_stack([np.r_[starts[0], ends], totals])
            unit = cost.et, cost.element
            curves[cost.power_type, unit] = [c.PW_LINEAR, 0, 0, len(points), *points.ravel()]
        if not curves:
            return None
        if others := {table for _, (table, index) in curves if (table, index) not in units}:
            self.notices.append(
                f"leaves out the costs of {listing(sorted(others))} rows that it cannot dispatch"
            )
        powers = "pq" if any(power == "q" for power, _ in curves) else "p"
        rows = [curves[power, unit] for power in powers for unit in units]
        return np.array([row + [0] * (max(map(len, rows)) - len(row)) for row in rows], dtype=float)
