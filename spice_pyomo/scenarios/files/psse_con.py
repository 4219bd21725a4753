"""PSS/E's contingency description files, as far as they take equipment out of service."""

import re
from pathlib import Path

from spice_pyomo.errors import InputError
from spice_pyomo.network.readers.psse.fields import split, unquoted
from spice_pyomo.scenarios.files.contents import Contents
from spice_pyomo.scenarios.files.equipment import Equipment
from spice_pyomo.scenarios.outages import Element
from spice_pyomo.support.text import read_text

_VERB = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_AT = r"(?:BUS )?(\d{1,15})"
_CIRCUIT = r"(?: (?:CIRCUIT|CKT) (\S+))?"
_BRANCH = re.compile(rf"{_VERB} (?:BRANCH|LINE) FROM {_AT} TO {_AT}(?: TO {_AT})?{_CIRCUIT}")
_WINDING = re.compile(rf"{_VERB} THREEWINDING AT {_AT} TO {_AT} TO {_AT}{_CIRCUIT}")
_MACHINE = re.compile(rf"{_VERB} (?:MACHINE|UNIT) (\S+) (?:FROM|AT) {_AT}")
_BUS = re.compile(rf"{_VERB} BUS (\d{{1,15}})")
_AUTOMATIC = ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL")


def read_con(file: Path, equipment: Equipment) -> Contents:
    contents = Contents()
    lost: list[Element] | None = None  # of the contingency that is open
    opened = ended = 0  # the lines of its CONTINGENCY, and of the file's own END
    for number, line in enumerate(read_text(file, "outage list").split("\n"), 1):
        if not (fields := split(line)) or (keyword := fields[0].upper()) in ("COM", "BUSNUMBERS"):
            continue
        if ended and keyword != "END":
            contents.faults.append(
                f"line {number}: this follows the END of the file in line {ended}, where PSS/E "
                "stops; remove that END, or what follows it"
            )
            ended = 0
        if opened and keyword == "CONTINGENCY":
            contents.faults.append(_unended(opened))
        with contents.at(f"line {number}"):
            if keyword == "CONTINGENCY":
                lost, opened = [], number  # open even if its name is at fault
                lost = contents.begin(_words(fields[1:]))
            elif keyword == "END" and len(fields) == 1:
                ended = number if lost is None else 0
                lost, opened = None, 0
            elif keyword in _AUTOMATIC:
                raise InputError(
                    f"{keyword} needs a subsystem file, which is not read; remove the line, and "
                    "pass branches='all' or generators='all', or the rows"
                )
            elif lost is None:
                lost = []  # so that this block's END is not taken for the file's
                raise InputError(
                    f"{line.strip()!r:.80} is in no contingency; put it between CONTINGENCY and "
                    "END, or make it a comment with COM"
                )
            else:
                lost += _lost(_words(fields).upper(), equipment)
    if opened:
        contents.faults.append(_unended(opened))
    return contents


def _unended(line: int) -> str:
    return f"line {line}: this contingency has no END; add one after its last statement"


def _words(fields: list[str]) -> str:
    try:
        return " ".join(map(unquoted, fields))
    except ValueError as error:
        raise InputError(f"{error}; close it") from None


def _lost(statement: str, equipment: Equipment) -> list[Element]:
    if found := _BUS.fullmatch(statement):
        return equipment.at_bus(int(found[1]))
    if found := _MACHINE.fullmatch(statement):
        return equipment.named([int(found[2])], found[1])
    if found := _BRANCH.fullmatch(statement) or _WINDING.fullmatch(statement):
        buses = [int(bus) for bus in found.groups()[:3] if bus]
        # PSS/E's default is the circuit called 1, which need not be a MATPOWER case's first row.
        lost = equipment.named(buses, found[4] or ("1" if equipment.has_identifiers else None))
        if found.re is _WINDING:  # only the winding at the first bus
            return [winding for winding in lost if buses[0] in equipment.buses[winding]]
        return lost
    raise InputError(
        f"{statement!r:.80} is no outage that can be followed; remove it, or write OPEN BRANCH "
        "FROM BUS i TO BUS j CKT id, REMOVE UNIT id FROM BUS i or DISCONNECT BUS i, by bus number"
    )
