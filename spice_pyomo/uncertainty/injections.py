"""What injects power besides the generators: plants, fixed generation and storage, and DC lines."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spice_pyomo.network import Grid
from spice_pyomo.support import Array
from spice_pyomo.uncertainty.forecast import plants_output
from spice_pyomo.uncertainty.model import Uncertainty


@dataclass(frozen=True, eq=False)
class Injections:
    """A row for each. It injects `mean` + `slopes` ξ, which are complex and in per unit. The
    `source_slopes` are by standardised source, before any reduction."""

    names: list[str]
    bus: Array  # numbers
    mean: Array
    slopes: sparse.csr_array
    source_slopes: sparse.csr_array


def injections(grid: Grid, uncertainty: Uncertainty | None) -> Injections:
    """The study's plants by their names, and then by bus what the network has of its own."""
    demand = uncertainty.demand(grid) if uncertainty else None
    own = plants_output(grid, demand) * (~demand.has_plant if demand else 1)
    own = own + grid.fixed_generation
    if uncertainty:
        table = uncertainty.source_table.as_set(grid.plant_settings)
        replaced = np.zeros(len(table.bus)) if table.replaced_mva is None else table.replaced_mva
        np.subtract.at(own, grid.positions(table.bus), replaced / grid.base_mva)
    fixed = {"fixed generation": own, "DC lines": grid.dc.by_bus(len(grid.bus))}
    rows = [
        (f"{kind} at bus {grid.bus[i]}", grid.bus[i], power[i])
        for kind, power in fixed.items()
        for i in np.flatnonzero(np.abs(power) > 1e-12 * grid.power_size)
    ]
    slopes = by_source = sparse.csr_array((len(rows), 0))
    if uncertainty:
        entries = table.plants
        plants, mean = (table.source[entries], table.available_mva[entries] / grid.base_mva)
        rows[:0] = zip(np.take(table.names, plants).tolist(), table.bus[entries], mean, strict=True)
        rises = -table.slope_mva[entries] / grid.base_mva, (np.arange(len(plants)), plants)
        by_source = sparse.csr_array(rises, shape=(len(rows), len(table.names)))
        slopes = sparse.csr_array(by_source @ uncertainty.mixing)
    names, bus, means = ([row[i] for row in rows] for i in range(3))
    return Injections(names, np.array(bus), np.array(means), slopes, by_source)
