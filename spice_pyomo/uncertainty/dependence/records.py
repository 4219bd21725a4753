"""Records of forecast errors: from forecasts and actuals, without their gaps, and held back."""

import warnings
from collections.abc import Sequence

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support import Array
from spice_pyomo.uncertainty.dependence.matrices import Columns

_BLOCKS = 52  # the weeks of a year's record


def errors_between(
    forecasts: Columns, actuals: Columns, names: Sequence[str], relative: bool
) -> Array:
    """Actual minus forecast. Rows are paired by their times if both have them, or else in order."""
    expected, found = forecasts.of_sources(names), actuals.of_sources(names)
    if (forecasts.times is None) != (actuals.times is None):
        warnings.warn(
            "Only one of forecasts and actuals has times, so their rows are paired in order. Give "
            "times in both.",
            SpiceWarning,
            stacklevel=2,
        )
    if (
        forecasts.times is not None
        and actuals.times is not None
        and forecasts.times != actuals.times
    ):
        row = {time: i for i, time in enumerate(actuals.times)}
        if len(row) < len(found) or len(set(forecasts.times)) < len(expected):
            raise InputError(
                "A time is listed twice, so rows cannot be paired. Use UTC, or remove it."
            )
        if row.keys().isdisjoint(forecasts.times):
            raise InputError(
                "forecasts and actuals have no time in common. Write their times alike."
            )
        rows = [row.get(time, -1) for time in forecasts.times]
        unpaired = np.full((len(row.keys() - set(forecasts.times)), len(names)), np.nan)
        found = np.vstack([np.vstack([found, np.full(len(names), np.nan)])[rows], unpaired])
        expected = np.vstack([expected, unpaired])
    if len(expected) != len(found):
        raise InputError(
            f"There are {len(expected):,} forecasts and {len(found):,} actuals. Give a row of each "
            "for every time, or a column of times in both."
        )
    return (found - expected) / (np.where(expected == 0, np.nan, expected) if relative else 1)


def held_back(count: int, share: float) -> Array:
    """Marks about that share of `count` records, in blocks that are spread evenly over time."""
    blocks = min(_BLOCKS, count)
    taken = np.diff(np.floor(share * np.arange(blocks + 1) + 0.5)) > 0
    if taken.all() or not taken.any():
        raise InputError(
            f"hold_out={share:g} takes {'all' if taken.any() else 'none'} of the {blocks} blocks "
            "of records. Choose a share such as 0.25."
        )
    return taken[np.arange(count) * blocks // count]


def warn_if_few(count: int, delta: float, what: str) -> None:
    if count * delta < 10:
        warnings.warn(
            f"There are too few {what} for a risk of {delta:g}: of {count:,}, only "
            f"{count * delta:.2g} lie beyond it. Use at least {10 / delta:,.0f}, or a larger "
            f"delta.",
            SpiceWarning,
            stacklevel=3,
        )
