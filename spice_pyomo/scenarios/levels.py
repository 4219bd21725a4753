"""A grid and its study at another load, and at other forecasts."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Network
from spice_pyomo.network import columns as c
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Uncertainty

AREA, FORECAST, SIZE = "load_factor", "forecast_mw", "std_mw"


class Level(NamedTuple):
    """Each of the `changes` is a kind of number, the name of an area or a source, and its value.
    An area's factor stands in place of the `load_factor`."""

    load_factor: float = 1.0
    changes: tuple[tuple[str, str, float], ...] = ()

    def of(self, kind: str) -> dict[str, float]:
        return {name: value for own, name, value in self.changes if own == kind}

    def factors(self, network: Network, uncertainty: Uncertainty | None, buses: Array) -> Array:
        """On the loads at these bus numbers."""
        factors, own = np.full(len(buses), self.load_factor), self.of(AREA)
        for name, members in areas_of(network, uncertainty).items() if own else ():
            factors[np.isin(buses, members)] = own.get(name, self.load_factor)
        return factors

    def network(self, base: Network, uncertainty: Uncertainty | None) -> Network:
        bus = base.bus.copy()
        bus[:, [c.PD, c.QD]] *= self.factors(base, uncertainty, bus[:, c.BUS_I])[:, None]
        return replace(base, bus=bus)

    def uncertainty(self, network: Network, base: Uncertainty) -> Uncertainty:
        table, sizes, found = base.source_table, self.of(SIZE), base
        plants = {n: sizes.pop(n) for n in np.array(table.names)[table.is_plant] if n in sizes}
        if plants or self.of(FORECAST):
            found, unmet = _reread(base, self.of(FORECAST), plants)
            sizes |= unmet
        buses = table.bus[np.unique(table.source, return_index=True)[1]]
        found = found.scaled(self.factors(network, base, buses))
        return _resized(found, sizes) if sizes else found


def areas_of(network: Network, uncertainty: Uncertainty | None) -> dict[str, Array]:
    """The buses of the study's areas, or of the case's if it has none."""
    grid = network.grid
    labels = uncertainty.areas if uncertainty else None
    areas: dict[str, list[int]] = {}
    for bus, label in (
        labels or dict(zip(grid.bus.tolist(), grid.area.tolist(), strict=True))
    ).items():
        areas.setdefault(f"area {label}", []).append(bus)
    return {name: np.array(buses) for name, buses in areas.items()}


def _reread(
    base: Uncertainty, forecasts: dict[str, float], sizes: dict[str, float]
) -> tuple[Uncertainty, dict[str, float]]:
    """A plant's capacity shapes its errors, and so its correlations. So the study is read again.
    Also returns the sizes of the plants that take theirs from records."""
    if base.reread is None:
        raise InputError(
            "A saved uncertainty does not say how its plants' errors follow their forecasts. Make "
            "it with read_uncertainty."
        )
    with warnings.catch_warnings(action="ignore", category=SpiceWarning):  # as at the first reading
        found = base.reread(forecasts, sizes)
    unmet = {name: size for name, size in sizes.items() if name in found.recorded}
    table = base.source_table.with_those_of(found.source_table, [*forecasts, *sizes])
    again = partial(_again, base.reread, forecasts, sizes)
    return replace(found, participation=base.participation, source_table=table, reread=again), unmet


def _again(reread: Any, forecasts: Any, sizes: Any, new_forecasts: Any, new_sizes: Any) -> Any:
    return reread(forecasts | new_forecasts, sizes | new_sizes)


def _resized(uncertainty: Uncertainty, sizes: dict[str, float]) -> Uncertainty:
    table = uncertainty.source_table
    factors = np.ones(len(table.names))
    for name, size in sizes.items():
        i = table.names.index(name)
        capped = table.error_range_mw is not None and np.isfinite(table.error_range_mw[i]).any()
        if capped or (size and not table.std_mw[i]):
            cause = "takes its errors from records, within its capacity" if capped else "has none"
            raise InputError(
                f"The size of the error of {name} cannot be changed, since it {cause}. Leave that "
                "column out of the profile, or give it a std_mw in the study."
            )
        factors[i] = size and size / abs(table.std_mw[i])
    return replace(uncertainty, source_table=table.widened(factors))
