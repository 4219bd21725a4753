"""A table of bus and area."""

from collections.abc import Sequence
from pathlib import Path

from spice_pyomo.errors import InputError
from spice_pyomo.support import folded, listing
from spice_pyomo.support.csv_table import read_table
from spice_pyomo.support.times import time_columns

_BUS = ("bus", "bus i", "bus id", "bus number", "bus no", "node")
_AREA = ("area", "bus area", "zone", "region", "label")


def read_area_file(path: Path) -> list[tuple[float, str]]:
    """Each row's bus and label, spelt as where it first appears. An empty one means no area."""
    table = read_table(path, "file of areas", header=False)
    times = time_columns(table.cells) if len(table.names) > 2 else []
    names = [name for name in table.names if name not in times]
    bus, area = bus_and_area(names, table.path)
    pairs = list(zip(table.numbers(bus).tolist(), table.text(area), strict=True))
    if table.has_header and bus.isdecimal():  # "4,North" was taken for a header.
        pairs.insert(0, (float(bus), area))
    spelling = {folded(label): label for _, label in reversed(pairs)}
    return [(number, spelling[folded(label)]) for number, label in pairs]


def bus_and_area(headings: Sequence[str], where: str) -> tuple[str, str]:
    """The headings of the two columns. Only where neither says what it is, the bus comes first."""
    names = {folded(heading): heading for heading in headings}
    bus, area = (next((names[n] for n in known if n in names), None) for known in (_BUS, _AREA))
    others = [heading for heading in headings if heading not in (bus, area)]
    if len(headings) != 2 and None in (bus, area):
        raise InputError(
            f"{where} has the columns {listing(map(repr, headings))}. "
            "It needs one headed 'bus' and one headed 'area'."
        )

    def leaning(heading: str) -> int:  # as of "Area Num" and "Bus Num"
        words = folded(heading)
        return 2 * any(word in words for word in _AREA) - any(word in words for word in _BUS)

    others.sort(key=leaning)
    return others.pop(0) if bus is None else bus, others.pop(0) if area is None else area
