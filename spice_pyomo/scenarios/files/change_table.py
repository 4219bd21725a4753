"""MATPOWER's change tables, as far as they take equipment out of service."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.mat_file import read_mat
from spice_pyomo.network.readers.matlab import run_file
from spice_pyomo.scenarios.files.contents import Contents
from spice_pyomo.scenarios.files.equipment import Equipment
from spice_pyomo.scenarios.outages import Element
from spice_pyomo.support import Array
from spice_pyomo.support.text import read_text

_COLUMNS = ("label", "probability", "table", "row", "column", "type", "value")
# By the codes CT_TBUS, CT_TGEN and CT_TBRCH, and the column that holds the status.
_KINDS: dict[tuple[float, float], str] = {
    (1, c.BUS_TYPE + 1): "bus",
    (2, c.GEN_STATUS + 1): "generator",
    (3, c.BR_STATUS + 1): "branch",
}
_REPLACE, _SCALE, _ADD = 1, 2, 3


def read_change_table(file: Path, equipment: Equipment) -> Contents:
    if file.suffix.lower() == ".mat":
        text, variables = "", read_mat(file, "outage list", "chgtab")
    else:
        text = read_text(file, "outage list")
        variables = run_file(text, str(file))
    table, contents = _table(variables, file), Contents()
    by_label: dict[float, list[Element]] = {}
    for place, (label, _, *change) in zip(_places(text, table), table.tolist(), strict=True):
        with contents.at(place):
            if not np.isfinite(label):
                raise InputError(f"the label is {label}; give each outage a number")
            if label not in by_label:
                by_label[label] = contents.begin(f"contingency {label:.15g}")
            by_label[label] += _lost(change, equipment)
    return contents


def _table(variables: Mapping[str, Any], file: Path) -> Array:
    """The variable chgtab, or else the only matrix of its width."""
    candidates = [variables["chgtab"]] if "chgtab" in variables else variables.values()
    tables = [
        value
        for value in candidates
        if isinstance(value, np.ndarray) and np.isrealobj(value)
        if value.shape[1:] == (len(_COLUMNS),)
    ]
    if len(tables) != 1:
        raise InputError(
            f"{file} holds no change table. It must define chgtab, a matrix with the columns "
            f"{', '.join(_COLUMNS)}."
        )
    return tables[0].astype(float)


def _places(text: str, table: Array) -> list[str]:
    """Each row's line if the file spells out every row, and else its place in the table."""
    written = [
        (number, cells[0])
        for number, line in enumerate(text.split("\n"), 1)
        for row in re.split(r"[;\[\]]", re.sub("[%#].*", "", line))
        if len(cells := row.replace(",", " ").split()) == len(_COLUMNS) and cells[0].isdecimal()
    ]
    if [float(label) for _, label in written] == table[:, 0].tolist():
        return [f"line {number}" for number, _ in written]
    return [f"row {i} of the table (label {label:.15g})" for i, label in enumerate(table[:, 0], 1)]


def _lost(change: Sequence[float], equipment: Equipment) -> list[Element]:
    table, row, column, how, value = change
    kind, bus = _KINDS.get((table, column)), equipment.network.bus
    # What becomes of the status 1 of an element in service.
    status = value if how in (_REPLACE, _SCALE) else 1 + value if how == _ADD else np.nan
    if kind == "bus" and (how, value) == (_REPLACE, c.NONE):
        if not (row.is_integer() and 1 <= row <= len(bus)):
            raise InputError(f"the bus table has no row {row:.15g}; use its rows, 1 to {len(bus)}")
        return equipment.at_bus(int(bus[int(row) - 1, c.BUS_I]))
    if (kind == "branch" and status == 0) or (kind == "generator" and status <= 0):
        return [equipment.in_row(kind, row)]
    raise InputError(
        f"this change to column {column:g} of table {table:g} is no outage of one element; remove "
        "it, or set one row's BR_STATUS or GEN_STATUS to 0, or its BUS_TYPE to 4"
    )
