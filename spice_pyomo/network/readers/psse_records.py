"""The records of a PSS/E RAW file, as powerio parses them."""

import io
import json
import re
from pathlib import Path
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network.readers.converted import optional
from spice_pyomo.support import count, listing
from spice_pyomo.support.text import read_text

Record = dict[str, Any]
_SECTIONS = (
    "SYSTEM-WIDE, BUS, LOAD, FIXED SHUNT, GENERATOR, BRANCH, SYSTEM SWITCHING DEVICE, TRANSFORMER, "
    "AREA, TWO-TERMINAL DC, VSC DC LINE, IMPEDANCE CORRECTION, MULTI-TERMINAL DC, "
    "MULTI-SECTION LINE, ZONE, INTER-AREA TRANSFER, OWNER, FACTS DEVICE, SWITCHED SHUNT, GNE, "
    "INDUCTION MACHINE, SUBSTATION"
)
_WHOLE = 16  # the sections that a whole file closes, unless it ends early with Q
_END = re.compile(r"\s*0\s*,?\s*(/.*)?")
_FIELD = re.compile(r"""('[^']*'|"[^"]*"|[^\s,/]*)\s*(?:,\s*|/.*)?""")
# What the parser remarks on but no power flow needs.
_LABELS = re.compile(
    r"PSS/E ((OWNER|ZONE|INTER-AREA TRANSFER|MULTI-SECTION LINE|SUBSTATION) section|system wide"
    r"|load at .*/flag fields)"
)


def parse(file: Path) -> tuple[Record, list[str]]:
    """The records by kind, and a notice of what the parser leaves out."""
    powerio, text = optional("powerio", "Reading a PSS/E file"), read_text(file, "case file")
    lines = text.splitlines()
    sections = _name_sections(lines)
    for i in sections.get("BRANCH", ()):  # a negative bus number only marks the metered end
        lines[i] = re.sub(r"^(\s*\d+[\s,]+)-", r"\1", lines[i])
    text, closed = "\n".join(lines) + "\n", len(sections)
    try:
        module = powerio.parse(io.StringIO(text), format="psse")
    except powerio.PowerIOError as error:
        cause = str(error).rpartition("read error: ")[2]
        raise InputError(
            f"Cannot read {file} as a PSS/E RAW file: {cause:.300}. Export it again, in revision "
            "32 to 35."
        ) from None
    if closed < _WHOLE and not re.search(r"(?mi)^[ \t]*Q[ \t]*(?:/|$)", text):
        raise InputError(
            f"{file} ends after {count(closed, 'section')}, with no closing Q. Copy it again."
        )
    told = (d.message.partition(": preserved only")[0] for d in module.diagnostics)
    notices = [text for text in dict.fromkeys(told) if not _LABELS.match(text)]
    data = json.loads(powerio.serialize(module).text)["value"]["data"]
    wind_mode = 28 if _revision(lines) == 35 else 26
    for unit, row in zip(data["generators"], sections.get("GENERATOR", ()), strict=False):
        fields = _FIELD.findall(lines[row].strip()) + [""] * wind_mode
        # The parser hands over neither of these.
        unit["extras"] = {"id": fields[1].strip("'\" "), "wind_mode": fields[wind_mode]}
    return data, [listing(notices, 8, "; ")] * bool(notices)


def _uncommented(lines: list[str]) -> list[int]:
    return [i for i, line in enumerate(lines) if not line.lstrip().startswith("@!")]


def _revision(lines: list[str]) -> int:
    """The header's third field, or 0 if that is no number."""
    given = [*_FIELD.findall(lines[_uncommented(lines)[0]].strip()), "", ""][2]
    return int(given[:2]) if given[:2].isdecimal() else 0


def _name_sections(lines: list[str]) -> dict[str, list[int]]:
    """The lines of each closed section. The format tells sections by their order, but powerio by
    the comment before each, and it drops one that has none. So such comments are filled in."""
    body = [i for i in _uncommented(lines)[3:] if lines[i].strip()]
    if not body:
        return {}
    names = _SECTIONS.split(", ")
    if _revision(lines) < 34:
        names = [name for name in names if name not in ("SYSTEM SWITCHING DEVICE", "SUBSTATION")]
    if re.match(r"\s*[1-9]", lines[body[0]]):
        names.remove("SYSTEM-WIDE")
    ends = [at for at, i in enumerate(body) if _END.fullmatch(lines[i])]
    sections, first = {}, 0
    for number, (name, end) in enumerate(zip(names, ends, strict=False), 1):
        sections[name], first = body[first:end], end + 1
        if number == len(ends) or number == len(names):
            lines[body[end]] = f"0 / END OF {name} DATA"
        elif not re.search(r"(?i)BEGIN .* DATA", lines[body[end]]):
            lines[body[end]] = f"0 / END OF {name} DATA, BEGIN {names[number]} DATA"
    return sections
