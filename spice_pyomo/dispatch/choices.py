"""What an optimiser may choose of the plants, the DC lines and the stores."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.formulations import (
    OperatingPoint,
    add_dc_flows,
    add_plants,
    add_stores,
    choice_variables,
    curve_cost,
    dc_cost_curves,
)
from spice_pyomo.network import Network, rows_of, with_dc_control
from spice_pyomo.network import columns as c
from spice_pyomo.support import Array, defaults, one_of
from spice_pyomo.uncertainty import Store, Uncertainty, with_forecast


@dataclass(frozen=True)
class Choices:
    """`plants` is the study, if some of its plants are decisions."""

    plants: Uncertainty | None = None
    dc_lines: bool = False
    stores: tuple[Store, ...] = ()

    @staticmethod
    def of(
        network: Network,
        uncertainty: Uncertainty | None,
        dc_lines: str,
        model: Any,
        stores: tuple[Store, ...] = (),
    ) -> "Choices":
        free = uncertainty is not None and uncertainty.source_table.freedom is not None
        optimal = one_of("dc_lines", dc_lines, defaults.DC_LINES) == "optimal"
        if (free or optimal) and model is not None:
            raise InputError(
                'curtail, q_min_mvar and dc_lines="optimal" cannot know what `model` has made of '
                "the plants and lines. Leave those out, and mark the model's own decisions, such "
                "as `injected.share`, in `set_points`."
            )
        lines = rows_of(network, "dcline")[network.grid.dc.rows]
        least, most = lines[:, c.DC_PMIN], lines[:, c.DC_PMAX]
        if optimal and not ((least <= most).all() and (least < most).any()):
            raise InputError(
                f'dc_lines="optimal" needs a running DC line with PMIN below PMAX, and none the '
                f"other way round. Give {network.name} such limits, or leave the option out."
            )
        return Choices(uncertainty if free else None, optimal, stores)

    def __bool__(self) -> bool:
        return self.plants is not None or self.dc_lines or bool(self.stores)

    @property
    def curtails(self) -> bool:
        freedom = None if self.plants is None else self.plants.source_table.freedom
        return freedom is not None and bool(freedom[:, 0].any())

    def curtailed(self, inputs: int, base_mva: float) -> tuple[list[int], list[int], Array]:
        """Those plants' positions among all, their buses, and the complex rise in demand per input
        that each brings when whole."""
        if self.plants is None or not self.curtails:
            return [], [], np.zeros((0, inputs), dtype=complex)
        table = self.plants.source_table
        assert table.freedom is not None
        places = np.flatnonzero(table.freedom[table.source[table.plants], 0])
        entries = table.plants[places]
        slopes = (
            table.slope_mva[entries, None] * self.plants.mixing[table.source[entries]].toarray()
        )
        return places.tolist(), table.bus[entries].tolist(), slopes / base_mva

    def starting_from(self, network: Network, uncertainty: Uncertainty | None) -> Network:
        """With the forecast to cover. A plant that may be curtailed starts whole, or its errors
        would be missing from the model. A line that is dispatched has its converters."""
        if self.plants is not None:
            table = self.plants.source_table
            assert table.freedom is not None
            rows = table.settings(network.grid.plant_settings)
            rows[table.freedom[table.source[table.plants], 0] > 0, c.OUTPUT_SHARE] = 1
            network = _with_settings(network, rows)
        if self.stores:
            idle = [[store.bus, 0.0, 0.0] for store in self.stores]
            network = replace(
                network, fixed_injection=np.vstack([rows_of(network, "fixed_injection"), idle])
            )
        return with_forecast(with_dc_control(network) if self.dc_lines else network, uncertainty)

    def add_to(self, m: Any, network: Network) -> None:
        if self.plants is not None:
            add_plants(m, network, self.plants)
        if self.dc_lines:
            add_dc_flows(m, network)
        if self.stores:
            add_stores(m, network, self.stores)

    def mark_as_set_points(self, m: Any) -> None:
        """So that whoever projects the model has them chosen before the inputs are known."""
        for variable in choice_variables(m):
            m.set_points[variable] = not variable.fixed

    def made(self, m: Any, network: Network) -> Network:
        """The network with the choices that the model holds."""
        base = network.base_mva
        if self.dc_lines:
            lines, rows = rows_of(network, "dcline").copy(), network.grid.dc.rows
            lines[rows, c.DC_PF] = sent = base * _values(m.dc_lines_.sent)
            lines[rows, c.DC_PT] = sent * (1 - lines[rows, c.LOSS1]) - lines[rows, c.LOSS0]
            network = replace(network, dcline=lines)
        if self.stores:
            fixed = rows_of(network, "fixed_injection").copy()
            net = _values(m.stores_.discharge) - _values(m.stores_.charge)
            fixed[-len(net) :, 1] = base * net
            network = replace(network, fixed_injection=fixed)
        if self.plants is not None:
            settings = self.plants.source_table.settings(network.grid.plant_settings)
            settings[:, c.OUTPUT_SHARE] = _values(m.plants_.share)
            settings[:, c.PLANT_MVAR] = base * _values(m.plants_.q_set)
            network = with_forecast(_with_settings(network, settings), self.plants)
        return network

    def cost(self, network: Network) -> float:
        """Of the DC lines' flows, if they are chosen."""
        sent = rows_of(network, "dcline")[:, [c.DC_PF]] / network.base_mva
        curves = dc_cost_curves(network) if self.dc_lines else {}
        return float(sum(curve_cost(curve, sent[i - 1]).sum() for (_, i), curve in curves.items()))


def demand_after(chosen: Network, before: Network, study: Uncertainty | None) -> dict[str, Array]:
    """The numbers that make a model of the network `before` one of the `chosen` network."""
    return OperatingPoint(chosen.grid, study).demand_at(OperatingPoint(before.grid, study))


def _values(variables: Any) -> Array:
    """An optimum may lie a hair outside its bounds."""
    bounds = np.array([v.bounds for v in variables.values()], dtype=float).T
    return np.fmin(np.fmax([v.value for v in variables.values()], bounds[0]), bounds[1])


def _with_settings(network: Network, rows: Array) -> Network:
    """Those of other buses stay."""
    old = rows_of(network, "plant_setting")
    others = old[~np.isin(old[:, c.PLANT_BUS], rows[:, c.PLANT_BUS])]
    return replace(network, plant_setting=np.vstack([others, rows]))
