"""A list of outages, and the limits that hold after one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.network import Grid, Network
from spice_pyomo.network import columns as c
from spice_pyomo.support import count

RATINGS = {"A": c.RATE_A, "B": c.RATE_B, "C": c.RATE_C}


@dataclass(frozen=True)
class Outage:
    """The rows of the case that are lost together, in ascending order."""

    name: str = ""
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()

    @property
    def kind(self) -> str:
        lost = ["branch"] * len(self.branches) + ["generator"] * len(self.generators)
        return "group" if len(lost) > 1 else "".join(lost) or "none"

    @property
    def row(self) -> int | None:
        rows = self.branches + self.generators
        return rows[0] if len(rows) == 1 else None


@dataclass(frozen=True, eq=False, repr=False)
class Outages:
    """What `outages` makes. It goes by rows, so it serves the same case at any dispatch."""

    listed: tuple[Outage, ...]
    rating: str
    rating_factor: float
    voltage_band: float

    def __len__(self) -> int:
        return len(self.listed)

    def __iter__(self) -> Iterator[Outage]:
        return iter(self.listed)

    def __repr__(self) -> str:
        limits = f"{self.rating_factor:g} × rating {self.rating}, band {self.voltage_band:g} p.u."
        return f"<Outages: {count(len(self), 'outage')}, {limits}>"

    def emergency_limits(self, network: Network, grid: Grid) -> Grid:
        """`grid`, which is the network's but for any lifted limits, with those after an outage."""
        chosen = network.branch[grid.branch - 1, RATINGS[self.rating]] / grid.base_mva
        return replace(
            grid,
            rate=self.rating_factor * np.maximum(chosen, grid.rate),
            vmin=grid.vmin - self.voltage_band,
            vmax=grid.vmax + self.voltage_band,
        )
