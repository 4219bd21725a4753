"""Reading a study's TOML, and its tables, with messages that say where the fault is."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.support import folded, suggestion
from spice_pyomo.support.text import read_text

MAX_CHARACTERS = 10_000_000
MAX_NESTING = 16

# Strings and comments are matched only to step over the brackets and dots in them.
_TOKEN = re.compile(
    r'''"""(?:[^\\]|\\.)*?"{3,5}|"(?:[^"\\\n]|\\.)*+"?|'{3}.*?'{3,5}|'[^'\n]*'?|#[^\n]*'''
    r"|[][{}.,=\n]",
    re.DOTALL,
)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(path, "study file")
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{path} is over the limit of {MAX_CHARACTERS / 1e6:g} MB for a study. "
            "Move matrices and recorded data to CSV files."
        )
    _check_nesting(text, path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error!s:.200}{f' in {line!r:.80}' if line else ''}. "
            'Write key = value, with text in straight "quotes", decimal points, and / in paths.'
        ) from None


def _check_nesting(text: str, path: str | os.PathLike[str]) -> None:
    """The parser recurses into brackets, and takes quadratic time over a key with many dots."""
    depth = dots = 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] not in "\"'#":
            depth = max(0, depth + (token in "[{") - (token in "]}"))
            dots = dots + 1 if token == "." else 0
            if max(depth, dots) > MAX_NESTING:
                line = text.count("\n", 0, match.start()) + 1
                raise InputError(
                    f"{path}, line {line}: nested more than {MAX_NESTING} deep, which no study "
                    "needs. Check the brackets and dots there."
                )


def keyed(given: Any, allowed: Sequence[str]) -> dict[str, Any]:
    """A table's entries under the spelling in `allowed`, whatever their letter case."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"Expected a table with keys among {', '.join(allowed)}, not {given!r:.60}."
        )
    spelling = {folded(key): key for key in allowed}
    table = {}
    for key, value in given.items():
        known = spelling.get(folded(str(key).replace("-", " ")))
        if known is None:
            raise InputError(
                f"Unknown key {key!r:.60}. {suggestion(key, allowed)}"
                f"The keys here are {', '.join(allowed)}."
            )
        if known in table:
            raise InputError(f"The key {known} is given twice. Keep one.")
        table[known] = value
    return table


def one_key_of(table: Mapping[str, Any], keys: Sequence[str]) -> str | None:
    """Which of some alternative keys is present."""
    present = [key for key in keys if key in table]
    if len(present) > 1:
        raise InputError(f"{' and '.join(present)} cannot be combined. Keep one.")
    return present[0] if present else None


def repeated(study: Mapping[str, Any], key: str) -> Iterator[tuple[str, Any]]:
    """The tables under a key, written as [key] or as [[key]], each with its place for messages."""
    given = study.get(key, [])
    if isinstance(given, list | tuple):
        for count, table in enumerate(given, 1):
            yield f"[[{key}]] number {count}" if len(given) > 1 else f"[[{key}]]", table
    else:
        yield f"[{key}]", given


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put the place in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
