"""Stores, as a study or a call states them."""

from collections.abc import Mapping
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid
from spice_pyomo.support import element_number, number_in
from spice_pyomo.uncertainty.stores import Store
from spice_pyomo.uncertainty.study_file.section import keyed, repeated, within

_NEEDED = ("bus", "power_mw", "energy_mwh")


def read_stores(grid: Grid, study: Mapping[str, Any]) -> tuple[Store, ...]:
    stores = []
    for place, given in repeated(study, "storage"):
        with within(place):
            stores.append(
                _store(grid, keyed(given, (*_NEEDED, "efficiency", "initial_mwh", "name")))
            )
    return tuple(stores)


def _store(grid: Grid, table: dict[str, Any]) -> Store:
    if missing := [key for key in _NEEDED if key not in table]:
        raise InputError(f"A store needs {' and '.join(missing)}. Add what is missing.")
    bus, energy = element_number("bus", table["bus"]), number_in("energy_mwh", table["energy_mwh"])
    grid.positions([bus])
    return Store(
        name=f"store {table.get('name', bus)}",
        bus=bus,
        power_mw=number_in("power_mw", table["power_mw"]),
        energy_mwh=energy,
        efficiency=number_in("efficiency", table.get("efficiency", 1.0), 0.01, 1),
        initial_mwh=number_in("initial_mwh", table.get("initial_mwh", energy / 2), 0, energy),
    )
