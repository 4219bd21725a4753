"""The `distribution` of a source in a study."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.chaos import Marginal, marginal, named
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support import folded, listing
from spice_pyomo.uncertainty.dependence.matrices import read_columns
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
        if isinstance(given, str) and "." not in given:  # a name, and no path
            return marginal(given)
        if not isinstance(given, Mapping):
            return self._recorded(given, None)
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
        if not isinstance(data, str | os.PathLike) and not hasattr(data, "columns"):
            if column is not None:
                raise InputError("column applies only to a CSV file or a DataFrame. Remove it.")
            return marginal(data)
        chosen = [] if column is None else [str(column)]
        table = read_columns(data, "data", self._folder, chosen, header=bool(chosen))
        names = table.headings or [f"column {i + 1}" for i in range(table.count)]
        found = [i for i, name in enumerate(names) if not chosen or folded(name) == folded(column)]
        if len(found) != 1:
            lack = f"no column {chosen[0]!r}, but " if chosen else ""
            raise InputError(
                f"{table.where} has {lack}the columns {listing(map(repr, names))}"
                '. Choose one of numbers, as in {data = "errors.csv", column = "North"}.'
            )
        values = table.numbers(found[0])
        with within(table.where):
            distribution = marginal(values)
        whole = np.asarray(values, dtype=float) % 1 == 0
        if not table.headings and values[0] > 0 and whole[0] and whole.mean() < 0.05:
            warnings.warn(
                f"{table.where} starts with {values[0]:g}, which is read as a value. If it is a "
                f"heading, add column = {values[0]:g}; if not, add a heading.",
                SpiceWarning,
                stacklevel=2,
            )
        return distribution
