"""Checks of options, with messages that name the option and its allowed values."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from spice_pyomo.errors import InputError


def whole_number(name: str, given: Any, least: int) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def number_in(name: str, given: Any, low: float, high: float = math.inf) -> float:
    real = isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given)
    if not real or not low <= float(given) <= high:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise InputError(f"{name} must be a number {span}, not {given!r}.")
    return float(given)


def one_of(name: str, given: Any, allowed: Iterable[str]) -> str:
    allowed = list(allowed)
    if not isinstance(given, str) or given not in allowed:
        near = difflib.get_close_matches(str(given), allowed, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"{name} must be one of {', '.join(allowed)}, not {given!r}.{hint}")
    return given


def instance_of(name: str, given: Any, kind: type, maker: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"{name} must come from {maker}, but is a {type(given).__name__}.")
