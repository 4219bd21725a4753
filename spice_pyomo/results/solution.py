"""One operating point of the grid."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo.network import Network
from spice_pyomo.network.columns import BUS_I, PG, QG, VA, VG, VM
from spice_pyomo.quantities import BRANCH_PARAMETERS, LOSSES, REPORTED, Layout
from spice_pyomo.results.shown import Shown
from spice_pyomo.results.tables import frame, table_of, with_bus_names
from spice_pyomo.support import Array, DataFrame, Series
from spice_pyomo.uncertainty import Uncertainty

BINDING_COLUMNS = ["quantity", "element", "where", "side", "limit", "price"]
NEAR_COLLAPSE = "It is the nearness of collapse that binds, and no limit."  # an outage's reason
_PLANT_COLUMNS = {"plant": str, "bus": int} | dict.fromkeys(
    ("available_mw", "share", "p_mw", "q_mvar"), float
)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Shown):
    """A solved power flow or optimal power flow. Elements out of service have no row.

    `cost` is in money per hour, and None for a plain power flow.
    """

    source: Network
    layout: Layout
    state: Array
    iterations: int = 0
    cost: float | None = None
    prices: dict[str, Array] = field(default_factory=dict)
    set_points: dict[str, Array] = field(default_factory=dict)  # an OPF's, by component name
    binding_rows: list[tuple[Any, ...]] = field(default_factory=list)
    relies_on: tuple[str, ...] | None = None  # if not what the source relies on
    outages: DataFrame | None = None  # of an OPF that was given some
    uncertainty: Uncertainty | None = None  # whose plants an optimiser has dispatched around
    reserves: dict[str, Array] = field(default_factory=dict)  # by column of `generators`
    plain_cost: float | None = None  # without the outages, if that was found on the way
    _view = "solution"

    def __repr__(self) -> str:
        vm = np.abs(self.layout.phasors(self.state))
        cost = "" if self.cost is None else f", cost {self.cost:,.2f}"
        return f"<Solution of {self.source.name}: {vm.min():.3f} to {vm.max():.3f} p.u.{cost}>"

    @cached_property
    def buses(self) -> DataFrame:
        """vm_pu and va_deg; for an OPF also the marginal costs price_mw and price_mvar."""
        voltages = self.layout.phasors(self.state)
        columns = {"vm_pu": np.abs(voltages), "va_deg": np.angle(voltages, deg=True)}
        return frame(columns | self.prices, self.layout.grid.bus, "bus")

    @cached_property
    def generators(self) -> DataFrame:
        """bus, pg_mw and qg_mvar. Under chance constraints also `participation`, and how far the
        unit moves in the intact grid at the δ of "active": `reserve_up_mw`, `reserve_down_mw`."""
        grid = self.layout.grid
        columns = {"bus": grid.bus[grid.gen_bus]} | self.values(["pg_mw", "qg_mvar"])
        return frame(columns | self.reserves, grid.gen, "generator")

    @property
    def plants(self) -> DataFrame:
        """The study's plants: `bus`, mean `available_mw`, the `share` taken, `p_mw`, `q_mvar`."""
        rows = (
            self.uncertainty.source_table.plant_rows(self.source.grid.plant_settings)
            if self.uncertainty
            else []
        )
        return table_of(rows, _PLANT_COLUMNS).set_index("plant")

    @property
    def dc_lines(self) -> DataFrame:
        """Each running line's `from_bus`, `to_bus`, `sent_mw` and `delivered_mw`."""
        grid = self.source.grid
        ends, power = grid.bus[grid.dc.ends], grid.dc.power.real * grid.base_mva
        columns = {
            "from_bus": ends[0],
            "to_bus": ends[1],
            "sent_mw": -power[0],
            "delivered_mw": power[1],
        }
        return frame(columns, grid.dc.rows + 1, "dc_line")

    @cached_property
    def branches(self) -> DataFrame:
        """The buses, and the power and current that flow in at each end."""
        grid = self.layout.grid
        buses = {"from_bus": grid.bus[grid.from_bus], "to_bus": grid.bus[grid.to_bus]}
        return frame(
            buses | self.values([q.name for q in REPORTED if q.element == "branch"]),
            grid.branch,
            "branch",
        )

    @property
    def losses_mw(self) -> float:
        """The active power lost in the branches."""
        block = self.layout.loss_block()
        return float(dict(block.compute(self.state[block.rows, None]))[LOSSES][0, 0])

    @property
    def variables(self) -> dict[str, Series]:
        """The variables that an edited model adds, by name."""
        layout = self.layout
        return {
            name: frame({name: values}, layout.elements(name), "element")[name]
            for name, values in self.values([n for n in layout.names if n in layout.extras]).items()
        }

    @property
    def binding(self) -> DataFrame:
        """An OPF's binding limits, with the `price` saved per hour by easing each by one unit."""
        table = with_bus_names(frame(self.binding_rows, columns=BINDING_COLUMNS), self.layout)
        return table.sort_values("price", ascending=False, ignore_index=True)

    @cached_property
    def network(self) -> Network:
        """The network with this dispatch and these voltages as its set-points."""
        grid, voltages = self.layout.grid, self.layout.phasors(self.state)
        bus, gen = self.source.bus.copy(), self.source.gen.copy()
        running = np.isin(bus[:, BUS_I], grid.bus)
        bus[running, VM], bus[running, VA] = np.abs(voltages), np.angle(voltages, deg=True)
        outputs = self.values(["pg_mw", "qg_mvar"])
        gen[grid.gen - 1, PG], gen[grid.gen - 1, QG] = outputs["pg_mw"], outputs["qg_mvar"]
        gen[grid.gen - 1, VG] = np.abs(voltages)[grid.regulation.regulated[grid.gen_bus]]
        branch = self.source.branch.copy()
        for name, (column, unit) in BRANCH_PARAMETERS.items():
            if len(self.layout.adjustable) and name in self.layout.extras:
                rows = np.array(self.layout.elements(name)) - 1
                branch[rows, column] = unit * self.values([name])[name]
        relies_on = self.source.relies_on if self.relies_on is None else self.relies_on
        changes: dict[str, Any] = {"bus": bus, "gen": gen, "branch": branch, "relies_on": relies_on}
        return replace(self.source, **changes, voltage_schedule=self._schedule(np.abs(voltages)))

    def _schedule(self, magnitudes: Array) -> Array | None:
        """A power flow keeps the scheduled voltages beside its own, and a dispatch has none."""
        grid = self.source.grid
        rows = np.column_stack([grid.bus, magnitudes[grid.regulation.regulated], grid.v_scheduled])
        return rows[~np.isnan(grid.v_scheduled)] if self.cost is None else None

    def values(self, names: list[str]) -> dict[str, Array]:
        values = dict.fromkeys(names, np.empty(0))
        for block in self.layout.blocks(names, len(self.state) + len(self.layout.grid.branch)):
            values |= {name: v[:, 0] for name, v in block.compute(self.state[block.rows, None])}
        return values
