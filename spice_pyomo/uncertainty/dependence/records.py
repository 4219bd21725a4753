"""Records of forecast errors: from forecasts and actuals, without their gaps, and held back."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support import Array, count, folded, without_gaps
from spice_pyomo.support.times import HOUR, read_times, time_zone
from spice_pyomo.uncertainty.dependence.matrices import Columns, read_columns
from spice_pyomo.uncertainty.dependence.pairing import Record, in_order_of_time, paired
from spice_pyomo.uncertainty.naming import Directory

TIME_KEYS = ("time_zone", "day_first")

# What a heading may say besides its source's name, as in "North forecast".
_ROLES = {
    "errors": re.compile(r"\b(forecast )?errors?\b"),
    "forecasts": re.compile(r"\b(day ahead( forecast)?|forecast(s|ed)?|predict(ed|ion)|fcst)\b"),
    "actuals": re.compile(r"\b(actuals?|real time|measured|observed|metered|reali[sz]ed)\b"),
}
_OTHER_UNIT = re.compile(r"\b([kg]wh?|p\.?u)\b|%")
_NEAR_ZERO = 0.1  # of a source's mean forecast
_INFLATED = 1.5  # how many times such forecasts may multiply the size of relative errors
_SHIFTS, _BETTER_FIT = 48, 0.6  # rows, and the share of the errors' size that is left
_BLOCKS = 52  # the weeks of a year's record


def read_records(table: Mapping[str, Any], folder: Path, sources: Sequence[str]) -> list[Columns]:
    """A [[correlation]]'s errors, or else its forecasts and its actuals."""
    key = "errors" if "errors" in table else "forecasts"
    given, second = table[key], table.get("actuals", table[key])
    paths = isinstance(given, str | os.PathLike) and isinstance(second, str | os.PathLike)
    directory = Directory(sources)
    first = read_columns(given, key, folder, sources)
    if not (folder / given == folder / second if paths else given is second):
        actuals = read_columns(second, "actuals", folder, sources)
        return [_of_role(first, key, directory), _of_role(actuals, "actuals", directory)]
    said = [_role(heading, directory) for heading in first.headings or ()]
    roles = {role for role, _ in said}
    if key == "errors":
        named = any(role is None and directory.find(name) is not None for role, name in said)
        if named or "errors" in roles or not roles >= {"forecasts", "actuals"}:
            return [_of_role(first, key, directory)]
    elif "actuals" not in roles and not ("actuals" in table and "forecasts" in roles):
        raise InputError(
            "forecasts and actuals go together, in place of errors. Give both, or one table with "
            "headings such as 'North forecast' and 'North actual'."
        )
    return [_of_role(first, role, directory) for role in ("forecasts", "actuals")]


def _role(heading: str, directory: Directory) -> tuple[str | None, str]:
    """What a heading says that its column holds, and the rest of it."""
    words = folded(re.sub(r"(?i)(?<=day)-(?=ahead)|(?<=real)-(?=time)", " ", heading))
    for role, pattern in _ROLES.items():
        if pattern.search(words) and directory.find(heading) is None:
            rest = re.sub(r"\(\s*\)|\[\s*\]", "", pattern.sub("", words))
            rest = re.sub(r"[\[(]mw[\])]|\bmw$", "", rest)
            return role, " ".join(rest.split()).strip(" -.:,/")
    return None, heading


def _of_role(columns: Columns, role: str, directory: Directory) -> Columns:
    """The columns that say they hold `role`, and for other sources those that do not say."""
    if not columns.headings:
        return columns
    roles, names = zip(*(_role(h, directory) for h in columns.headings), strict=True)
    said = {directory.find(name) for r, name in zip(roles, names, strict=True) if r == role}
    kept = [
        i
        for i, name in enumerate(names)
        if roles[i] == role or (roles[i] is None and directory.find(name) not in said)
    ]
    if bare := [i for i in kept if roles[i] == role and not names[i]]:  # headed just "Forecast"
        kept = bare
    if not kept:
        raise InputError(
            f"{columns.where} is given as {role}, but its heading {columns.headings[0]!r} says "
            f"that it holds {roles[0]}. Give it under that key, or change the heading."
        )
    headings = [names[i] or columns.headings[i] for i in kept]
    return replace(
        columns, count=len(kept), numbers=lambda i: columns.numbers(kept[i]), headings=headings
    )


def recorded_errors(
    tables: Sequence[Columns],
    names: Sequence[str],
    sources: Sequence[str],
    options: Mapping[str, Any],
    relative: bool,
) -> Array:
    """The errors of `names`, which are among a study's `sources`, in order of time."""
    zone = time_zone(options["time_zone"]) if "time_zone" in options else None
    if not isinstance(day_first := options.get("day_first"), bool | None):
        raise InputError(f"day_first must be true or false, not {day_first!r:.60}.")

    def record(columns: Columns, values: Array) -> Record:
        times = read_times(columns.times, columns.where, zone=zone, day_first=day_first)
        energy = any(re.search(r"\bmwh\b", folded(h)) for h in columns.headings or ())
        if energy and times and 0 < times[0].step != HOUR:
            raise InputError(
                f"{columns.where} is in MWh per {times[0].step / 60:g} minutes, which is another "
                "unit than MW. Convert the values, and change the headings."
            )
        return Record(columns.where, values, times)

    values = [_values(columns, names, sources) for columns in tables]
    if tables[0].times is tables[-1].times:  # One table, whose rows are paired as they stand.
        rows = in_order_of_time(record(tables[0], np.hstack(values)))
    else:
        rows = paired(*map(record, tables, values))
    rows = without_gaps(rows, "the record")
    if len(tables) == 1:
        return rows
    forecasts, actuals = np.hsplit(rows, 2)
    _warn_if_shifted(forecasts, actuals)
    return _shares(forecasts, actuals, names) if relative else np.asarray(actuals - forecasts)


def _warn_if_shifted(forecasts: Array, actuals: Array) -> None:
    """A wrong zone, or an interval's end for its start, shows as a better fit some rows away."""

    def misfit(shift: int) -> float:
        return float(np.var(np.roll(actuals, -shift, axis=0) - forecasts, axis=0).sum())

    best = min(range(-_SHIFTS, _SHIFTS + 1), key=misfit) if len(actuals) > 4 * _SHIFTS else 0
    if misfit(best) < _BETTER_FIT**2 * misfit(0):
        warnings.warn(
            f"The forecasts fit the actuals {count(abs(best), 'row')} "
            f"{'later' if best > 0 else 'earlier'} far better than those of their own time. Unless "
            "they repeat the last actual, check the tables' zones, and whether their times start "
            "or end an interval.",
            SpiceWarning,
            stacklevel=3,
        )


def _values(columns: Columns, names: Sequence[str], sources: Sequence[str]) -> Array:
    """A lone column serves a lone source, unless its heading names another source or unit."""
    if len(names) == columns.count == 1 and columns.headings:
        heading = columns.headings[0]
        if Directory(sources).find(heading) is None:
            if _OTHER_UNIT.search(folded(heading)):
                raise InputError(
                    f"{columns.where} has the heading {heading!r}, which names another unit than "
                    f"MW. Convert the values, and head them {names[0]!r}."
                )
            columns = replace(columns, headings=None)
    return columns.of_sources(names)


def _shares(forecasts: Array, actuals: Array, names: Sequence[str]) -> Array:
    """Each error as a share of its forecast."""
    remedy = "Use unit = 'mw', or keep only the times whose forecast is like that of the study."
    kept = (forecasts != 0).all(axis=1)
    if kept.sum() < 2:
        raise InputError(f"Nearly every row has a forecast of zero, which has no share. {remedy}")
    forecasts, shares = abs(forecasts[kept]), (actuals - forecasts)[kept] / forecasts[kept]
    for name, forecast, share in zip(names, forecasts.T, shares.T, strict=True):
        low = forecast < _NEAR_ZERO * forecast.mean()
        if low.any() and share.std() > _INFLATED * share[~low].std():
            text = (
                f"With unit = 'relative', the errors of {name} are divided by forecasts near zero: "
                f"{low.sum():,} below {_NEAR_ZERO * forecast.mean():.3g} MW raise their standard "
                f"deviation from {share[~low].std():.0%} to {share.std():.0%}. {remedy}"
            )
            if share.std() > 1:
                raise InputError(text)
            warnings.warn(text, SpiceWarning, stacklevel=3)
    if not kept.all():
        warnings.warn(
            f"Dropped {(~kept).sum():,} of the {len(kept):,} rows of the record, which have a "
            f"forecast of zero and so no relative error. {remedy}",
            SpiceWarning,
            stacklevel=3,
        )
    return np.asarray(shares)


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
