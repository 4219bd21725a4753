"""The lines, switches and transformers of a RAW file."""

import math
from dataclasses import dataclass
from types import SimpleNamespace as Record

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.psse.case import Case

_TIE = 1e-6  # the reactance of a tie, in p.u.: a drop of 1e-5 at ten times the base power
_WINDING_OFF = (4, 2, 3)  # the STAT that takes out only the first, second or third winding


@dataclass(frozen=True, kw_only=True)
class _Branch:
    """In p.u. `at_from` and `at_to` are admittances at the buses, outside the ratio. `rated` is
    the line or winding that has the ratings."""

    table: str
    name: str
    closed: bool
    z: complex
    rated: Record
    at_from: complex = 0j
    at_to: complex = 0j
    tap: float = 0.0
    shift: float = 0.0


def add_branches(case: Case) -> None:
    transformers = case.records["transformer"]
    for line in case.records["line"]:
        _add_two_ended(case, line, _line(line))
    for unit in (unit for unit in transformers if not unit.K):
        _add_two_ended(case, unit, _two_windings(case, unit))
    for switch in case.records["switch"]:
        _add_two_ended(case, switch, _switch(switch))
    for star, unit in enumerate((u for u in transformers if u.K), max(case.bus, default=0) + 1):
        _add_three_windings(case, unit, star)


def _add_two_ended(case: Case, record: Record, branch: _Branch) -> None:
    ends = record.I, record.J
    if branch.closed and case.connected(*ends):
        case.register("2" if branch.tap else "B", ends, record.ID)
    _add(case, branch, ends, f"{record.I}-{record.J}-{record.ID}")


def _add(case: Case, branch: _Branch, ends: tuple[int, int], index: str) -> None:
    bus, rated, z = ends[0], branch.rated, branch.z
    live = branch.closed and case.connected(*ends)
    if abs(z) < 1e-12:
        z = 1j * _TIE
        if live:
            case.note(f"gives the ties of zero impedance at {{}} a reactance of {_TIE:g}", bus)
    number = len(case.branch) + 1
    if (case.raw.header.XFRRAT if branch.tap else case.raw.header.NXFRAT) > 0 and rated.RATE1:
        at_star = branch.table.startswith("winding")
        case.tables["current_rating"].append([number, *ends, 1, math.inf if at_star else 1])
    if live and branch.tap and rated.COD > 0:
        rating = ", rated {} MVA in all" if rated.RATE1 else ", which have no rating"
        text = "holds the controlled transformers at {} at their stored setting" + rating
        case.note(text, bus, rated.RATE1)
        _add_band(case, rated, number, ends)
    at_from = branch.at_from * (branch.tap or 1) ** 2  # MATPOWER's lies behind the ratio
    row = [*ends, z.real, z.imag, 2 * at_from.imag, rated.RATE1, rated.RATE2, rated.RATE3]
    row += [branch.tap, branch.shift, branch.closed, -360, 360]
    row += [0.0] * (c.BR_G - len(row))
    more = 2 * (branch.at_to - at_from)
    case.branch.append([*row, 2 * at_from.real, more.real, more.imag])
    case.elements.append(("branch", len(case.branch), branch.table, index, branch.name))


def _add_band(case: Case, winding: Record, row: int, ends: tuple[int, int]) -> None:
    """A higher ratio lowers the voltages beyond the winding. A minus on CONT marks a bus on the
    winding's own side. At an end of its range, a tap can move only one way."""
    low, high, watched = winding.VMI, winding.VMA, abs(winding.CONT)
    if winding.COD == c.TAP_BY_VOLTAGE and watched in case.bus:
        setting = winding.WINDV or 1.0
        room = setting > winding.RMI * (1 + 1e-4), setting < winding.RMA * (1 - 1e-4)
        own_side = watched == ends[0] or (winding.CONT < 0 and watched != ends[1])
        can_raise, can_lower = room[::-1] if own_side else room
        low, high = low if can_raise else -math.inf, high if can_lower else math.inf
    elif winding.COD not in (c.TAP_BY_MVAR, c.SHIFT_BY_MW):
        return
    case.tables["control_band"].append([winding.COD, row, watched, low, high])


def _line(line: Record) -> _Branch:
    return _Branch(
        table="line",
        name=line.LABEL,
        closed=line.STATUS > 0,
        z=complex(line.R, line.X),
        rated=line,
        at_from=complex(line.GI, line.BI + line.B / 2),
        at_to=complex(line.GJ, line.BJ + line.B / 2),
    )


def _switch(switch: Record) -> _Branch:
    closed = switch.STAT > 0  # 2 is stuck closed
    return _Branch(table="switch", name=switch.NAME, closed=closed, z=1j * switch.X, rated=switch)


def _two_windings(case: Case, unit: Record) -> _Branch:
    """The impedance lies between two ratios, and MATPOWER's behind only one."""
    first, second = _ratios(case, unit)
    closed, winding = unit.STAT not in (0, *_WINDING_OFF[:2]), unit.windings[0]
    factor = _correction(case, unit, winding, first) if closed else 1
    return _Branch(
        table="transformer",
        name=unit.NAME,
        closed=closed,
        z=_impedance(case, unit, "12") * factor * second**2,
        rated=winding,
        at_from=_magnetising(case, unit),
        tap=first / second,
        shift=winding.ANG,
    )


def _add_three_windings(case: Case, unit: Record, star: int) -> None:
    """As three branches that meet at the new bus `star`."""
    buses, index = (unit.I, unit.J, unit.K), f"{unit.I}-{unit.J}-{unit.K}-{unit.ID}"
    closed = [unit.STAT not in (0, off) for off in _WINDING_OFF]
    live = any(on and case.connected(bus) for on, bus in zip(closed, buses, strict=True))
    first = case.bus[unit.I]
    point = Record(I=star, NAME=unit.NAME, IDE=c.PQ if live else c.NONE, GL=0, BL=0)
    point.AREA, point.ZONE, point.BASKV = first[c.BUS_AREA], first[c.ZONE], first[c.BASE_KV]
    point.VM, point.VA, point.NVLO, point.NVHI = unit.z.VMSTAR, unit.z.ANSTAR, -np.inf, np.inf
    case.add_bus(point, "star point", index)
    if live:
        case.register("3", buses, unit.ID)
    if live and unit.ZCOD and any(winding.TAB for winding in unit.windings):
        case.note(
            "applies the impedance correction at {} to the windings, though ZCOD asks for the "
            "impedances between them",
            unit.I,
        )
    pairs = [_impedance(case, unit, pair) for pair in ("12", "23", "31")]
    for i, (winding, ratio) in enumerate(zip(unit.windings, _ratios(case, unit), strict=True)):
        factor = _correction(case, unit, winding, ratio) if closed[i] else 1
        leg = _Branch(
            table=f"winding {i + 1}",
            name=unit.NAME,
            closed=closed[i],
            z=(sum(pairs) / 2 - pairs[(i + 1) % 3]) * factor,
            rated=winding,
            at_from=_magnetising(case, unit) if i == 0 else 0j,
            tap=ratio,
            shift=winding.ANG,
        )
        _add(case, leg, (buses[i], star), index)


def _per_unit(case: Case, winding: Record, bus: int, kv: float) -> float:
    """A voltage in p.u. of its bus's base. 0 stands for that base."""
    base = case.bus[bus][c.BASE_KV]
    if kv and base <= 0:
        raise case.raw.refuse(winding.line, f"a winding is given in kV, but bus {bus} has no BASKV")
    return kv / base if kv else 1.0


def _ratios(case: Case, unit: Record) -> list[float]:
    """WINDV is in p.u. of the bus's base under CW 1, in kV under 2, and in p.u. of NOMV under 3.
    MATPOWER writes 0 for the nominal ratio."""
    ratios = []
    for winding, bus in zip(unit.windings, (unit.I, unit.J, unit.K), strict=False):
        ratio = winding.WINDV or 1.0
        if unit.CW == 2:
            ratio = _per_unit(case, winding, bus, winding.WINDV)
        elif unit.CW == 3:
            ratio *= _per_unit(case, winding, bus, winding.NOMV)
        if not ratio > 0:
            raise case.raw.refuse(winding.line, "a winding's ratio WINDV must be positive")
        ratios.append(ratio)
    return ratios


def _from_loss(case: Case, line: int, watts: float, magnitude: float, mva: float) -> complex:
    """The impedance or admittance, in p.u. of `mva`, that has this loss and this magnitude."""
    real = watts / 1e6 / mva
    if real > magnitude * (1 + 1e-3):  # beyond the file's rounding
        cause = f"a loss of {watts:g} W is {real:.3g} p.u., more than the whole {magnitude:g} p.u."
        raise case.raw.refuse(line, f"{cause} beside it")
    return complex(real, math.sqrt(max(magnitude**2 - real**2, 0)))


def _impedance(case: Case, unit: Record, pair: str) -> complex:
    """On the system's MVA base under CZ 1, and else on the pair's own: under 3 as load loss and
    magnitude. It is on the windings' voltages, which the ratios account for."""
    r, x, mva = (getattr(unit.z, name + pair) for name in ("R", "X", "SBASE"))
    mva = (unit.CZ > 1 and mva) or case.base_mva
    z = _from_loss(case, unit.z.line, r, x, mva) if unit.CZ == 3 else complex(r, x)
    return z * (case.base_mva / mva)


def _magnetising(case: Case, unit: Record) -> complex:
    """Under CM 2 it is given as no-load loss and exciting current, on SBASE1-2 and NOMV1."""
    if unit.CM == 1 or not (unit.MAG1 or unit.MAG2):
        return complex(unit.MAG1, unit.MAG2)
    mva, winding = unit.z.SBASE12 or case.base_mva, unit.windings[0]
    current = abs(unit.MAG2) or unit.MAG1 / 1e6 / mva  # with none given, the loss draws it all
    y = _from_loss(case, unit.line, unit.MAG1, current, mva).conjugate()
    return y * mva / case.base_mva / _per_unit(case, winding, unit.I, winding.NOMV) ** 2


def _correction(case: Case, unit: Record, winding: Record, ratio: float) -> complex:
    """The factor on an impedance at the winding's stored ratio or phase shift."""
    if not winding.TAB:
        return 1
    tables = {table.NUMBER: table.points for table in case.records["correction_table"]}
    if not tables.get(winding.TAB):
        case.note("finds no correction table TAB for the transformers at {}, and uses none", unit.I)
        return 1
    settings, factors = zip(*tables[winding.TAB], strict=True)
    by_angle = settings[0] <= 0 or settings[-1] > 2  # no ratio is that far from 1
    return complex(np.interp(winding.ANG if by_angle else ratio, settings, factors))
