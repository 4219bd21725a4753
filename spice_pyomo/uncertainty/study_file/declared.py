"""The sources that a study declares in [areas], [[loads]], [[wind]] and [[solar]]."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import Network
from spice_pyomo.support import LARGEST, Array, element_number, folded, listing, number_in
from spice_pyomo.uncertainty.areas.labels import Label, area_labels, loaded_buses
from spice_pyomo.uncertainty.areas.load_areas import MAX_EPSILON, area_sources
from spice_pyomo.uncertainty.naming import Directory
from spice_pyomo.uncertainty.sources import Source
from spice_pyomo.uncertainty.study_file.distributions import Distributions
from spice_pyomo.uncertainty.study_file.replacing import FixedInjections
from spice_pyomo.uncertainty.study_file.section import keyed, one_key_of, repeated, within

KINDS = ("areas", "loads", "wind", "solar")
SIZES = ("epsilon", "std_mw", "unit")

_SPREAD = (*SIZES, "distribution")
_FREEDOM = ("curtail", "q_min_mvar", "q_max_mvar")


@dataclass(frozen=True)
class Declared:
    """A source, with where and how the study states it."""

    source: Source
    kind: str
    place: str
    stated: tuple[str, ...]  # Which of the keys for size and distribution it was given.


def is_relative(unit: Any) -> bool:
    if not isinstance(unit, str) or folded(unit) not in ("mw", "relative"):
        raise InputError(f"unit must be 'mw' or 'relative', not {unit!r:.60}.")
    return folded(unit) == "relative"


class Declarations:
    """Reads every source of a study, in the order areas, loads, wind, solar. `forecasts` and
    `sizes`, in MW by the plant's name, replace those that it states."""

    def __init__(
        self,
        network: Network,
        study: Mapping[str, Any],
        folder: Path,
        forecasts: Mapping[str, float],
        sizes: Mapping[str, float],
    ) -> None:
        self._forecasts, self._sizes = forecasts, sizes
        self._network, self.grid, self._folder = network, network.grid, folder
        self._distributions = Distributions(folder)
        self._default = self._distributions.read("uniform")
        self._names: set[str] = set()
        self._fixed = FixedInjections(network)
        self.sources: list[Declared] = []
        self.areas: dict[int, Label] = {}
        for count, (place, table) in enumerate(repeated(study, "areas")):
            if count:
                raise InputError("A study has one [areas] table. Vary an area in [areas.each.3].")
            with within(place):
                self._areas(place, table)
        self._loads(study)
        for kind in ("wind", "solar"):
            for place, table in repeated(study, kind):
                with within(place):
                    self._plant(kind, place, table)

    def _areas(self, place: str, given: Any) -> None:
        table = keyed(given, ("by", *_SPREAD, "each"))
        if "by" not in table:
            raise InputError(
                "Say how to divide the grid: by = 10, 'area', 'zone' or the name of a CSV file."
            )
        self.areas = area_labels(self._network, table["by"], self._folder)
        sources = area_sources(self.grid, self.areas, self._default, None)
        each = table.get("each", {})
        if not isinstance(each, Mapping):
            raise InputError("each holds a table per area. Write it as [areas.each.3].")
        positions = Directory([source.name for source in sources]).positions(each, "each")
        exceptions = dict(zip(positions, each.values(), strict=True))
        for position, source in enumerate(sources):
            with within(source.name):
                own = keyed(exceptions.get(position, {}), _SPREAD)
                replaced = SIZES if one_key_of(own, SIZES) else ()
                shared = {key: value for key, value in table.items() if key not in replaced}
                self._add(source, "areas", place, shared | own)

    def _loads(self, study: Mapping[str, Any]) -> None:
        grid, tables = self.grid, []
        for place, given in repeated(study, "loads"):
            with within(place):
                table = keyed(given, ("bus", "name", *_SPREAD))
                tables.append((place, table, self._load_positions(table)))
        listed = [p for _, _, positions in tables if positions is not None for p in positions]
        for place, table, positions in tables:
            with within(place):
                if positions is None:
                    positions = np.setdiff1d(np.flatnonzero(loaded_buses(grid)), listed)
                if "name" in table and len(positions) != 1:
                    raise InputError("name applies to a single bus. Remove it, or list one bus.")
                for at in positions[:, None]:
                    name = _name("load", table.get("name", int(grid.bus[at[0]])))
                    load = (grid.pd[at] + 1j * grid.qd[at]) * grid.base_mva
                    source = Source(name, grid.bus[at], load, self._default, None, True)
                    self._add(source, "loads", place, table)

    def _load_positions(self, table: Mapping[str, Any]) -> Array | None:
        """None stands for all loads that no other table lists."""
        grid, given = self.grid, table.get("bus", [])
        if isinstance(given, str) and folded(given) == "all":
            return None
        given = given.tolist() if hasattr(given, "tolist") else given
        buses = given if isinstance(given, list | tuple | range) else [given]
        if not buses or buses[len(grid.bus) :]:
            raise InputError("Say which loads vary, each once: bus = 4, bus = [4, 7] or 'all'.")
        positions = grid.positions([element_number("bus", bus) for bus in buses])
        if len(idle := positions[~loaded_buses(grid)[positions]]):
            raise InputError(
                f"There is no load at bus {listing(grid.bus[idle])}. List only buses with demand; "
                "an injection belongs under [[wind]] or [[solar]]."
            )
        return positions

    def _plant(self, kind: str, place: str, given: Any) -> None:
        table = keyed(
            given,
            (
                "name",
                "bus",
                "forecast_mw",
                "capacity_mw",
                "power_factor",
                "replaces",
                *_FREEDOM,
                *_SPREAD,
            ),
        )
        needed = ("bus", "forecast_mw") if table.get("replaces", False) in (False, []) else ()
        if missing := [key for key in needed if key not in table]:
            raise InputError(f"A plant needs {' and '.join(missing)}. Add what is missing.")
        bus, replaced = self._fixed.replaced_by(table)
        self.grid.positions([bus])
        factor = number_in("power_factor", table.get("power_factor", 1.0), -1, 1)
        if abs(factor) < 0.01:
            raise InputError(
                "A power_factor near 0 means unbounded reactive power. Use 1 for none, a value "
                "such as 0.95 to supply it, or -0.95 to absorb it."
            )
        source = Source(
            name=_name(kind, table.get("name", bus)),
            bus=np.array([bus]),
            shape=np.array([complex(1, math.sqrt(1 - factor**2) / factor)]),
            distribution=self._default,
            std=None,
            relative=False,
            forecast_mw=number_in("forecast_mw", table.get("forecast_mw", replaced.real)),
            replaced_mva=replaced
            if table.keys() & {"power_factor", "q_min_mvar"}
            else replaced.real,
            freedom=_freedom(table),
        )
        if source.name in self._forecasts:
            most = number_in("capacity_mw", table.get("capacity_mw", LARGEST))
            forecast = number_in(
                f"The forecast of {source.name}", self._forecasts[source.name], 0, most
            )
            source = replace(source, forecast_mw=forecast)
        if "capacity_mw" in table:
            capacity = number_in("capacity_mw", table["capacity_mw"], source.nominal_mw)
            source = replace(source, capacity_mw=capacity)
        self._add(source, kind, place, table)

    def _add(self, source: Source, kind: str, place: str, table: Mapping[str, Any]) -> None:
        if folded(source.name) in self._names:
            raise InputError(f"{source.name} is declared twice. Remove or rename one.")
        self._names.add(folded(source.name))
        distribution = self._distributions.read(table.get("distribution", "uniform"))
        size, std, bias, relative = one_key_of(table, SIZES), None, 0.0, True
        if size == "epsilon":
            std = number_in("epsilon", table[size], 0, MAX_EPSILON)
        elif size == "std_mw":
            std, relative = number_in("std_mw", table[size]), False
        elif size == "unit":
            if "distribution" not in table:
                raise InputError("unit takes the size from the distribution. Give one.")
            relative = is_relative(table[size])
            std = number_in("The distribution's standard deviation", distribution.std)
            bias = number_in("The distribution's mean", distribution.mean, -LARGEST)
        source = replace(source, distribution=distribution, std=std, bias=bias, relative=relative)
        if size and source.name in self._sizes:
            own = self._sizes[source.name]
            source = replace(source, std=own, bias=bias * source.unit_mw, relative=False)
        stated = tuple(key for key in _SPREAD if key in table)
        self.sources.append(Declared(source.within_capacity(), kind, place, stated))


def _freedom(plant: Mapping[str, Any]) -> tuple[float, float, float]:
    if not isinstance(curtail := plant.get("curtail", False), bool | np.bool_):
        raise InputError(f"curtail must be true or false, not {curtail!r:.60}.")
    if plant.keys().isdisjoint(_FREEDOM[1:]):
        return float(curtail), 0.0, 0.0
    if "power_factor" in plant or not plant.keys() >= {*_FREEDOM[1:]}:
        raise InputError("Give both q_min_mvar and q_max_mvar, or else a power_factor.")
    least = number_in("q_min_mvar", plant["q_min_mvar"], -LARGEST)
    return float(curtail), least, number_in("q_max_mvar", plant["q_max_mvar"], least)


def _name(kind: str, given: Any) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int) or not str(given).strip():
        raise InputError(f"name must be a word or a number, not {given!r:.60}.")
    text = " ".join(str(given).split())
    return text if folded(text).startswith(f"{kind} ") else f"{kind} {text}"
