"""Which voltage each plant of a RAW file holds, and at what value."""

from collections import Counter
from types import SimpleNamespace as Record

from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.psse.case import Case

_STORED_PU, _SET_PU = 5e-6, 1e-4  # the rounding of stored voltages, and often of set-points


def add_regulation(
    case: Case, plants: dict[int, list[Record]], converters: dict[int, Record]
) -> dict[int, float]:
    """Returns each bus's VG, which in a solved file is the stored voltage of the bus that it holds.

    The last unit's VS, IREG and RMPCT stand for its bus, and a converter's if it has no unit.
    """
    leaders = converters | {bus: units[-1] for bus, units in plants.items()}
    regulated = {bus: _regulated(case, leader) for bus, leader in leaders.items()}
    holders, set_points = Counter(regulated.values()), {}
    for bus, leader in leaders.items():
        stored, together = case.bus[regulated[bus]][c.VM], holders[regulated[bus]] > 1
        mvar, low, high = (
            sum(getattr(unit, key) for unit in plants.get(bus, ())) for key in ("QG", "QB", "QT")
        )
        set_points[bus] = stored if case.solved else leader.VS
        if regulated[bus] != bus or together:
            share, offset = leader.RMPCT if leader.RMPCT > 0 else 100, mvar * case.solved
            case.tables["remote_control"].append([bus, regulated[bus], share, offset])
        if case.solved and leader.VS > 0 and (together or abs(stored - leader.VS) > _STORED_PU):
            case.tables["voltage_schedule"].append([bus, stored, leader.VS])
        if case.solved and abs(stored - leader.VS) > _SET_PU:
            case.note(
                "uses the stored voltage at {}, which differs from the set-point, unless units "
                "stop at their limits (saturate); the units there give {} MVAr, of {} to {}",
                *(bus, mvar, low, high),
            )
    return set_points


def _regulated(case: Case, unit: Record) -> int:
    """A swing bus holds its own voltage, and only a bus of type 1 or 2 can be held by another."""
    own, other = case.bus[unit.I], case.bus.get(unit.IREG, case.bus[unit.I])
    remote = own[c.BUS_TYPE] != c.REF and other[c.BUS_TYPE] in (c.PQ, c.PV)
    return int((other if remote else own)[c.BUS_I])
