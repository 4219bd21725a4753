"""A list of outages as a CSV file."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from spice_pyomo.errors import InputError
from spice_pyomo.scenarios.files.contents import Contents
from spice_pyomo.scenarios.files.equipment import Equipment
from spice_pyomo.scenarios.outages import Element, element_name
from spice_pyomo.support import folded, listing
from spice_pyomo.support.csv_table import Table, read_table

_KINDS = ("branch", "generator")
_ENDS = ("from_bus", "to_bus")
_FORMS = (("outage", "row"), ("branch",), ("generator",), _ENDS)
# Not 1.000, which may be a thousand.
_WHOLE = re.compile(r"(\d{1,15})(?:[.,]00?)?")

_Cells = Mapping[str, str]


def read_csv_list(file: Path, equipment: Equipment) -> Contents:
    headings = [folded(key) for form in _FORMS for key in form]
    table = read_table(file, "outage list", header=False, headings=headings)
    columns, contents = _columns(table), Contents()
    unused = [name for name in table.names if name not in columns.values()]
    if unused and "outage" not in columns:  # a table of results has many more
        contents.notices.append(f"Its columns {listing(unused)} are not read.")
    by_name: dict[str, list[Element]] = {}
    rows = zip(*map(table.text, columns.values()), strict=True)
    for line, row in zip(table.lines, rows, strict=True):
        # A stray or non-breaking space in a name must not split its group.
        cells = {
            key: " ".join(cell.split()) for key, cell in zip(columns, row, strict=True) if cell
        }
        name = cells.get("name", "")
        if folded(cells.get("outage")) == "none" and cells.keys() - {"name"} == {"outage"}:
            continue  # a sweep's base case
        with contents.at(f"line {line}"):
            if not (lost := [*_by_kind(cells, equipment), *_by_column(cells, equipment)]):
                raise InputError("this names no branch or generator; fill it in or remove it")
            if not name or name not in by_name:
                by_name[name] = contents.begin(name)
            by_name[name] += lost
    return contents


def _columns(table: Table) -> dict[str, str]:
    """The columns that are read, each with its heading in the file."""
    found = {folded(name).replace(" ", "_"): name for name in table.names}
    if "ckt" in found:
        found.setdefault("circuit", found["ckt"])
    keys = [key for form in _FORMS if found.keys() >= set(form) for key in form]
    if not keys:
        raise InputError(
            f"{table.path} has the columns {listing(table.names)}, which name no outages. Head it "
            "name,outage,row; or branch, generator or both; or from_bus,to_bus,circuit. If it is "
            "no CSV file, end its name in .con for PSS/E's format or .m for MATPOWER's."
        )
    keys += ["name", "circuit"] if "from_bus" in keys else ["name"]
    return {key: found[key] for key in keys if key in found}


def _by_kind(cells: _Cells, equipment: Equipment) -> list[Element]:
    """What the columns outage and row name."""
    kind = folded(cells.get("outage", ""))
    if kind in _KINDS:
        return [equipment.in_row(kind, _whole(cells, "row"))]
    if kind == "group":
        return list(_members(cells.get("name", ""), equipment))
    if kind or "row" in cells:
        raise InputError(f"outage is {kind!r:.40}; write branch or generator")
    return []


def _members(name: str, equipment: Equipment) -> Iterator[Element]:
    """A table of results has no row for a group, but its name may spell them out."""
    for part in name.split(" + "):
        found = re.match(r"(branch|generator) (\d{1,15}) ", part)
        element = equipment.in_row(found[1], int(found[2])) if found else None
        if element is None or part != element_name(element, equipment.buses[element]):
            raise InputError(
                f"the name {name!r:.60} does not tell this group's rows in the case; give each "
                "of them a line under that name"
            )
        yield element


def _by_column(cells: _Cells, equipment: Equipment) -> Iterator[Element]:
    """What the columns branch, generator, from_bus, to_bus and circuit name."""
    lost = {kind: equipment.in_row(kind, _whole(cells, kind)) for kind in _KINDS if kind in cells}
    if cells.keys() & {*_ENDS, "circuit"}:
        ends = [_whole(cells, end) for end in _ENDS]
        if "branch" not in lost:
            number = _WHOLE.fullmatch(cells.get("circuit", ""))  # pandas writes 1.0 among gaps
            yield from equipment.named(ends, number[1] if number else cells.get("circuit"))
        elif sorted(ends) != sorted(buses := equipment.buses[lost["branch"]]):
            raise InputError(
                f"{element_name(lost['branch'], buses)} does not join buses {listing(ends)}; "
                "correct the row or the buses"
            )
    yield from lost.values()


def _whole(cells: _Cells, column: str) -> int:
    if not (found := _WHOLE.fullmatch(cell := cells.get(column, ""))):
        raise InputError(f"{column} is {cell!r:.40}; write one whole number, with no separators")
    return int(found[1])
