"""Find a case's branches and generators as a file names them, in service or not."""

from collections import defaultdict
from collections.abc import Sequence

from spice_pyomo.errors import InputError
from spice_pyomo.network import Network
from spice_pyomo.network import columns as c
from spice_pyomo.scenarios.outages import Element
from spice_pyomo.support import listing

_Key = tuple[int, ...]  # in ascending order: a unit's bus, a branch's two, a transformer's three


class Equipment:
    """An identifier is a RAW file's own, and in any other case counts the parallel rows from 1."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.buses: dict[Element, tuple[int, ...]] = {}
        for kind, table in (
            ("branch", network.branch[:, [c.F_BUS, c.T_BUS]]),
            ("generator", network.gen[:, [c.GEN_BUS]]),
        ):
            rows = enumerate(table.astype(int).tolist(), 1)
            self.buses |= {(kind, row): tuple(buses) for row, buses in rows}
        # Only the RAW reader's indices are text: the buses, and then the identifier.
        raw = {e[:2]: (e[2], e[3]) for e in network.source_elements if isinstance(e[3], str)}
        self.has_identifiers = bool(raw)
        self._at_bus: dict[int, list[Element]] = {int(n): [] for n in network.bus[:, c.BUS_I]}
        self._parallel: defaultdict[_Key, list[tuple[str, Element]]] = defaultdict(list)
        for element, buses in self.buses.items():
            for bus in buses:
                self._at_bus[bus].append(element)
            label = ""
            if element in raw:
                source, index = raw[element]
                *numbers, label = index.split("-", len(buses) + source.startswith("winding"))
                buses = tuple(map(int, numbers)) if source.startswith("winding") else buses
            parallel = self._parallel[tuple(sorted(buses))]
            parallel.append((label.upper() or str(len(parallel) + 1), element))

    def in_row(self, kind: str, row: float) -> Element:
        if not float(row).is_integer() or (kind, int(row)) not in self.buses:
            size = len(self.network.branch if kind == "branch" else self.network.gen)
            raise InputError(f"the case has no {kind} {row:.15g}; use its rows, 1 to {size}")
        return kind, int(row)

    def at_bus(self, bus: int) -> list[Element]:
        if bus not in self._at_bus:
            raise InputError(f"the case has no bus {bus}; use the numbers in its bus table")
        return self._at_bus[bus]

    def named(self, buses: Sequence[int], identifier: str | None) -> list[Element]:
        """The unit at one bus, the branch between two, or the three windings between three.
        Without an `identifier` there must be no choice."""
        for bus in buses:
            self.at_bus(bus)
        noun = ("machine", "circuit", "three-winding transformer")[len(buses) - 1]
        where = f"at bus {buses[0]}" if len(buses) == 1 else f"between buses {listing(buses)}"
        parallel = self._parallel.get(tuple(sorted(buses)))
        if not parallel and len(buses) == 3 and not self.has_identifiers:
            raise InputError(
                f"only a case read from a RAW file knows a {noun}; read that, or name each "
                "winding's branch to the star point"
            )
        if not parallel:
            raise InputError(f"the case has no {noun} {where}; check the bus numbers")
        labels = listing(dict.fromkeys(label for label, _ in parallel))
        found = [e for label, e in parallel if identifier is None or label == identifier.upper()]
        if not found:
            counted = "" if self.has_identifiers else ", which count the case's rows there"
            raise InputError(
                f"the case has no {noun} {identifier!r:.20} {where}; choose from {labels}{counted}"
            )
        if len(found) > (3 if len(buses) == 3 else 1):
            remedy = "give each its own identifier in the RAW file"
            if len({label for label, element in parallel if element in found}) > 1:
                remedy = f"add the circuit, one of {labels}"
            raise InputError(f"this fits more than one {noun} {where}; {remedy}")
        return found
