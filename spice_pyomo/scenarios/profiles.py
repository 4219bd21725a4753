"""A profile: a row for each period, with its load, its forecasts and the sizes of its errors."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Network
from spice_pyomo.scenarios.levels import AREA, FORECAST, SIZE, Level, areas_of
from spice_pyomo.support import Array, folded, listing, number_in
from spice_pyomo.support.csv_table import Table, read_table, table_from
from spice_pyomo.support.times import period_hours, row_times, time_columns
from spice_pyomo.uncertainty import Directory, Uncertainty

_HIGHEST_FACTOR = 20
_LOAD = re.compile(r"(load )?factor|load( [\[(]?mw[\])]?)?")
_HEADING = re.compile(r"(.+?)( std| (?:load )?factor| forecast)?( [\[(]?mw[\])]?)?")
_SOURCE = re.compile(r"(wind|solar|load \d+)\b|.* std\b")
_WHOLE = "load", ""


class Profile:
    """`names` are the periods', and may repeat. If it is `lenient`, a sole column is the load under
    any heading that names no source."""

    def __init__(
        self,
        given: Any,
        network: Network,
        uncertainty: Uncertainty | None,
        *,
        lenient: bool = False,
    ) -> None:
        self._table = table = _table(given)
        self._when = time_columns(table.cells)
        self._network, self._areas = network, areas_of(network, uncertainty)
        self._uncertainty = uncertainty
        columns = self._columns(lenient)
        numbers = {key: self._numbers(heading, *key) for key, heading in columns.items()}
        whole = numbers.pop(_WHOLE, [1.0] * len(table.lines))
        self.levels = [
            Level(factor, tuple((*key, own[i]) for key, own in numbers.items()))
            for i, factor in enumerate(whole)
        ]
        times = row_times({name: table.text(name) for name in self._when}, table.path)
        unit = next((u for u in ("minute", "day") if u in folded("".join(self._when))), "hour")
        self.names = [
            f"{unit} {time or number}" if not time or time.isdecimal() else time
            for number, time in enumerate(times or [""] * len(whole), 1)
        ]

    def hours(self) -> Array:
        """Each period's length."""
        cells = {name: self._table.text(name) for name in self._when}
        return period_hours(cells, self._table.path, len(self.levels))

    def _columns(self, lenient: bool) -> dict[tuple[str, str], str]:
        """The heading of each kind of number, and of whom."""
        path, found = self._table.path, dict[tuple[str, str], str]()
        headings = [name for name in self._table.names if name not in self._when]
        for heading in headings:
            if (key := self._meaning(heading)) and found.setdefault(key, heading) != heading:
                raise InputError(
                    f"{path} must have one column of loads, and one for each forecast, but has "
                    f"both {found[key]} and {heading}. Keep one."
                )
        sole = folded(headings[0]) if len(headings) == 1 else ""
        loose = lenient and sole and not _SOURCE.match(sole)
        if not (found or loose or (sole and not self._table.has_header)):
            raise InputError(
                f"{path} must have one column of loads, but has {listing(self._table.names, 8)}. "
                "Head it load_factor, or load_mw for the total demand. Or head each column with an "
                "area or one of the study's plants, as in area 1 or wind North."
            )
        found = found or {_WHOLE: headings[0]}
        if _in_mw(found.get(_WHOLE, "")) and any(kind == AREA for kind, _ in found):
            raise InputError(
                f"{path} has the total demand, and that of areas too. Leave out the total, or give "
                "the other areas a load_factor."
            )
        if unused := [name for name in headings if name not in found.values()]:
            warnings.warn(
                f"Only {listing(found.values(), 8)} is taken from {path}, not "
                f"{listing(unused, 8)}. A column is headed by the name of an area, or a plant.",
                SpiceWarning,
                stacklevel=4,
            )
        return found

    def _meaning(self, heading: str) -> tuple[str, str] | None:
        if _LOAD.fullmatch(folded(heading)):
            return _WHOLE
        parts = _HEADING.fullmatch(folded(heading))
        name, suffix = (parts[1], parts[2] or "") if parts else ("", "")
        if name.startswith("area ") and suffix != " std":
            (i,) = Directory([*self._areas]).positions([name], self._table.path)
            return AREA, [*self._areas][i]
        if self._uncertainty is None or "factor" in suffix:
            return None
        table = self._uncertainty.source_table
        if (at := Directory(table.names).find(name)) is None:
            return None
        if suffix == " std":
            return SIZE, table.names[at]
        return (FORECAST, table.names[at]) if table.is_plant[at] else None

    def _numbers(self, heading: str, kind: str, name: str) -> list[float]:
        table, grid = self._table, self._network.grid
        numbers = table.numbers(heading)
        places = [f"{table.path}, line {line}: " for line in table.lines]
        if kind in (FORECAST, SIZE):
            return [
                number_in(f"{at}{heading}", x)
                for at, x in zip(places, numbers.tolist(), strict=True)
            ]
        if _in_mw(heading):
            own = np.isin(grid.bus, self._areas[name] if name else grid.bus)
            with np.errstate(all="ignore"):
                numbers = numbers / (grid.pd[own].sum() * grid.base_mva)
        what = "the load factor" + f" of {name}" * bool(name)
        return [load_factor(at + what, x) for at, x in zip(places, numbers.tolist(), strict=True)]


def load_factor(where: str, given: Any) -> float:
    factor = number_in(where, given, 0)
    if not 0 < factor <= _HIGHEST_FACTOR:
        raise InputError(
            f"{where} is {factor:g}, but must be above 0 and at most {_HIGHEST_FACTOR}. It "
            "multiplies the case's loads: write 1.1 for 110%. A profile in MW needs a heading "
            "such as load_mw."
        )
    return factor


def distinct(names: Iterable[str]) -> Iterator[str]:
    """A repeat gets "#2" and so on, as does an hour that comes twice when the clocks go back."""
    taken, seen = set(), Counter[str]()
    for name in names:
        label = name
        while label in taken:
            seen[name] += 1
            label = f"{name} #{seen[name] + 1}"
        taken.add(label)
        yield label


def _in_mw(heading: str) -> bool:
    return bool(re.search(r"\bmw\b", folded(heading)))


def _table(given: Any) -> Table:
    if isinstance(given, str | os.PathLike):
        return read_table(given, "load profile")
    if hasattr(given, "to_csv"):
        return table_from(given, "The profile")
    raise InputError(
        "profile must be the path of a CSV file, or a DataFrame such as "
        'pandas.DataFrame({"load_factor": [0.8, 1.0]}).'
    )
