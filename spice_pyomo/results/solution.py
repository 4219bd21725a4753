"""One operating point of the grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.network import Network
from spice_pyomo.network.columns import BUS_I, PG, QG, VA, VG, VM
from spice_pyomo.network.quantities import REPORTED
from spice_pyomo.results.display import notebook_html
from spice_pyomo.results.layout import LOSSES, Layout
from spice_pyomo.results.tables import frame

if TYPE_CHECKING:
    from pandas import DataFrame, Series

BINDING_COLUMNS = ["quantity", "element", "where", "side", "limit", "price"]


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A solved power flow or optimal power flow. Elements out of service have no row.

    `cost` is in money per hour, and None for a plain power flow.
    """

    _source: Network
    _layout: Layout
    _state: Array
    iterations: int
    cost: float | None = None
    _prices: dict[str, Array] = field(default_factory=dict)
    _binding: list[tuple[Any, ...]] = field(default_factory=list)

    def _repr_html_(self) -> str:
        return notebook_html(self)

    def __repr__(self) -> str:
        vm = np.abs(self._layout.phasors(self._state))
        cost = "" if self.cost is None else f", cost {self.cost:,.2f}"
        return f"<Solution of {self._source.name}: {vm.min():.3f} to {vm.max():.3f} p.u.{cost}>"

    @cached_property
    def buses(self) -> DataFrame:
        """vm_pu and va_deg; for an OPF also the marginal costs price_mw and price_mvar."""
        voltages = self._layout.phasors(self._state)
        columns = {"vm_pu": np.abs(voltages), "va_deg": np.angle(voltages, deg=True)}
        return frame(columns | self._prices, self._layout.grid.bus, "bus")

    @cached_property
    def generators(self) -> DataFrame:
        """bus, pg_mw and qg_mvar."""
        grid = self._layout.grid
        columns = {"bus": grid.bus[grid.gen_bus]} | self._values(["pg_mw", "qg_mvar"])
        return frame(columns, grid.gen, "generator")

    @cached_property
    def branches(self) -> DataFrame:
        """The buses, and the power and current that flow in at each end."""
        grid = self._layout.grid
        buses = {"from_bus": grid.bus[grid.from_bus], "to_bus": grid.bus[grid.to_bus]}
        return frame(
            buses | self._values([q.name for q in REPORTED if q.element == "branch"]),
            grid.branch,
            "branch",
        )

    @property
    def losses_mw(self) -> float:
        """The active power lost in the branches."""
        block = self._layout.loss_block()
        return float(dict(block.compute(self._state[block.rows, None]))[LOSSES][0, 0])

    @property
    def variables(self) -> dict[str, Series]:
        """The variables that an edited model adds, by name."""
        layout = self._layout
        return {
            name: frame({name: values}, layout.elements(name), "element")[name]
            for name, values in self._values(list(layout.extras)).items()
        }

    @property
    def binding(self) -> DataFrame:
        """An OPF's binding limits, with the `price` saved per hour by easing each by one unit."""
        table = frame(self._binding, columns=BINDING_COLUMNS)
        return table.sort_values("price", ascending=False, ignore_index=True)

    @cached_property
    def network(self) -> Network:
        """The network with this dispatch and these voltages as its set-points."""
        grid, voltages = self._layout.grid, self._layout.phasors(self._state)
        bus, gen = self._source.bus.copy(), self._source.gen.copy()
        running = np.isin(bus[:, BUS_I], grid.bus)
        bus[running, VM], bus[running, VA] = np.abs(voltages), np.angle(voltages, deg=True)
        outputs = self._values(["pg_mw", "qg_mvar"])
        gen[grid.gen - 1, PG], gen[grid.gen - 1, QG] = outputs["pg_mw"], outputs["qg_mvar"]
        gen[grid.gen - 1, VG] = np.abs(voltages)[grid.gen_bus]
        return replace(self._source, bus=bus, gen=gen)

    def _values(self, names: list[str]) -> dict[str, Array]:
        values = dict.fromkeys(names, np.empty(0))
        for block in self._layout.blocks(names, len(self._state) + len(self._layout.grid.branch)):
            values |= {name: v[:, 0] for name, v in block.compute(self._state[block.rows, None])}
        return values
