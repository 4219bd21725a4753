"""Read plain blocks of numbers or names at once. They are nearly all of a case file.

Each function returns None for anything unusual, and the parser then takes it cell by cell.
"""

import io
import re

import numpy as np

from spice_pyomo.network.readers.matlab.limits import Refusal
from spice_pyomo.network.readers.matlab.scanner import Scanner
from spice_pyomo.support import Array

_COMMENT = re.compile(r"[%#][^\n]*")
_SEPARATORS = bytes.maketrans(b";,", b"\n ")
_EMPTY_CELL = re.compile(r",\s*+,|^[^\S\n]*+,|;\s*+,", re.MULTILINE)
_PLAIN_ROW = re.compile(r"(?:[-+0-9.eE \t]++,?)++(?=[;\n\]%#])")
_NUMERIC_ROW = re.compile(r"[-+0-9.eE \t,]++")
_TEXT = r"'((?:[^'\n]++|'')*+)'"
_TEXTS = re.compile(rf"(?:[\s;,]++|%[^\n]*+|{_TEXT})*+\}}")
_TEXT_OR_COMMENT = re.compile(rf"(%)[^\n]*+|{_TEXT}")


def number_block(scanner: Scanner) -> Array | None:
    """The matrix from just inside its [ to its ]."""
    text, start = scanner.text, scanner.at
    end = _closing_bracket(text, start)
    if end < 0:
        return None
    body = text[start:end]
    if "%" in body or "#" in body:
        body = _COMMENT.sub("", body)
    if not body.isascii() or not body.strip(" \t\n;,"):
        return None
    if "," in body and (_EMPTY_CELL.search(body) or _mixes_separators(body)):
        return None
    data = body.encode().translate(_SEPARATORS)
    if data.translate(None, b"0123456789+-.eE \t\nInfNa"):
        return None
    try:
        matrix = np.loadtxt(io.BytesIO(data), ndmin=2, comments=None)
    except ValueError:
        return None
    scanner.at = end + 1
    return matrix


def number_row(scanner: Scanner) -> Array | None:
    """One row, so that a formula in one cell does not slow down the whole matrix."""
    start = scanner.at
    cells = _NUMERIC_ROW.match(scanner.text, start)
    if cells and cells[0].count(",") and len(cells[0].split()) > 4 and _mixes_separators(cells[0]):
        raise Refusal(
            "blanks separate these numbers, so the commas look like decimal commas, which MATLAB "
            "would read as more columns; write decimal points",
            start,
        )
    try:
        if (row := scanner.match(_PLAIN_ROW)) and not ("," in row and _EMPTY_CELL.search(row)):
            return np.array([[float(word) for word in row.replace(",", " ").split()]])
    except ValueError:
        pass
    scanner.at = start
    return None


def text_block(scanner: Scanner) -> list[str] | None:
    """The quoted names from just inside their { to their }."""
    if not (body := scanner.match(_TEXTS)):
        return None
    found = _TEXT_OR_COMMENT.findall(body)
    return [name.replace("''", "'") for comment, name in found if not comment]


def _closing_bracket(text: str, start: int) -> int:
    """The first ] outside a comment, or -1."""
    while (end := text.find("]", start)) >= 0:
        line = text[max(start, text.rfind("\n", start, end)) : end]
        if "%" not in line and "#" not in line:
            return end
        if (start := text.find("\n", end)) < 0:
            break
    return -1


def _mixes_separators(text: str) -> bool:
    return bool(re.search(r"\d,\d", text) and re.search(r"\d[ \t]++[-+]?\d", text))
