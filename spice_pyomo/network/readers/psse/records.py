"""The records of a RAW file. Sections go by their order: their comments mean nothing."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace as Record

from spice_pyomo.errors import InputError
from spice_pyomo.network.readers.psse.fields import named, number, split, unquoted
from spice_pyomo.network.readers.psse.layouts import BUSES, REVISIONS, sections
from spice_pyomo.support.text import read_text

_OPTIONAL = ("gne_device", "induction_machine", "substation")  # a file may end before these
_CHANGE_CASE = "is a change case (IC = 1), which holds only what differs from another case"


@dataclass
class Raw:
    """Records by section. A record has its fields under the names in `layouts`, and its `line`."""

    file: Path
    header: Record = field(default_factory=lambda: Record(IC=0))
    records: defaultdict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    notices: list[str] = field(default_factory=list)

    def refuse(self, line: int, cause: str) -> InputError:
        remedy = "Correct that, or export the case again, in revision 32 to 35"
        if self.header.IC:
            remedy = f"It {_CHANGE_CASE}: export the whole case"
        return InputError(
            f"Cannot read {self.file} as a PSS/E RAW file: at line {line}, {cause}. {remedy}."
        )


def read_records(file: Path) -> Raw:
    raw = Raw(file)
    reader = _Reader(raw, read_text(file, "case file"))
    try:
        reader.read_header()
        reader.read_sections()
    except ValueError as error:
        raise raw.refuse(reader.line, f"in the {reader.section} data, {error}") from None
    return raw


class _Reader:
    """Takes lines from the front of a file. Its methods raise `ValueError`."""

    def __init__(self, raw: Raw, text: str) -> None:
        lines = enumerate(map(str.strip, text.split("\n")), 1)
        self._lines = deque(line for line in lines if not line[1].startswith("@!"))
        self._raw, self._revision, self._buses = raw, REVISIONS[-1], {0}
        self.line, self.section = 1, "header"

    def _peek(self) -> list[str]:
        """The next fields, past any empty lines. There are none at the end of the file."""
        while self._lines:
            if fields := split(self._lines[0][1]):
                return fields
            self._lines.popleft()
        return []

    def _take(self) -> list[str]:
        """The next line's fields. Within a record, an empty line stands for its defaults."""
        while self._lines:
            self.line, text = self._lines.popleft()
            if not text.startswith("/"):
                return split(text)
        raise ValueError("the file ends with no closing Q")

    def _read(self, kind: str, fields: list[str] | None = None) -> Record:
        fields = self._take() if fields is None else fields
        if kind == "winding" and fields == ["0"]:
            raise ValueError("the section ends before a transformer's last winding")
        record = named(kind, fields, self._revision)
        record.line = self.line
        if kind == "bus":
            if record.I in self._buses:
                raise ValueError(f"bus {record.I} is given twice")
            self._buses.add(record.I)
        for name in BUSES:
            bus = getattr(record, name, None)
            unset = bus == 0 and name != "K" and (kind, name) != ("facts_device", "J")
            if bus is not None and (unset or bus not in self._buses):
                raise ValueError(f"{name} is {bus}, and must be a bus of the file")
        return record

    def _until_zero(self) -> Iterator[list[str]]:
        """The first line of each record, up to a 0. A Q ends this list and every later one."""
        while (fields := self._peek()) not in (["Q"], ["q"]):
            self._take()
            if fields[0] == "0":
                return
            yield fields

    def read_header(self) -> None:
        raw, first = self._raw, self._lines[0][1] if self._peek() else ""
        raw.header = self._read("header")
        for _ in range(min(2, len(self._lines))):  # the titles, which may hold anything
            self._lines.popleft()
        if re.match(r"0$|[A-Za-z]", "".join(self._peek()[:1])):
            list(self._until_zero())  # the system-wide data: options of PSS/E's solvers
        if raw.header.REV:
            self._revision = raw.header.REV
        elif told := re.search(r"(?i)PSS\S{0,4}E[- ]*(\d\d)\b", first):
            self._revision = int(told[1])
        else:
            # A bus's fifth field is a conductance up to revision 30, and then an area's number.
            self._revision = 30 if "." in "".join(self._peek()[4:5]) else 33
            raw.notices.append(f"names no revision, and is read as revision {self._revision}")
        if self._revision not in REVISIONS:
            known = f"{REVISIONS[0]} to {REVISIONS[-1]}"
            raise ValueError(f"the revision is {self._revision}, and only {known} are read")
        if not 0 < raw.header.SBASE < math.inf:
            raise ValueError("SBASE must be positive")
        if raw.header.IC:
            raw.notices.append(f"{_CHANGE_CASE}, but is read as a whole grid")

    def read_sections(self) -> None:
        for kind in sections(self._revision):
            self.section = kind.replace("_", " ")
            if kind in _OPTIONAL and not self._peek():
                return
            self._raw.records[kind] = [self._record(kind, first) for first in self._until_zero()]
        while self._peek():
            if any(self._until_zero()):
                raise ValueError(f"a record follows the last section of revision {self._revision}")
            if self._peek() in (["Q"], ["q"]):
                return

    def _record(self, kind: str, first: list[str]) -> Record:
        """A record, with any further lines that belong to it."""
        if kind == "correction_table":
            return self._correction_table(first)
        record = self._read(kind, first)
        match kind:
            case "transformer":
                record.z = self._read("impedances" if record.K else "impedance")
                record.windings = [self._read("winding") for _ in range(3 if record.K else 2)]
            case "dc_line" | "vsc_line":
                part = "converter" if kind == "dc_line" else "vsc_converter"
                record.ends = [self._read(part), self._read(part)]
            case "multi_terminal_line":
                record.ends = [self._read("terminal_converter") for _ in range(record.NCONV)]
                self._skip(record.NDCBS + record.NDCLN)
            case "gne_device":
                sizes = named("gne_sizes", first[3 + record.NTERM :], self._revision)
                record.STATUS = self._read("gne_status").STATUS
                self._skip(sum(math.ceil(n / 10) for n in vars(sizes).values()))  # ten to a line
            case "substation":
                record.nodes = [self._read("node", line) for line in self._until_zero()]
                record.switches = [self._read("node_switch", line) for line in self._until_zero()]
                record.terminals = [self._terminal(line) for line in self._until_zero()]
        return record

    def _skip(self, lines: int) -> None:
        for _ in range(lines):
            self._take()

    def _terminal(self, fields: list[str]) -> Record:
        """After its kind come a branch's other buses, and the equipment's identifier."""
        record = self._read("terminal", fields)
        others = {"B": 1, "2": 1, "3": 2}.get(record.KIND, 0)
        record.buses = [record.I, *(number("J", bus) for bus in fields[3 : 3 + others])]
        record.ID = unquoted(fields[-1]) if len(fields) > 3 + others else "1"
        return record

    def _correction_table(self, first: list[str]) -> Record:
        """Points of a setting and a factor, up to a factor of 0. From revision 34 the factors are
        complex, and each full line of six points is followed by another."""
        width, fields = 3 if self._revision > 33 else 2, first[1:]
        while width == 3 and len(fields) % 18 == 0 and len(self._peek()) % 3 == 0:
            fields += self._take()
        values = [number("a point", field or "0") for field in fields] + [0.0] * width * 2
        points = []
        for at in range(0, len(values), width):
            if not (factor := complex(*values[at + 1 : at + width])):
                break
            points.append((values[at], factor))
        points.sort(key=lambda point: point[0])
        return Record(NUMBER=number("NUMBER", first[0]), points=points)
