"""Pieces of messages, and the form in which names are compared."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def folded(name: object) -> str:
    """A name without the differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ").split())


def printable(text: str, keep: str = "\n") -> str:
    """With each character that would steer a terminal, or turn the text round, as its escape."""
    return _CONTROL.sub(lambda c: c[0] if c[0] in keep else ascii(c[0])[1:-1], text)


def suggestion(name: object, known: Iterable[str], most: int = 1, likeness: float = 0.6) -> str:
    """A question that names the nearest known names, followed by a space; or nothing."""
    spelling = {folded(each): each for each in known}
    near = difflib.get_close_matches(folded(name)[:100], spelling, most, likeness)
    return f"Did you mean {' or '.join(repr(spelling[n]) for n in near)}? " if near else ""


def listing(items: Iterable[object], most: int = 8, between: str = ", ", last: str = " ") -> str:
    """As in "4, 7 and 12 more"."""
    items = list(items)
    rest = f"{last}and {len(items) - most:,} more" if len(items) > most else ""
    return between.join(map(str, items[:most])) + rest


def numbered(one: str, many: str, numbers: Any) -> str:
    """As in "bus 4" or "buses 4, 7"."""
    return f"{one if len(numbers) == 1 else many} {listing((f'{n:.15g}' for n in numbers), 10)}"


def name_buses(numbers: Any) -> str:
    return numbered("bus", "buses", numbers)


def count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{plural * (number != 1)}"


def chance(probability: float, high: float) -> str:
    """A risk, which is never shown as zero: with no failure seen, it is below its bound `high`."""
    if probability >= 5e-5:
        return percent(probability)
    if probability or not high:
        return f"{probability:.1e}" if probability else "0"
    step = 10.0 ** math.floor(math.log10(high))
    bound = math.ceil(high / step) * step
    return f"< {100 * bound:g}%" if bound >= 1e-5 else f"< {bound:.0e}"


def percent(share: float) -> str:
    return f"{100 * share:.2f}%"
