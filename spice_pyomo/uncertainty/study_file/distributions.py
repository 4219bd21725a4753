"""The `distribution` of a source in a study."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spice_pyomo.chaos import Marginal, marginal, named
from spice_pyomo.errors import InputError
from spice_pyomo.support import folded, listing
from spice_pyomo.support.csv_table import read_table
from spice_pyomo.uncertainty.study_file.section import keyed, within


class Distributions:
    """Reads distributions. Sources that state the same one share a Marginal, built once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._known: dict[object, tuple[Any, Marginal]] = {}

    def read(self, given: Any) -> Marginal:
        plain = isinstance(given, str) or (
            isinstance(given, dict) and all(type(v) in (str, int, float) for v in given.values())
        )
        key = repr(given) if plain else id(given)
        if key not in self._known:
            self._known[key] = given, self._build(given)  # Holding `given` keeps its id unique.
        return self._known[key][1]

    def _build(self, given: Any) -> Marginal:
        if isinstance(given, os.PathLike) or (isinstance(given, str) and "." in given):
            return self._recorded(given, None)
        if not isinstance(given, Mapping):
            return marginal(given)
        keys = {folded(key): key for key in given}
        if "data" in keys:
            table = keyed(given, ("data", "column"))
            return self._recorded(table["data"], table.get("column"))
        if "name" not in keys or not isinstance(given[keys["name"]], str):
            raise InputError(
                'A distribution table needs a name, as in {name = "beta", a = 2, b = 5}, '
                'or data, as in {data = "errors.csv", column = "North"}.'
            )
        parameters = {str(key): value for key, value in given.items() if key != keys["name"]}
        return named(given[keys["name"]], parameters)

    def _recorded(self, data: Any, column: Any) -> Marginal:
        if not isinstance(data, str | os.PathLike):
            if column is not None:
                raise InputError("column applies only where data is a CSV file. Remove it.")
            return marginal(data)
        table = read_table(self._folder / data, "file of recorded data", header=column is not None)
        names = [name for name in table.names if name != table.timestamp]
        if column is None and len(names) != 1:
            raise InputError(
                f"{table.path} has the columns {listing(map(repr, table.names))}. Choose one, as "
                f'in {{data = "{Path(data).name}", column = "{table.names[-1]}"}}.'
            )
        values = table.numbers(names[0] if column is None else str(column), gaps=True)
        with within(table.path):
            return marginal(values)
