"""Generators and fixed generation: their outputs, limits and capability curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.pandapower.conversion import INJECTIONS, Conversion, user_options
from spice_pyomo.network.readers.pandapower.tables import (
    NEGLIGIBLE,
    amount,
    clipped,
    column,
    in_service,
    name_rows,
    set_points,
)
from spice_pyomo.support import Array

# MW. MATPOWER's tables take a unit with PMIN < 0 = PMAX for a load at a constant power factor,
# which it is not in pandapower. `runopp` widens each limit by as much.
_ABOVE_ZERO = 1e-10


@dataclass(frozen=True, eq=False)
class Units:
    """The generator table, with buses by their row, and for each of its rows the source."""

    gen: Array
    sources: list[tuple[str, int]]  # table and index
    slack: Array  # a mask
    weight: Array  # slack_weight

    @property
    def bus_row(self) -> Array:
        return self.gen[:, c.GEN_BUS].astype(int)

    @property
    def table(self) -> Array:
        return np.array([table for table, _ in self.sources])

    def reactive_range(self, mask: Array) -> str:
        return amount((self.gen[mask, c.QMAX] - self.gen[mask, c.QMIN]).sum(), "MVAr")

    def named(self, mask: Array) -> str:
        return name_rows(self.sources[row] for row in np.flatnonzero(mask))

    def values(self, net: Any, name: str, default: float = np.nan, *, prefix: str = "") -> Array:
        """The column `name` for each unit. The prefix "res_" selects the results."""
        found = {}
        for table in {table for table, _ in self.sources}:
            rows = net[prefix + table]
            found[table] = dict(zip(rows.index, column(rows, name, default), strict=True))
        return np.array([found[table][index] for table, index in self.sources])


def settle_units(net: Any) -> None:
    """Edit `net` as `runpp` reads it: a capability curve at the unit's `p_mw` gives its reactive
    limits, and `user_pf_options` may clip the static generators to their limits."""
    for name in ("gen", "sgen"):
        table = net[name]
        for index, curves in _curves(net, name):
            for key, curve in zip(("min_q_mvar", "max_q_mvar"), curves, strict=True):
                if not np.isnan(limit := float(curve(table.at[index, "p_mw"]))):
                    table.loc[index, key] = limit
    for option, key in (("enforce_p_lims", "p_mw"), ("enforce_q_lims", "q_mvar")):
        if user_options(net).get(option):
            net.sgen[key] = clipped(net.sgen, key)


def _curves(net: Any, name: str) -> Iterator[tuple[int, Any]]:
    """Each unit's index, and its lower and upper limit as functions of its output."""
    if (curves := net.get("q_capability_characteristic")) is None:
        return
    units = in_service(net[name])
    units = units[column(units, "reactive_capability_curve", 0) != 0]
    keys = column(units, "id_q_capability_characteristic")
    for index, key in zip(units.index, keys, strict=True):
        if key not in curves.index:
            raise InputError(
                f"{name} {index} has the id_q_capability_characteristic {key:g}, which is no row "
                "of q_capability_characteristic. Correct it, or set its reactive_capability_curve "
                "to False."
            )
        yield index, curves.loc[int(key), ["q_min_characteristic", "q_max_characteristic"]]


def curve_notices(net: Any, units: Units) -> Iterator[str]:
    if "q_capability_characteristic" not in net:
        if (unused := units.values(net, "reactive_capability_curve", 0) != 0).any():
            yield (
                f"ignores the capability curves of {units.named(unused)}, as pandapower does until "
                "create_q_capability_characteristics_object is called, and leaves them a range of "
                f"{units.reactive_range(unused)}"
            )
        return
    curves = {(name, i): pair for name in ("gen", "sgen") for i, pair in _curves(net, name)}
    change = np.zeros(len(units.gen))
    for row, (unit, source) in enumerate(zip(units.gen, units.sources, strict=True)):
        if source in curves:
            for curve, limit in zip(curves[source], unit[[c.QMIN, c.QMAX]], strict=True):
                outputs = np.clip(curve.x_vals, unit[c.PMIN], unit[c.PMAX])
                change[row] = np.fmax.reduce([change[row], *np.abs(curve(outputs) - limit)])
    if (moving := change > NEGLIGIBLE).any():
        yield (
            f"reads the capability curves of {units.named(moving)} at p_mw, as pandapower does. At "
            f"other outputs they differ from those limits by up to {amount(change.max(), 'MVAr')}"
        )


def dispatchable(table: Any) -> Array:
    """A mask of the static generators, loads or storage that an optimiser may move."""
    return column(table, "controllable", 0) != 0


def fixed_injections(case: Conversion) -> tuple[Array, list[tuple[str, int]]]:
    """Storage and the static generators that cannot be dispatched, with each one's source."""
    parts, sources = [], []
    for name, sign in INJECTIONS.items():
        table = case.running(name)
        table = table[~dispatchable(table)] if name == "sgen" else table
        parts.append(np.column_stack([case.bus_number[case.rows(table)], sign * set_points(table)]))
        sources += [(name, index) for index in table.index]
    return np.vstack(parts), sources


def read_units(case: Conversion) -> Units:
    """The converter's generators and the controllable static ones. Slacks come first, since a
    bus's first unit balances."""
    net, sgen = case.net, case.running("sgen")
    sgen = sgen[dispatchable(sgen)]
    held = dict(zip(case.gen[:, c.GEN_BUS], case.gen[:, c.VG], strict=True))
    added = np.zeros((len(sgen), case.gen.shape[1]))
    added[:, c.GEN_BUS], added[:, [c.PG, c.QG]] = case.rows(sgen), set_points(sgen)
    added[:, c.VG], added[:, c.GEN_STATUS] = [held.get(row, 1.0) for row in case.rows(sgen)], 1
    gen = np.vstack([case.gen, added])
    gen[:, c.MBASE] = np.nan_to_num(gen[:, c.MBASE])

    tables = {t: net[t].loc[i] for t, i in (case.gen_indices | {"sgen": sgen.index}).items()}
    sources = [(name, index) for name, table in tables.items() for index in table.index]
    kind = np.array([name for name, _ in sources])

    def values(name: str, default: float) -> Array:
        return np.concatenate([column(table, name, default) for table in tables.values()])

    gen[:, c.PMIN], gen[:, c.PMAX] = values("min_p_mw", -np.inf), values("max_p_mw", np.inf)
    gen[:, c.QMIN], gen[:, c.QMAX] = values("min_q_mvar", -np.inf), values("max_q_mvar", np.inf)
    slack = (kind == "ext_grid") | ((kind == "gen") & (values("slack", 0) != 0))
    fixed = ((values("controllable", 1) == 0) & ~slack) | (kind == "xward")
    gen[fixed, c.PMIN] = gen[fixed, c.PMAX] = gen[fixed, c.PG]
    gen[(gen[:, c.PMIN] < 0) & (gen[:, c.PMAX] == 0), c.PMAX] = _ABOVE_ZERO
    weight = np.where(kind == "sgen", 0, values("slack_weight", 0))

    order = np.argsort(~slack, kind="stable")
    units = Units(gen[order], [sources[row] for row in order], slack[order], weight[order])
    if (shared := sharing_slacks(units)).any() and case.solved is not None:
        units.gen[shared, c.PG] = units.values(case.solved, "p_mw", prefix="res_")[shared]
    return units


def sharing_slacks(units: Units) -> Array:
    """A mask of the slacks that have another on their bus. `runpp` divides its power by weight."""
    return units.slack & (np.bincount(units.bus_row, units.slack)[units.bus_row] > 1)
