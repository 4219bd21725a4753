"""The loads, shunts, generators and two-terminal DC lines of a RAW file."""

import math
from collections import defaultdict
from types import SimpleNamespace as Record

from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.psse.case import Case

_ROUNDED_MVAR = 0.01  # a unit at its limit may be stored this far beyond it
_ROUNDED_PU = 1e-4  # set-points are often written to four decimals


def add_loads(case: Case) -> None:
    for load in case.records["load"]:
        if not load.STATUS:
            continue
        bus, vm = load.I, case.bus[load.I][c.VM] or 1.0
        current, admittance = complex(load.IP, load.IQ), complex(load.YP, load.YQ)
        # I V is I (V₀ + V² / V₀) / 2, in value and slope, at the stored voltage V₀.
        demand = complex(load.PL, load.QL) + current * vm / 2
        case.inject(bus, demand, admittance + current.conjugate() / vm / 2)
        if not case.connected(bus):
            continue
        varying = current * vm + admittance.conjugate() * vm**2
        case.register("L", [bus], load.ID, load.PL + varying.real)
        if load.DGENF:
            case.forecast.append([bus, load.DGENP, load.DGENQ])
        if current or admittance:
            case.note(
                "holds the voltage-dependent load at {} ({} MW, {} MVAr) as demand and a shunt, "
                "which is exact at the stored voltage; load areas move only the demand, {} MW",
                bus,
                *(varying.real, varying.imag, load.IP * vm / 2),
            )


def add_shunts(case: Case) -> None:
    for shunt in (shunt for shunt in case.records["fixed_shunt"] if shunt.STATUS):
        case.inject(shunt.I, 0j, complex(shunt.GL, shunt.BL))
        if case.connected(shunt.I):
            case.register("F", [shunt.I], shunt.ID, shunt.GL)
    for shunt in (shunt for shunt in case.records["switched_shunt"] if shunt.STATUS):
        case.inject(shunt.I, 0j, 1j * shunt.BINIT)
        if not case.connected(shunt.I):
            continue
        case.register("S", [shunt.I], shunt.ID)
        blocks = [math.prod(getattr(shunt, f"{x}{i}") for x in "SNB") for i in range(1, 9)]
        if shunt.MODSW and any(blocks):
            case.note(
                "holds the switched shunts at {} at their stored setting: {} MVAr, of {} to {}",
                shunt.I,
                *(shunt.BINIT, sum(b for b in blocks if b < 0), sum(b for b in blocks if b > 0)),
            )


def add_generators(case: Case) -> None:
    plants = defaultdict(list)
    for unit in case.records["generator"]:
        if unit.STATUS and case.bus[unit.I][c.BUS_TYPE] == c.PQ:
            unit.STATUS = 0
            case.note(
                "switches off the units at {} ({} MW, {} MVAr), as PSS/E ignores those on a bus of "
                "type 1; set IDE to 2 to run them",
                *(unit.I, unit.PG, unit.QG),
            )
        elif unit.STATUS and case.connected(unit.I):
            case.register("M", [unit.I], unit.ID, unit.PG)
            _apply_wind_mode(case, unit)
            plants[unit.I].append(unit)
    for bus, units in plants.items():
        if case.bus[bus][c.BUS_TYPE] == c.REF:
            _free_swing(case, units)
        elif all(unit.WMOD == 3 for unit in units):
            case.bus[bus][c.BUS_TYPE] = c.PQ
            continue
        _note_set_point(case, units)
    for unit in case.records["generator"]:
        vg = case.bus[unit.I][c.VM] if case.solved else unit.VS
        rest = unit.MBASE or case.base_mva, unit.STATUS, unit.PT, unit.PB
        case.gen.append([unit.I, unit.PG, unit.QG, unit.QT, unit.QB, vg, *rest])
        case.elements.append(("generator", len(case.gen), "generator", f"{unit.I}-{unit.ID}", ""))


def _apply_wind_mode(case: Case, unit: Record) -> None:
    """The power factor WPF sets the reactive limits under WMOD 2, and the output under 3."""
    if unit.WMOD in (2, 3):
        if not 0 < abs(unit.WPF) <= 1:
            raise case.raw.refuse(unit.line, f"WPF is {unit.WPF:g}, and must be a power factor")
        q = unit.PG * math.sqrt(1 - unit.WPF**2) / unit.WPF
        unit.QB, unit.QT, unit.QG = (-abs(q), abs(q), unit.QG) if unit.WMOD == 2 else (q, q, q)
        case.note(
            "applies the power factor (WMOD) of the wind units at {} to their stored {} MW, so "
            "their {} to {} MVAr do not follow their output",
            *(unit.I, unit.PG, unit.QB, unit.QT),
        )
    elif unit.WMOD == 4:
        case.note(
            "leaves out the control mode (WMOD) of the wind units at {} ({} MW, {} MVAr), which "
            "hold their voltage instead",
            *(unit.I, unit.PG, unit.QG),
        )


def _free_swing(case: Case, units: list[Record]) -> None:
    """PSS/E never limits a swing bus, so files often give it limits that cannot be meant."""
    low, stored, high = (sum(getattr(unit, key) for unit in units) for key in ("QB", "QG", "QT"))
    if high <= low or not low - _ROUNDED_MVAR <= stored <= high + _ROUNDED_MVAR:
        for unit in units:
            unit.QB, unit.QT = -math.inf, math.inf
        case.note(
            "lifts the reactive limits of the swing units at {}, which PSS/E does not apply: they "
            "are {} to {} MVAr, and the stored output is {} MVAr",
            *(units[0].I, low, high, stored),
        )


def _note_set_point(case: Case, units: list[Record]) -> None:
    """The last unit's VS and IREG hold for its bus. Only a bus of type 2 can regulate another,
    and only one of type 1 or 2."""
    last, mvar = units[-1], sum(unit.QG for unit in units)
    own, other = case.bus[last.I], case.bus.get(last.IREG, case.bus[last.I])
    if other is not own and own[c.BUS_TYPE] == c.PV and other[c.BUS_TYPE] in (c.PQ, c.PV):
        text = "lets the units at {}, which regulate another bus, hold their own"
    elif case.solved and abs(own[c.VM] - last.VS) > _ROUNDED_PU:
        text = "uses the stored voltage at {}, which differs from the set-point"
    else:
        return
    low, high = sum(unit.QB for unit in units), sum(unit.QT for unit in units)
    case.note(text + "; the units there give {} MVAr, of {} to {}", last.I, mvar, low, high)


def add_dc_lines(case: Case) -> None:
    for line in case.records["dc_line"]:
        rectifier, inverter = line.ends
        if not (line.MDC and line.SETVL and case.connected(rectifier.I, inverter.I)):
            continue
        ka = _dc_current(line)
        received = (line.VSCHD - line.RCOMP * ka) * ka
        sent = received + line.RDC * ka**2
        if not received > sent / 2:
            case.note(
                "leaves out the DC line from {}, which cannot carry its {} MW at its voltage VSCHD",
                rectifier.I,
                abs(line.SETVL) * (1 if line.MDC == 1 else line.VSCHD / 1000),
            )
            continue
        row = [0.0] * (c.LOSS1 + 1)
        row[: c.DC_PT + 1] = rectifier.I, inverter.I, 1, sent, received
        row[c.LOSS0] = sent - received
        case.dcline.append(row)
        case.note(
            "leaves out the reactive demand of the converters of the DC line from {}: about {} "
            "MVAr, for {} MW",
            rectifier.I,
            _reactive_demand(rectifier, sent, ka) + _reactive_demand(inverter, received, ka),
            sent,
        )


def _dc_current(line: Record) -> float:
    """In kA, or 0 if there is none. The inverter's voltage is VSCHD − RCOMP I. SETVL is in amperes
    under MDC 2, and else in MW: the rectifier's if it is positive, the inverter's if negative."""
    if line.MDC == 2:
        return abs(line.SETVL) / 1000
    ohms = line.RDC * (line.SETVL > 0) - line.RCOMP  # |SETVL| = (VSCHD + ohms I) I
    square = line.VSCHD**2 + 4 * ohms * abs(line.SETVL)
    solvable = line.VSCHD > 0 and square >= 0
    return 2 * abs(line.SETVL) / (line.VSCHD + math.sqrt(square)) if solvable else 0.0


def _reactive_demand(converter: Record, mw: float, ka: float) -> float:
    """At the least firing angle α: cos φ ≈ V / V₀, where V = V₀ cos α − 3 NB XC I / π."""
    overlap = 3 / math.pi * converter.NB * converter.XC * ka**2
    mva = (mw + overlap) / math.cos(math.radians(converter.ANMN))
    return math.sqrt(max(mva**2 - mw**2, 0))
