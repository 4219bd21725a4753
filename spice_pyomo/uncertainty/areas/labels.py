"""The area of each bus, from a count, a column of the case, a file or a mapping."""

import math
import os
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Grid, Network
from spice_pyomo.support import Array, element_number, folded, listing, suggestion, whole_number
from spice_pyomo.uncertainty.areas.area_file import bus_and_area, read_area_file
from spice_pyomo.uncertainty.areas.partition import partition

Label = int | float | str

_COLUMNS = ("area", "zone")


def loaded_buses(grid: Grid) -> Array:
    loaded = (grid.pd != 0) | (grid.qd != 0)
    if not loaded.any():
        raise InputError("The network has no load in service, so no load can be uncertain.")
    return np.asarray(loaded)


def area_labels(network: Network, areas: Any, folder: Path = Path()) -> dict[int, Label]:
    """The label of each in-service bus that is in an area. A path is relative to `folder`."""
    grid = network.grid
    buses = grid.bus.tolist()
    if hasattr(areas, "iloc"):
        return _checked(network, _from_pandas(areas))
    if hasattr(areas, "items"):
        return _checked(network, areas.items())
    if isinstance(areas, str) and folded(areas) in _COLUMNS:
        return dict(zip(buses, map(as_label, getattr(grid, folded(areas)).tolist()), strict=True))
    if isinstance(areas, Real):
        area = partition(grid, loaded_buses(grid), whole_number("areas", areas, 1))
        return dict(zip(buses, (area + 1).tolist(), strict=True))
    if isinstance(areas, os.PathLike) or (isinstance(areas, str) and _is_file(folder, areas)):
        return _from_file(network, folder / areas)
    raise InputError(
        f"areas cannot be {areas!r:.60}. {suggestion(areas, _COLUMNS)}Give a count, 'area' or "
        "'zone' for the case's own, the path of a CSV file, or a mapping from bus number to label."
    )


def as_label(given: Any) -> Label:
    """Whole numbers become int, so that 3, 3.0 and "3" are one area."""
    if isinstance(given, Integral) and abs(int(given)) < 2**63:
        return int(given)
    if isinstance(given, str) and given.strip():
        text = " ".join(given.split())
        digits = text.removeprefix("-").removesuffix(".0")
        return int(text.removesuffix(".0")) if digits.isdecimal() and len(digits) < 19 else text
    if isinstance(given, Real) and not isinstance(given, Integral) and math.isfinite(given):
        return int(float(given)) if float(given).is_integer() else float(given)
    raise InputError(f"An area's label must be a number or a name, not {given!r:.60}.")


def sorted_labels(labels: Iterable[Label]) -> list[Label]:
    """Numbers by value, then names alphabetically."""
    return sorted(set(labels), key=lambda label: (isinstance(label, str), label))


def _is_file(folder: Path, name: str) -> bool:
    return "." in name or os.path.isfile(folder / name)


def _from_pandas(given: Any) -> Iterable[tuple[Any, Any]]:
    """Buses and labels, from two columns or from the index and one. A missing label is no area."""
    frame = given if hasattr(given, "columns") else given.to_frame()
    cells = {str(name): column for name, column in frame.items()}
    if len(cells) == 1 or frame.index.name is not None:
        cells = {str(frame.index.name or "index"): frame.index.to_series()} | cells
    bus, area = bus_and_area(list(cells), "The table of areas")
    known = cells[area].notna().to_numpy()
    return zip(cells[bus][known].tolist(), cells[area][known].tolist(), strict=True)


def _from_file(network: Network, path: Path) -> dict[int, Label]:
    rows, grid = read_area_file(path), network.grid
    labels = _checked(network, [(bus, label) for bus, label in rows if label])
    if absent := sorted(set(grid.bus[loaded_buses(grid)].tolist()) - {bus for bus, _ in rows}):
        warnings.warn(
            f"{path} does not list these load buses, which stay fixed: {listing(absent)}. "
            "If that is meant, list them with an empty area.",
            SpiceWarning,
            stacklevel=4,
        )
    return labels


def _checked(network: Network, pairs: Iterable[tuple[Any, Any]]) -> dict[int, Label]:
    labels: dict[int, Label] = {}
    for key, given in pairs:
        bus, label = element_number("A bus in the areas", key), as_label(given)
        if labels.setdefault(bus, label) != label:
            raise InputError(f"Bus {bus} is in areas {labels[bus]} and {label}. Keep one.")
    if unknown := sorted(labels.keys() - set(network.bus[:, 0].tolist())):
        raise InputError(
            f"The areas name buses that {network.name} does not have: {listing(unknown)}. "
            "Use the numbers in the first column of the case's bus table."
        )
    return {bus: labels[bus] for bus in network.grid.bus.tolist() if bus in labels}
