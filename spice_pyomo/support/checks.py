"""Checks of options, with messages that name the option and its allowed values."""

import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support.arrays import Array
from spice_pyomo.support.wording import suggestion

LARGEST = 1e12  # far beyond any bus number or power, and far from overflow when squared


def whole_number(name: str, given: Any, least: int) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def number_in(name: str, given: Any, low: float = 0.0, high: float = LARGEST) -> float:
    value: Any = given
    if isinstance(given, bool) or not isinstance(given, Real) or not low <= value <= high:
        span = f"from {low:g} to {high:g}" if high < LARGEST else f"of at least {low:g}"
        raise InputError(f"{name} must be a number {span}, not {given!r:.60}.")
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


def one_of(name: str, given: Any, allowed: Iterable[str]) -> str:
    allowed = list(allowed)
    if not isinstance(given, str) or given not in allowed:
        hint = suggestion(given, allowed)
        raise InputError(
            f"{name} must be one of {', '.join(allowed)}, not {given!r}. {hint}".strip()
        )
    return given


def without_gaps(values: Array, what: str) -> Array:
    """The rows that hold no NaN, after a warning that counts the others."""
    gaps = (values != values).reshape(len(values), -1).any(axis=1)
    if gaps.sum() > max(len(values) - 2, 0):
        raise InputError(f"Fewer than two rows of {what} have no gaps. Check their columns.")
    if gaps.any():
        text = f"Dropped {gaps.sum():,} of the {len(values):,} rows of {what}, which have gaps."
        warnings.warn(text, SpiceWarning, stacklevel=3)
    return values[~gaps]


def instance_of(name: str, given: Any, kind: type, maker: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"{name} must come from {maker}, but is a {type(given).__name__}.")
