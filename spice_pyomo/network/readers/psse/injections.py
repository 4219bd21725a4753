"""The loads, shunts and generators of a RAW file."""

import math
from collections import defaultdict
from types import SimpleNamespace as Record

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.equipment import zip_row
from spice_pyomo.network.readers.psse.case import Case
from spice_pyomo.support import Array

_ROUNDED_MVAR = 0.01  # a unit at its limit may be stored this far beyond it


def add_loads(case: Case) -> None:
    parts: defaultdict[int, Array] = defaultdict(lambda: np.zeros((2, 2)))
    for load in (load for load in case.records["load"] if load.STATUS):
        bus, varying = load.I, np.array([[load.IP, load.YP], [load.IQ, -load.YQ]])
        case.inject(bus, complex(load.PL, load.QL) + complex(*varying.sum(axis=1)), 0j)
        if varying.any():
            parts[bus] += varying
        if not case.connected(bus):
            continue
        vm = case.bus[bus][c.VM] or 1.0
        case.register("L", [bus], load.ID, load.PL + load.IP * vm + load.YP * vm**2)
        if load.DGENF:
            (rows := case.tables["fixed_injection"]).append([bus, load.DGENP, load.DGENQ])
            case.elements.append(("injection", len(rows), "load", f"{bus}-{load.ID}", ""))
    for bus, varying in parts.items():
        shares, whole = zip_row(varying, np.array(case.bus[bus][c.PD : c.QD + 1]))
        case.bus[bus][c.PD : c.QD + 1] = whole
        case.tables["zip_load"].append([bus, *shares])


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
        least, most = sum(b for b in blocks if b < 0), sum(b for b in blocks if b > 0)
        if shunt.MODSW in (1, 2) and any(blocks):  # at an end of its range it can move only one way
            low = shunt.VSWLO if most - _ROUNDED_MVAR > shunt.BINIT else -math.inf
            high = shunt.VSWHI if least + _ROUNDED_MVAR < shunt.BINIT else math.inf
            watched = shunt.SWREG if shunt.SWREG in case.bus else shunt.I
            case.tables["control_band"].append([c.SHUNT_BY_VOLTAGE, shunt.I, watched, low, high])
        if shunt.MODSW and any(blocks):
            case.note(
                "holds the switched shunts at {} at their stored setting: {} MVAr, of {} to {}",
                shunt.I,
                *(shunt.BINIT, least, most),
            )


def running_plants(case: Case) -> dict[int, list[Record]]:
    """The running units of each bus that holds a voltage."""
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
    return {bus: units for bus, units in plants.items() if case.bus[bus][c.BUS_TYPE] != c.PQ}


def add_generators(case: Case, set_points: dict[int, float]) -> None:
    for unit in case.records["generator"]:
        vg = set_points.get(unit.I, case.bus[unit.I][c.VM] if case.solved else unit.VS)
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
