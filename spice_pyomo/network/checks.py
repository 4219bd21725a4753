"""Find every fault in the numbers of a case, by element and field.

Elements that are out of service need only say so and name real buses. Limits that contradict each
other are no fault here: a power flow does not use them, and public cases have them. Nor
does it use costs, which `cost_curves` checks.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.extensions import pandapower_columns
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import EQUIPMENT, Case, rows_of
from spice_pyomo.support import Array

_SHOWN = 5  # elements listed for each kind of fault
_HUGE = 1e50  # beyond this, or below its reciprocal, per-unit values could overflow
_UNKNOWN_BUS = "must be the number of a bus in the case"


def refuse(name: str, faults: list[str], count: int | None = None) -> InputError:
    """One error for all of a case's faults."""
    count = count or len(faults)
    heading = f"Case {name} has {count} fault{'s' * (count > 1)} to correct:"
    return InputError("\n  ".join([heading, *faults]))


def check(network: Case) -> None:
    """Raise an `InputError` that lists the faults of `network`, if it has any."""
    faults: list[tuple[str, int]] = []
    if not 1 / _HUGE < network.base_mva < _HUGE:
        faults.append((f"baseMVA is {network.base_mva:g}; it must be positive, usually 100", 1))
    if len(network.bus_names) not in (0, len(network.bus)):
        sizes = f"{len(network.bus_names)} names for {len(network.bus)} buses"
        faults.append((f"bus_name has {sizes}; give one for each bus, or none", 1))
    with np.errstate(all="ignore"):
        _buses(_Rows("bus row", network.bus, faults, numbered=True))
        _generators(_Rows("generator", network.gen, faults), network.bus)
        _branches(_Rows("branch", network.branch, faults), network.bus)
        _forecast(_Rows("forecast row", network.forecast, faults), network.bus)
        if network.forecast_bias is not None:
            _forecast(_Rows("forecast_bias row", network.forecast_bias, faults), network.bus)
        if network.participation is not None:
            _participation(_Rows("participation row", network.participation, faults), network.gen)
        if (emergency := network.emergency_voltage) is not None:
            _emergency_voltage(_Rows("emergency_voltage row", emergency, faults), network.bus)
        if network.dcline is not None:
            _dc_lines(_Rows("DC line", network.dcline, faults), network.bus)
        _equipment(network, faults)
    if faults:
        raise refuse(network.name, [text for text, _ in faults], sum(n for _, n in faults))


@dataclass(frozen=True)
class _Rows:
    """A matrix under inspection. Each fault is a line of text and the number it stands for."""

    element: str
    data: Array
    faults: list[tuple[str, int]]
    numbered: bool = False

    def __getitem__(self, field: str) -> Array:
        return self.data[:, getattr(c, field)]

    def flag(self, bad: Array, field: str, rule: str) -> None:
        if not bad.any():
            return
        rows = np.flatnonzero(bad)
        for row in rows[:_SHOWN]:
            where = f"{self.element} {row + 1}"
            if self.numbered and field != "BUS_I":
                where = f"bus {self['BUS_I'][row]:.15g}"
            self.faults.append((f"{where}: {field} is {self[field][row]:.15g}; it {rule}", 1))
        if (rest := len(rows) - _SHOWN) > 0:
            self.faults.append((f"... and the same for {field} in {rest} more rows", rest))

    def finite(self, fields: Iterable[str], used: Array | bool = True) -> None:
        for field in fields:
            self.flag(used & ~(np.abs(self[field]) < _HUGE), field, "must be a finite number")

    def limits(self, fields: Iterable[str], used: Array) -> None:
        for field in fields:
            self.flag(used & np.isnan(self[field]), field, "must be a number, or Inf for no limit")

    def bus_type(self, field: str, bus: Array) -> Array:
        """The type of the bus that each row names, flagging those that do not exist."""
        at = locate(bus[:, c.BUS_I], self[field])
        self.flag(at < 0, field, _UNKNOWN_BUS)
        return np.where(at < 0, c.PQ, bus[at, c.BUS_TYPE])

    def listed_once(self, field: str) -> None:
        repeated = locate(self[field], self[field]) != np.arange(len(self.data))
        self.flag(_whole(self[field]) & repeated, field, "must be listed once")

    def rows_in(self, field: str, name: str, table: Array) -> Array:
        """The row of `table` that each one names, or one of NaN, which is flagged."""
        at = locate(np.arange(1.0, len(table) + 1), self[field])
        self.flag(at < 0, field, f"must be a row of {name}, counted from 1")
        return np.vstack([table, np.full(table.shape[1], np.nan)])[at]


def _whole(values: Array) -> Array:
    return (values == np.round(values)) & (np.abs(values) < 2**53)


def _buses(bus: _Rows) -> None:
    number = bus["BUS_I"]
    # MATPOWER counts from 1, but PYPOWER dicts often count from 0.
    valid = _whole(number) & (number >= 0)
    bus.flag(~valid, "BUS_I", "must be a whole number, not negative")
    repeated = locate(number, number) != np.arange(len(number))
    bus.flag(valid & repeated, "BUS_I", "must differ from the number of every earlier bus")
    known = np.isin(bus["BUS_TYPE"], (c.PQ, c.PV, c.REF, c.NONE))
    bus.flag(~known, "BUS_TYPE", "must be 1 (PQ), 2 (PV), 3 (slack) or 4 (isolated)")
    used = bus["BUS_TYPE"] != c.NONE
    bus.finite(("PD", "QD", "GS", "BS", "VM", "VA"), used)
    bus.limits(("VMAX", "VMIN"), used)
    for field in ("BUS_AREA", "ZONE"):
        bus.flag(used & ~_whole(bus[field]), field, "must be a whole number")


def _generators(gen: _Rows, bus: Array) -> None:
    kind = gen.bus_type("GEN_BUS", bus)
    gen.finite(("GEN_STATUS",))
    used = (gen["GEN_STATUS"] > 0) & (kind != c.NONE)
    gen.finite(("PG", "QG", "VG"), used)
    gen.limits(("QMAX", "QMIN", "PMAX", "PMIN"), used)
    gen.flag(used & (kind != c.PQ) & (gen["VG"] <= 0), "VG", "must be positive, about 1 p.u.")


def _branches(branch: _Rows, bus: Array) -> None:
    live = (branch.bus_type("F_BUS", bus) != c.NONE) & (branch.bus_type("T_BUS", bus) != c.NONE)
    status = branch["BR_STATUS"]
    # MATPOWER multiplies the admittance by the status, so any other value has no safe reading.
    branch.flag((status != 0) & (status != 1), "BR_STATUS", "must be 1 (in service) or 0")
    used = live & (status != 0)
    branch.finite(("BR_R", "BR_X", "BR_B", "TAP", "SHIFT"), used)
    branch.limits(("RATE_A", "ANGMIN", "ANGMAX"), used)
    branch.flag(
        used & (np.hypot(branch["BR_R"], branch["BR_X"]) < 1 / _HUGE),
        "BR_X",
        "must not be 0 when BR_R is: give a small reactance such as 1e-5, or merge the two buses",
    )
    tap = branch["TAP"]
    branch.flag(used & (tap != 0) & (tap < 1 / _HUGE), "TAP", "must be positive, or 0 for a line")
    branch.flag(used & (branch["RATE_A"] < 0), "RATE_A", "must be positive, or 0 for no limit")
    if pandapower_columns(branch.data).any():
        branch.finite(("BR_R_ASYM", "BR_X_ASYM", "BR_G", "BR_G_ASYM", "BR_B_ASYM"), used)
        back = np.hypot(branch["BR_R"] + branch["BR_R_ASYM"], branch["BR_X"] + branch["BR_X_ASYM"])
        branch.flag(used & (back < 1 / _HUGE), "BR_X_ASYM", "must leave the to end an impedance")


def _dc_lines(line: _Rows, bus: Array) -> None:
    live = (line.bus_type("F_BUS", bus) != c.NONE) & (line.bus_type("T_BUS", bus) != c.NONE)
    line.finite(("DC_STATUS",))
    line.finite(("DC_PF", "DC_QF", "DC_QT", "LOSS0", "LOSS1"), live & (line["DC_STATUS"] > 0))


def _participation(factors: _Rows, gen: Array) -> None:
    rows = factors["GENERATOR"]
    known = np.isin(rows, np.arange(1, len(gen) + 1)) & (locate(rows, rows) == np.arange(len(rows)))
    factors.flag(~known, "GENERATOR", "must be a row of gen, counted from 1, and be listed once")
    factors.flag(~(factors["FACTOR"] >= 0), "FACTOR", "must be 0 or more")


def _emergency_voltage(limits: _Rows, bus: Array) -> None:
    limits.bus_type("EMERGENCY_BUS", bus)
    limits.listed_once("EMERGENCY_BUS")


def _forecast(forecast: _Rows, bus: Array) -> None:
    forecast.bus_type("FORECAST_BUS", bus)
    forecast.finite(("FORECAST_P", "FORECAST_Q"))


def _equipment(network: Case, faults: list[tuple[str, int]]) -> None:
    def table(key: str, *buses: str) -> _Rows:
        """Its first column of `buses` is its key."""
        rows = _Rows(f"{key} row", rows_of(network, key), faults)
        for field in buses:
            rows.bus_type(field, network.bus)
        for field in buses[:1]:
            rows.listed_once(field)
        return rows

    def positive(rows: _Rows, *fields: str) -> None:
        for field in fields:
            rows.flag(~(rows[field] > 0), field, "must be positive")

    if all(getattr(network, key) is None for key in EQUIPMENT):
        return
    _forecast(table("fixed_injection"), network.bus)
    table("zip_load", "LOAD_BUS").finite(("P_CURRENT", "P_IMPEDANCE", "Q_CURRENT", "Q_IMPEDANCE"))
    remote = table("remote_control", "PLANT_BUS", "REGULATED_BUS")
    remote.finite(("Q_SHARE", "Q_OFFSET"))
    positive(remote, "Q_SHARE")
    schedule = table("voltage_schedule", "PLANT_BUS")
    schedule.finite(("STORED_VG", "SCHEDULED_VG"))
    positive(schedule, "SCHEDULED_VG")

    moved = "; renumber this table when rows are deleted"
    rated = table("current_rating")
    rated.listed_once("RATED_BRANCH")
    positive(rated, "FROM_FACTOR", "TO_FACTOR")
    ends = rated.rows_in("RATED_BRANCH", "branch", network.branch)[:, : c.T_BUS + 1]
    other = (np.abs(ends - rated.data[:, c.RATED_F_BUS : c.RATED_T_BUS + 1]) > 0).any(axis=1)
    rated.flag(other, "RATED_BRANCH", f"must join the two buses beside it{moved}")

    converters = table("dc_converter")
    converters.listed_once("GENERATOR")
    at = converters.rows_in("GENERATOR", "gen", network.gen)[:, [c.GEN_BUS]]
    ends = converters.rows_in("DC_LINE", "dcline", rows_of(network, "dcline"))[:, : c.T_BUS + 1]
    apart = (np.abs(ends - at) > 0).all(axis=1)
    converters.flag(apart, "GENERATOR", f"must stand at an end of its DC line{moved}")

    bands = table("control_band")
    bands.flag(~np.isin(bands["CONTROL"], range(1, 5)), "CONTROL", "must be 1, 2, 3 or 4")
    bands.limits(("BAND_MIN", "BAND_MAX"), np.array(True))

    settings = table("plant_setting")
    settings.bus_type("PLANT_BUS", network.bus)
    settings.finite(("PLANT_MVAR",))
    settings.flag(
        ~(_whole(settings["PLANT_NUMBER"]) & (settings["PLANT_NUMBER"] > 0)),
        "PLANT_NUMBER",
        "must count from 1",
    )
    settings.flag(
        ~(np.abs(settings["OUTPUT_SHARE"] - 0.5) <= 0.5), "OUTPUT_SHARE", "must be 0 to 1"
    )
