"""What an outage takes from a grid. If it splits an island, the part with the most load goes on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spice_pyomo.errors import SolveError
from spice_pyomo.network.columns import PQ, REF
from spice_pyomo.network.grid import Grid
from spice_pyomo.support import Array, name_buses


@dataclass(frozen=True, eq=False)
class Loss:
    """Positions in `grid`: the `buses` that are cut off, and the `branches` and `units` that fail
    or are cut off. A DC line trips with either end. `ends` has a column of end (0 for from) and
    branch for each end of a failed branch at a bus that goes on. On the way to an outage, power is
    `drawn` at each bus."""

    grid: Grid
    buses: Array
    branches: Array
    units: Array
    ends: Array
    drawn: Array | None = None

    @staticmethod
    def of(grid: Grid, branches: Sequence[int] = (), generators: Sequence[int] = ()) -> "Loss":
        """From the rows that fail."""
        failed, stopped = np.zeros(len(grid.branch), bool), np.zeros(len(grid.gen), bool)
        failed[np.searchsorted(grid.branch, branches)] = True
        stopped[np.searchsorted(grid.gen, generators)] = True
        dead, ends = _cut_off(grid, failed), np.array([grid.from_bus, grid.to_bus])
        if len(tripped := grid.dc.rows[dead[grid.dc.ends].any(axis=0)]):
            stopped |= np.isin(grid.dc_line, tripped)
        return Loss(
            grid,
            buses=np.flatnonzero(dead),
            branches=np.flatnonzero(failed | dead[ends].any(axis=0)),
            units=np.flatnonzero(stopped | dead[grid.gen_bus]),
            ends=np.argwhere(failed & ~dead[ends]).T,
        )

    @property
    def running(self) -> Array:
        return ~_marked(self.units, self.grid.gen)

    @property
    def load_mw(self) -> float:
        return float(self.grid.pd[self.buses].sum() * self.grid.base_mva)

    def dc_power(self, before: Array) -> Array:
        """Per bus that goes on, what it had of the DC lines' (2, lines) powers and has lost."""
        dc, dead = self.grid.dc, _marked(self.buses, self.grid.bus)
        return dc.by_bus(len(dead), before * (dead[dc.ends[0]] | dead[dc.ends[1]])) * ~dead

    @property
    def cut_off(self) -> str:
        """In words, or nothing."""
        grid = self.grid
        own = grid.fixed_generation - np.nan_to_num(grid.forecast_bias)  # no load's mean error
        plants = (grid.p_forecast + own.real)[self.buses].sum()
        output = grid.pg[np.isin(grid.gen_bus, self.buses)].sum() + plants
        return bool(len(self.buses)) * (
            f"Cuts off {name_buses(grid.bus[self.buses])}, with {self.load_mw:z,.1f} MW of load "
            f"and {output * grid.base_mva:z,.1f} MW of generation."
        )

    def slack_units(self) -> dict[int, int]:
        """By slack bus, the unit that takes its slack. A bus that has none left is left out, unless
        it was its island's last: then the bus of the largest unit inherits it."""
        grid, running = self.grid, self.running & (self.grid.dc_line < 0)
        units: dict[int, int] = {}
        for island in range(grid.island.max() + 1):
            left = np.flatnonzero(running & (grid.island[grid.gen_bus] == island))
            own, at = (
                np.flatnonzero((grid.kind == REF) & (grid.island == island)),
                grid.gen_bus[left],
            )
            if not len(left):
                raise SolveError(f"No generator is left on the island of bus {grid.bus[own[0]]}.")
            found = {int(bus): int(left[np.argmax(at == bus)]) for bus in own if bus in at}
            heir = at[np.lexsort((-grid.pmax[left], grid.kind[at] == PQ))[0]]
            units |= found or {int(own[0]): int(left[np.argmax(at == heir)])}
        return units

    def applied(self, limits: Grid) -> Grid:
        """`limits` with the same elements, of which the lost ones carry and limit nothing."""
        bus, branch = _marked(self.buses, limits.bus), _marked(self.branches, limits.branch)
        unit, at = ~self.running, limits.gen_bus
        # Beside running units, a lost one's reactive limits count towards those of its bus.
        beside = np.bincount(at, ~unit, len(bus))[at] > 0
        reactive = np.where(beside, 0.0, np.inf)
        lifted: dict[str, tuple[Array, Any]] = {
            **dict.fromkeys(("yff", "yft", "ytf", "ytt"), (branch, 0)),
            **dict.fromkeys(("rate", "angmax"), (branch, np.inf)),
            **dict.fromkeys(("pmax", "curve_max"), (unit, np.inf)),
            **dict.fromkeys(("pmin", "curve_min"), (unit, -np.inf)),
            **{"vmin": (bus, -np.inf), "vmax": (bus, np.inf), "angmin": (branch, -np.inf)},
            **{"qmin": (unit, -reactive), "qmax": (unit, reactive)},
        }
        changes = {n: np.where(lost, to, getattr(limits, n)) for n, (lost, to) in lifted.items()}
        heirs = tuple(self.slack_units().values()) if len(self.units) else ()
        return replace(limits, **changes, slack_units=heirs)


def _marked(positions: Array, among: Array) -> Array:
    mask = np.zeros(len(among), dtype=bool)
    mask[positions] = True
    return mask


def _cut_off(grid: Grid, failed: Array) -> Array:
    """Marks the buses outside each island's part with the most load, or else the most buses."""
    if not failed.any():
        return np.zeros(len(grid.bus), dtype=bool)
    ends = grid.from_bus[~failed], grid.to_bus[~failed]
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(grid.bus),) * 2)
    count, part = connected_components(links, directed=False)
    if count == grid.island.max() + 1:
        return np.zeros(len(grid.bus), dtype=bool)
    order = np.lexsort((-np.bincount(part), -np.bincount(part, np.maximum(grid.pd, 0))))
    island = grid.island[np.unique(part, return_index=True)[1]]
    return ~np.isin(part, order[np.unique(island[order], return_index=True)[1]])
