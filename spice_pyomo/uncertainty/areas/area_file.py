"""A CSV file of bus and area."""

from pathlib import Path

from spice_pyomo.errors import InputError
from spice_pyomo.support import folded, listing
from spice_pyomo.support.csv_table import Table, read_table

_BUS = ("bus", "bus i", "bus id", "bus number", "bus no", "node")
_AREA = ("area", "bus area", "zone", "region", "label")


def read_area_file(path: Path) -> list[tuple[float, str]]:
    """Each row's bus and label, spelt as where it first appears. An empty one means no area."""
    table = read_table(path, "file of areas", header=False)
    bus, area = _columns(table)
    pairs = list(zip(table.numbers(bus).tolist(), table.text(area), strict=True))
    if table.has_header and table.names[bus].isdecimal():  # "4,North" was taken for a header.
        pairs.insert(0, (float(table.names[bus]), table.names[area]))
    spelling = {folded(label): label for _, label in reversed(pairs)}
    return [(number, spelling[folded(label)]) for number, label in pairs]


def _columns(table: Table) -> tuple[int, int]:
    names = {folded(n): i for i, n in enumerate(table.names) if n != table.timestamp}
    bus, area = (next((names[n] for n in known if n in names), None) for known in (_BUS, _AREA))
    others = [i for i in names.values() if i not in (bus, area)]
    if len(names) != 2 and None in (bus, area):
        raise InputError(
            f"{table.path} has the columns {listing(map(repr, table.names))}. "
            "It needs one headed 'bus' and one headed 'area'."
        )
    return others.pop(0) if bus is None else bus, others.pop(0) if area is None else area
