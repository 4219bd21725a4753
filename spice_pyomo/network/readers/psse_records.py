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
_WIND_MODE = re.compile(r"(?:[^,]*,){26,}\s*[23]\s*,[^,]*")  # the last field but one
_MACHINE_ID = re.compile(r"""\s*\d+(?:\s*,\s*|\s+)('[^']*'|"[^"]*"|[^\s,]*)""")
_LABELS = re.compile(
    r"PSS/E (OWNER|ZONE|INTER-AREA TRANSFER|MULTI-SECTION LINE|SUBSTATION) section"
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
    machines = [lines[i] for i in sections.get("GENERATOR", ())]
    if any(map(_WIND_MODE.fullmatch, machines)):
        notices.append("leaves out the power factors of wind units (WMOD), which hold a voltage")
    data = json.loads(powerio.serialize(module).text)["value"]["data"]
    for unit, line in zip(data["generators"], machines, strict=False):
        found = _MACHINE_ID.match(line)  # which the parser does not hand over
        unit["extras"] = {"id": found and found[1].strip("'\" ")}
    return data, [listing(notices, 8, "; ")] * bool(notices)


def _name_sections(lines: list[str]) -> dict[str, list[int]]:
    """The lines of each closed section. The format tells sections by their order, but powerio by
    the comment before each, and it drops one that has none. So such comments are filled in."""
    rows = [i for i, line in enumerate(lines) if not line.startswith("@!")]
    body = [i for i in rows[3:] if lines[i].strip()]
    if not body:
        return {}
    names = _SECTIONS.split(", ")
    if not re.match(r"[^,]*,[^,]*,\s*3[45]", lines[rows[0]]):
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
