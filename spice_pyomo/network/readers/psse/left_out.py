"""Notices of what a RAW file has in service and a `Network` cannot hold."""

from collections import defaultdict
from types import SimpleNamespace as Record

from spice_pyomo.network.readers.psse.case import Case

_BRANCHES = ("B", "2", "3")  # a terminal's letters for lines and transformers


def note_devices(case: Case) -> None:
    records = case.records
    for line in (line for line in records["multi_terminal_line"] if line.MDC):
        for i, end in enumerate(end for end in line.ends if case.connected(end.I)):
            mw = 0 if i else _scheduled_mw(line)
            case.note("leaves out the multi-terminal DC lines at {}: {} MW", end.I, mw)
    for device in records["facts_device"]:
        if device.MODE and device.J and case.connected(device.I, device.J):
            text = "leaves out the series FACTS devices from {}, and so their paths: {} MW, {} MVAr"
            case.note(text, device.I, abs(device.PDES), abs(device.QDES))
        if device.MODE and device.SHMX and case.connected(device.I):
            text = "leaves out the shunt FACTS devices at {}: up to {} MVAr"
            case.note(text, device.I, device.SHMX)
    for device in records["gne_device"]:
        if device.STATUS and case.connected(device.I):
            case.note("leaves out the GNE devices at {}, whose MW only their models know", device.I)
    for machine in records["induction_machine"]:
        if machine.STATUS and case.connected(machine.I):
            case.register("I", [machine.I], machine.ID, machine.PSET)
            text = "leaves out the induction machines at {}: {} MW, and their reactive demand"
            case.note(text, machine.I, abs(machine.PSET))
    for area in records["area"]:
        if area.PDES and area.ISW in case.bus and case.connected(area.ISW):
            text = "does not let the area slacks at {} hold their scheduled interchanges of {} MW"
            case.note(text, area.ISW, abs(area.PDES))


def _scheduled_mw(line: Record) -> float:
    """SETVL is in kV at the converters that hold the voltage. Elsewhere it is in MW, or under MDC 2
    in amperes, and negative at an inverter."""
    holding = (line.VCONV, line.VCONVN)
    kv = max((abs(end.SETVL) for end in line.ends if end.I in holding), default=0)
    orders = [end.SETVL for end in line.ends if end.I not in holding]
    larger_side = (sum(map(abs, orders)) + abs(sum(orders))) / 2
    return larger_side * (1 if line.MDC == 1 else kv / 1000)


def note_split_buses(case: Case) -> None:
    """An open switch matters where it parts equipment in service from the rest of its bus."""
    from scipy.cluster.hierarchy import DisjointSet  # which would slow every command's start

    for station in case.records["substation"]:
        nodes = DisjointSet(node.NI for node in station.nodes if node.STATUS)
        for switch in station.switches:
            if switch.STAT and switch.NI in nodes and switch.NJ in nodes:
                nodes.merge(switch.NI, switch.NJ)
        part_of, buses = {node: nodes[node] for node in nodes}, defaultdict(list)
        for end in station.terminals:
            end.mw = case.running.get((end.KIND, frozenset(end.buses), end.ID))
            end.part = part_of.get(end.NI)  # None if its node is off
            # DC lines and FACTS devices are not registered, and count as in service.
            if case.connected(end.I) and (end.mw is not None or end.KIND in "DVNA"):
                buses[end.I].append(end)
        for bus, ends in buses.items():
            parts = [end.part for end in ends if end.part is not None]
            fed = [end.part for end in ends if end.part is not None and end.KIND in _BRANCHES]
            main = max(parts, key=fed.count, default=-1)
            if apart := [end for end in ends if end.part != main]:
                case.note(
                    "keeps {} whole, though open switches or nodes in the substation data part {} "
                    "MW of load, {} MW of generation and {} of its branches from it",
                    bus,
                    sum(end.mw for end in apart if end.KIND == "L"),
                    sum(end.mw for end in apart if end.KIND == "M"),
                    sum(end.KIND in _BRANCHES for end in apart),
                )
