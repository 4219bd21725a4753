"""The numbers in a power flow model that can change while its equations stay the same."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.formulations.sharing import reactive_shares, regulating, sharing_values
from spice_pyomo.network import Grid
from spice_pyomo.network.columns import PQ, REF
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import (
    UNSTATED,
    Uncertainty,
    forecast,
    participation_factors,
    plants_output,
)

# Their last index is "p" or "q", so their numbers are complex ones side by side.
DC_POWER, ZIP_INJECTED, ZIP_SLOPE = "dc_power_", "zip_load_.injected", "zip_load_.slope"


class OperatingPoint:
    """Loads, their response to the inputs, and set-points, by the model's component names."""

    def __init__(self, grid: Grid, uncertainty: Uncertainty | None) -> None:
        self.grid = grid
        buses, demand = len(grid.bus), None
        if uncertainty is None:
            self.marginals: tuple[Any, ...] = ()
            response = sparse.coo_array((buses, 0), dtype=complex)
            shares = participation_factors(grid, UNSTATED)
        else:
            self.marginals = tuple(uncertainty.marginals)
            demand = uncertainty.demand(grid)
            response = sparse.coo_array(demand.p + 1j * demand.q)
            shares = uncertainty.shares(grid)
        self._response = response
        self.pattern = grid.bus[response.row], response.col
        p_forecast, q_forecast = forecast(grid, demand)
        self._plants = sparse.csr_array(response.shape, dtype=complex)
        if uncertainty is not None and len(grid.zip_buses):
            self._plants = sparse.csr_array(uncertainty.plant_slopes(grid) @ uncertainty.mixing)
        # Of the pairs, those in which a plant stands beside a load that depends on voltage.
        self.beside = (
            np.isin(response.row, grid.zip_buses) & (np.diff(self._plants.indptr) > 0)[response.row]
        )
        islands = sparse.csr_array((np.ones(buses), (grid.island, np.arange(buses))))
        regulated = grid.kind != PQ
        self.reactive_shares = reactive_shares(grid, grid.qg, regulating(grid))
        self.values = {
            "p_load": grid.pd - grid.p_fixed - p_forecast,
            "q_load": grid.qd - grid.q_fixed - q_forecast,
            "p_slope": response.data.real,
            "q_slope": response.data.imag,
            # A forecast that the dispatch does not count on yet is a change in demand.
            "imbalance_offset": islands @ (grid.p_forecast - p_forecast),
            "imbalance_slope": (islands @ response.real).toarray().ravel(),
            "p_set": grid.pg,
            "participation": shares,
            "q_set": grid.qg[~regulated[grid.gen_bus]],
            "v_set": grid.v_set[regulated],
            **sharing_values(self.reactive_shares),
        }
        if len(grid.dc.rows):
            self.values[DC_POWER] = grid.dc.power.ravel().view(float)
        if len(grid.zip_buses):
            injected = plants_output(grid, demand) + grid.p_fixed + 1j * grid.q_fixed
            self.values[ZIP_INJECTED] = injected[grid.zip_buses].view(float)
            self.values[ZIP_SLOPE] = self.slopes_at(self)[ZIP_SLOPE]

    @property
    def load_inputs(self) -> list[tuple[int, int]]:
        """The (bus, input) pairs in which the input moves the bus's demand."""
        return list(zip(*(part.tolist() for part in self.pattern), strict=True))

    def slopes_at(self, other: "OperatingPoint") -> dict[str, Array]:
        """The demand's slopes at the pairs that `other` has."""
        at = self.grid.positions(other.pattern[0]), other.pattern[1]
        slopes = sparse.csr_array(self._response)[at] if len(at[1]) else np.zeros(0)
        found = {"p_slope": slopes.real, "q_slope": slopes.imag}
        if len(self.grid.zip_buses):
            beside = at[0][other.beside], at[1][other.beside]
            found[ZIP_SLOPE] = self._plants[beside].view(float) if len(beside[0]) else np.zeros(0)
        return found

    def demand_at(self, other: "OperatingPoint") -> dict[str, Array]:
        """All that plants and DC lines change in the model of `other`."""
        names = "p_load", "q_load", "imbalance_slope", DC_POWER, ZIP_INJECTED
        return {n: self.values[n] for n in names if n in self.values} | self.slopes_at(other)

    def entries(self, name: str) -> dict[Any, float]:
        """One component's numbers by its index."""
        g = self.grid
        regulated = g.kind != PQ
        indices = {
            **dict.fromkeys(("p_load", "q_load"), g.bus.tolist()),
            **dict.fromkeys(("p_slope", "q_slope"), self.load_inputs),
            **dict.fromkeys(("p_set", "participation"), g.gen.tolist()),
            "q_set": g.gen[~regulated[g.gen_bus]].tolist(),
            "v_set": g.bus[regulated].tolist(),
        }
        return dict(zip(indices[name], self.values[name].tolist(), strict=True))

    def structure(self) -> bytes:
        """A digest that is equal for two operating points if one model serves both."""
        g = self.grid
        leaders = {unit: share.leader for unit, share in self.reactive_shares.items()}
        digest = hashlib.sha256(repr((len(self.marginals), leaders, g.power_size)).encode())
        wiring = (g.bus, g.kind, g.island, g.gen, g.gen_bus, g.va[g.kind == REF], *self.pattern)
        admittances = g.ybus.indptr, g.ybus.indices, g.ybus.data
        control = g.regulation.regulated, g.regulation.share, g.regulation.offset
        loads = g.zip_shares, self.beside, g.dc.rows
        for array in (*wiring, g.capability.load_q_per_p, *admittances, *control, *loads):
            digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.digest()


def write_values(model: Any, values: Mapping[str, Array]) -> None:
    """Put numbers, by component name, into a model."""
    for name, numbers in values.items():
        for entry, number in zip(
            model.find_component(name).values(), numbers.tolist(), strict=True
        ):
            if entry.value != number:
                if entry.is_variable_type():  # an optimum may lie a hair outside its bounds
                    entry.set_value(number, skip_validation=True)
                else:
                    entry.set_value(number)
