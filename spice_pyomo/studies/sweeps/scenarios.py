"""Which scenarios a sweep has, and what they are called."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Grid, Network
from spice_pyomo.scenarios.changes import BASE, Scenario
from spice_pyomo.scenarios.listed import listed_outages
from spice_pyomo.scenarios.outages import require_outages
from spice_pyomo.support import folded, number_in
from spice_pyomo.support.csv_table import Table, read_table
from spice_pyomo.support.times import read_times, time_columns, written

_HIGHEST_FACTOR = 20
_PROFILE_COLUMN = re.compile(r"(load )?factor|load( [\[(]?mw[\])]?)?")


def named_scenarios(
    network: Network, branches: Any, generators: Any, loads: Any, profile: Any, outages: Any = None
) -> dict[str, Scenario]:
    """The base case, and then at each load level the whole grid and each outage."""
    if outages is not None:
        require_outages(outages, network)
        if branches is not None or generators is not None:
            raise InputError(
                "Give outages, or branches and generators. The list can hold them all."
            )
    elif all(given is None for given in (branches, generators, loads, profile)):
        branches = "all"
    listed = listed_outages(network, branches, generators) if outages is None else outages
    lost = {outage.name: (outage.branches, outage.generators) for outage in listed}

    named = [("base", BASE)]
    if loads is None and profile is None:
        named += [(name, Scenario(*rows)) for name, rows in lost.items()]
    for level, factor in _levels(loads) + _profile(profile, network.grid):
        named.append((level, Scenario(load_factor=factor)))
        named += [(f"{level}, {name}", Scenario(*rows, factor)) for name, rows in lost.items()]

    # An hour comes twice when the clocks go back.
    unique: dict[str, Scenario] = {}
    seen: Counter[str] = Counter()
    for name, scenario in named:
        label = name
        while label in unique:
            seen[name] += 1
            label = f"{name} #{seen[name] + 1}"
        unique[label] = scenario
    return unique


def _factor(where: str, given: Any) -> float:
    factor = number_in(where, given, 0)
    if not 0 < factor <= _HIGHEST_FACTOR:
        raise InputError(
            f"{where} is {factor:g}, but must be above 0 and at most {_HIGHEST_FACTOR}. It "
            "multiplies the case's loads: write 1.1 for 110%. A profile in MW needs the heading "
            "load_mw."
        )
    return factor


def _levels(loads: Any) -> list[tuple[str, float]]:
    if loads is None:
        return []
    if hasattr(loads, "items"):
        return [(str(name), _factor(f"The load factor of {name}", f)) for name, f in loads.items()]
    if isinstance(loads, str) or not isinstance(loads, Iterable):
        raise InputError(f"loads must be a list of factors, as in [0.9, 1.1], not {loads!r}.")
    factors = [_factor("A factor in loads", factor) for factor in loads]
    return [(f"load {factor:g}", factor) for factor in factors]


def _profile(path: Any, grid: Grid) -> list[tuple[str, float]]:
    if path is None:
        return []
    if not isinstance(path, str | os.PathLike):
        raise InputError("profile must be the path of a CSV file. Give a list or Series as loads.")
    table = read_table(path, "load profile")
    when = time_columns(table.cells)
    columns = [name for name in table.names if name not in when]
    chosen = [name for name in columns if _PROFILE_COLUMN.fullmatch(folded(name))] or columns
    if len(chosen) != 1:
        raise InputError(
            f"{table.path} must have one column of loads, but has {', '.join(table.names[:8])}. "
            "Head it load_factor, or load_mw for the total demand."
        )
    if unused := [name for name in columns if name != chosen[0]]:
        warnings.warn(
            f"Only {chosen[0]} is taken from {table.path}, not {', '.join(unused[:8])}.",
            SpiceWarning,
            stacklevel=4,
        )
    factors = table.numbers(chosen[0])
    if re.search(r"\bmw\b", folded(chosen[0])):
        with np.errstate(all="ignore"):
            factors = factors / (grid.pd.sum() * grid.base_mva)
    times = _row_times(table, when) if when else [""] * len(factors)
    names = [
        f"hour {time or number}" if not time or time.isdecimal() else time
        for number, time in enumerate(times, 1)
    ]
    return [
        (name, _factor(f"{table.path}, line {line}: the load factor", factor))
        for name, line, factor in zip(names, table.lines, factors.tolist(), strict=True)
    ]


def _row_times(table: Table, columns: list[str]) -> list[str]:
    """As written, except that dates which are spread over numbers are put together."""
    if len(columns) > 2:
        readings = read_times({name: table.text(name) for name in columns}, table.path)
        if len(readings) == 1 and not np.isnan(readings[0].seconds).any():
            return [written(seconds) for seconds in readings[0].seconds]
    return [" ".join(row) for row in zip(*map(table.text, columns), strict=True)]
