"""The records of a PSS/E RAW file, as powerio parses them."""

import io
import json
import re
from pathlib import Path
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import optional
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
_END = re.compile(r"\s*0\s*(/.*)?")
_LABELS = re.compile(
    r"PSS/E (OWNER|ZONE|INTER-AREA TRANSFER|MULTI-SECTION LINE|SUBSTATION) section"
)


def parse(file: Path) -> tuple[Record, list[str]]:
    """The records by kind, and a notice of what the parser leaves out."""
    powerio, text = optional("powerio", "Reading a PSS/E file"), read_text(file, "case file")
    text, closed = _with_section_names(text)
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
    return data, [listing(notices, 8, "; ")] * bool(notices)


def _with_section_names(text: str) -> tuple[str, int]:
    """The text, and its number of sections. The format tells sections by their order, but powerio
    by the comment before each, and it drops one that has none. So such comments are filled in."""
    lines = text.splitlines()
    rows = [i for i, line in enumerate(lines) if not line.startswith("@!")]
    body = [i for i in rows[3:] if lines[i].strip()]
    ends = [i for i in body if _END.fullmatch(lines[i])]
    if not ends:
        return text, 0
    names = _SECTIONS.split(", ")
    if not re.match(r"[^,]*,[^,]*,\s*3[45]", lines[rows[0]]):
        names.remove("SYSTEM SWITCHING DEVICE")
    if re.match(r"\s*[1-9]", lines[body[0]]):
        names.remove("SYSTEM-WIDE")
    for i, ended, begun in zip(ends, names, names[1:], strict=False):
        if "BEGIN" not in lines[i].upper():
            lines[i] = f"0 / END OF {ended} DATA, BEGIN {begun} DATA"
    return "\n".join(lines) + "\n", len(ends)
