"""MATPOWER's tables while they are filled from a RAW file's records, and the notices."""

from collections import defaultdict
from collections.abc import Sequence
from types import SimpleNamespace as Record
from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.psse.records import Raw
from spice_pyomo.support import Array, name_buses


class Case:
    """Lists of rows. A bus, generator or branch also has a row of `elements`."""

    def __init__(self, raw: Raw) -> None:
        self.raw, self.records, self.base_mva = raw, raw.records, raw.header.SBASE
        self.bus: dict[int, list[float]] = {}
        self.gen: list[list[float]] = []
        self.branch: list[list[float]] = []
        self.tables: defaultdict[str, list[list[float]]] = defaultdict(list)  # the further ones
        self.elements: list[tuple[str, int, str, int | str, str]] = []
        # What is in service and its MW, by the letter that substation data gives its kind.
        self.running: dict[tuple[str, frozenset[int], str], float] = {}
        self._noted: defaultdict[str, list[tuple[float, ...]]] = defaultdict(list)
        for bus in self.records["bus"]:
            self.add_bus(bus, "bus", bus.I)
        self.solved = len({bus.VA for bus in self.records["bus"] if bus.IDE != c.NONE}) > 1

    def add_bus(self, bus: Record, table: str, index: int | str) -> None:
        facts = bus.AREA, bus.VM, bus.VA, bus.BASKV, bus.ZONE, bus.NVHI, bus.NVLO
        self.bus[bus.I] = [bus.I, bus.IDE, 0, 0, bus.GL, bus.BL, *facts]
        self.elements.append(("bus", bus.I, table, index, bus.NAME))

    def inject(self, bus: int, demand: complex, admittance: complex) -> None:
        """MW + j MVAr consumed, and G + j B in the same units at 1 p.u."""
        for column, part in enumerate((demand.real, demand.imag, admittance.real, admittance.imag)):
            self.bus[bus][c.PD + column] += part

    def connected(self, *buses: int) -> bool:
        return all(self.bus[bus][c.BUS_TYPE] != c.NONE for bus in buses)

    def register(self, kind: str, buses: Sequence[int], name: str, mw: float = 0.0) -> None:
        """Count a piece of equipment as in service."""
        if (key := (kind, frozenset(buses), name)) in self.running:
            self.note(
                "keeps all the records at {} that share an identifier, though the format allows "
                "only one; the repeats hold {} MW of load and generation",
                buses[0],
                abs(mw),
            )
        self.running[key] = self.running.get(key, 0.0) + mw

    def note(self, text: str, bus: int, *amounts: float) -> None:
        """`text` has a place for all its buses, and then one for the sum of each amount."""
        self._noted[text].append((bus, *amounts))

    def notices(self) -> list[str]:
        notices = list(self.raw.notices)
        for text, rows in self._noted.items():
            buses, *amounts = np.transpose(rows)
            sums = (f"{float(f'{amount.sum():.4g}') + 0:,.10g}" for amount in amounts)
            notices.append(text.format(name_buses(np.unique(buses)), *sums))
        return notices

    def network(self, name: str) -> Network:
        tables: dict[str, Any] = {key: np.array(rows) for key, rows in self.tables.items()}
        return Network(
            name,
            self.base_mva,
            np.array(list(self.bus.values())),
            np.array(self.gen),
            np.array(self.branch),
            bus_names=tuple(name for kind, *_, name in self.elements if kind == "bus"),
            source_elements=tuple(self.elements),
            emergency_voltage=self._emergency_voltage(),
            **tables,
        )

    def _emergency_voltage(self) -> Array:
        """A limit that is omitted, or repeats the normal one, says nothing about emergencies."""
        rows = []
        for bus in self.records["bus"]:
            sides = (bus.EVHI, bus.NVHI), (bus.EVLO, bus.NVLO)
            limits = [own if 0 < own != normal else np.nan for own, normal in sides]
            if not np.isnan(limits).all():
                rows.append([bus.I, *limits])
        return np.array(rows)
