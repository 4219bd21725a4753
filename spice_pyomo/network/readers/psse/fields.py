"""One line of a RAW file: its fields, and their values."""

import math
import re
from types import SimpleNamespace as Record
from typing import Any

from spice_pyomo.network.readers.psse import layouts
from spice_pyomo.support import listing


def _quoted(q: str) -> str:
    """PSS/E does not escape a quote within a name. Such a quote has no separator after it, as in
    'L'Isle', or has a word and then the real closing quote, as in 'Kings' Lynn'."""
    inner = rf"(?<!,)(?<!, ){q}(?=[^\s,/]|\s+[^\W\d][^{q},/]*{q}\s*(?:[,/]|$))"
    return rf"{q}(?:[^{q}]|{inner})*+{q}(?=[\s,/]|$)"


_FIELD = re.compile(rf"""(?!$)({_quoted("'")}|{_quoted('"')}|[^\s,/]*)\s*(?:,\s*|/.*)?""")


def split(line: str) -> list[str]:
    """Commas or blanks separate fields, and a slash begins a comment. Texts keep their quotes."""
    fields = _FIELD.findall(line.strip())
    while fields and not fields[-1]:
        fields.pop()
    return fields


def unquoted(field: str) -> str:
    if not field.startswith(("'", '"')):
        return field
    if len(field) == 1 or field[-1] != field[0]:
        raise ValueError(f"the quote before {field[1:21]!r} is not closed")
    return field[1:-1].replace(field[0] * 2, field[0]).strip()


def number(name: str, field: str) -> Any:
    try:
        value = float(field.upper().replace("D", "E"))  # Fortran writes 1D-3 too
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{name} is {field[:20]!r}, and must be a number")
    if name in layouts.CODES:
        if value not in layouts.CODES[name]:
            raise ValueError(
                f"{name} is {field}, and must be one of {listing(layouts.CODES[name])}"
            )
    elif name not in layouts.WHOLE_NUMBERS:
        return value
    elif not value.is_integer():
        raise ValueError(f"{name} is {field}, and must be a whole number")
    return abs(int(value)) if name in layouts.BUSES else int(value)  # a minus marks the metered end


def named(kind: str, fields: list[str], revision: int) -> Record:
    """The values of a line by name, with the format's defaults. Raises `ValueError`."""
    (layout, length), record = layouts.layout(kind, revision), Record()
    texts = [unquoted(field) for field in fields]
    if kind in layouts.OF_FIXED_LENGTH and len(fields) > length:
        raise ValueError(f"it has {len(fields)} fields, not {length}: is a section's 0 missing?")
    for field in layout:
        at = len(fields) if field.position is None else field.position
        text = (texts[at] if at < len(fields) else "") or field.default
        if text is None:
            raise ValueError(f"{field.name} is missing, and has no default")
        if field.name == "LABEL" and text and re.fullmatch(r"[\d.]+", fields[at]):
            raise ValueError(f"{text} stands where revision {revision} has a name in quotes")
        setattr(
            record, field.name, text if field.name in layouts.TEXTS else number(field.name, text)
        )
    return record
