"""A scenario, and its network."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spice_pyomo.network import Grid, Loss, Network
from spice_pyomo.network import columns as c
from spice_pyomo.scenarios.levels import Level
from spice_pyomo.scenarios.outages import Outage
from spice_pyomo.uncertainty import Uncertainty


class Scenario(NamedTuple):
    """The rows of the case that are lost, and then the fields of a `Level`."""

    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    load_factor: float = 1.0
    changes: tuple[tuple[str, str, float], ...] = ()

    @property
    def level(self) -> Level:
        return Level(self.load_factor, self.changes)

    @property
    def row(self) -> int | None:
        return Outage("", self.branches, self.generators).row

    def record(self) -> dict[str, Any]:
        """As tables and journals name it."""
        kind = Outage("", self.branches, self.generators).kind
        group = (
            {"branches": self.branches, "generators": self.generators} if kind == "group" else {}
        )
        changes = {"changes": self.changes} if self.changes else {}
        return {"outage": kind, "row": self.row, "load_factor": self.load_factor} | group | changes

    @staticmethod
    def take_from(record: dict[str, Any]) -> "Scenario":
        """The reverse. Its keys are removed from the record."""
        kind, row = record.pop("outage"), record.pop("row")
        rows = [
            tuple(record.pop(key, [row] * (kind == own)))
            for key, own in (("branches", "branch"), ("generators", "generator"))
        ]
        changes = tuple(map(tuple, record.pop("changes", ())))
        return Scenario(rows[0], rows[1], record.pop("load_factor"), changes)


BASE = Scenario()


def at_level(base: Network, uncertainty: Uncertainty, level: Level, saturate: bool) -> Network:
    """`base` with its loads multiplied. The participation factors share out the change in each
    island, which saturated units do without new set-points."""
    grid, moved, gen = base.grid, level.network(base, uncertainty), base.gen.copy()
    if not saturate:
        lacking = np.bincount(
            grid.island, grid.pd * (level.factors(base, uncertainty, grid.bus) - 1)
        )
        shares = uncertainty.shares(grid) * lacking[grid.island[grid.gen_bus]]
        gen[grid.gen - 1, c.PG] += shares * grid.base_mva
        gen[grid.gen - 1, c.QG] += shares * grid.base_mva * grid.capability.load_q_per_p
    return replace(moved, gen=gen)


def without(network: Network, loss: Loss, limits: Grid) -> Network:
    """What is left of it, as a case with these ratings and voltage limits."""
    grid, bus, gen, branch = (
        loss.grid,
        network.bus.copy(),
        network.gen.copy(),
        network.branch.copy(),
    )
    rows = np.flatnonzero(np.isin(bus[:, c.BUS_I], grid.bus))
    bus[rows, c.VMIN], bus[rows, c.VMAX] = limits.vmin, limits.vmax
    branch[grid.branch - 1, c.RATE_A] = np.nan_to_num(limits.rate * grid.base_mva, posinf=0)
    bus[rows[loss.buses], c.BUS_TYPE] = c.NONE
    gen[grid.gen[loss.units] - 1, c.GEN_STATUS] = 0
    branch[grid.branch[loss.branches] - 1, c.BR_STATUS] = 0
    return replace(network, bus=bus, gen=gen, branch=branch)
