"""Pieces of messages, and the form in which names are compared."""

import difflib
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

from spice_pyomo.errors import InputError

LARGEST = 1e12  # Far beyond any bus number or power, and far from overflow when squared.


def folded(name: object) -> str:
    """A name without the differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ").split())


def suggestion(name: object, known: Iterable[str]) -> str:
    """A question that names the nearest known name, followed by a space; or nothing."""
    spelling = {folded(each): each for each in known}
    near = difflib.get_close_matches(folded(name)[:100], spelling, 1)
    return f"Did you mean {spelling[near[0]]!r}? " if near else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def number(name: str, given: Any, low: float = 0.0, high: float = LARGEST) -> float:
    value: Any = given
    if isinstance(given, bool) or not isinstance(given, Real) or not low <= value <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {given!r:.60}.")
    return float(value)


def element_number(name: str, given: Any) -> int:
    """A bus number or generator row. It may be text, as the keys of a TOML table always are."""
    try:
        value = float(given)
    except (TypeError, ValueError, OverflowError):
        value = -1.0
    if isinstance(given, bool) or not value.is_integer() or not 0 <= value < 2**53:
        raise InputError(f"{name} must be a whole number, not {given!r:.60}.")
    return int(value)
