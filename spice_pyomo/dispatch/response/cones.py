"""The coefficients of near limits as functions of the decisions, in few coordinates."""

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.choices import Choices
from spice_pyomo.dispatch.records import Spread
from spice_pyomo.dispatch.response.sensitivity import sensitivity
from spice_pyomo.formulations import Cone, Imbalance
from spice_pyomo.results import mean_at
from spice_pyomo.support import Array, tolerances


class Cones:
    """At the dispatch of `spread`, where the plants that may be curtailed have these `shares`.

    The coordinates are the inputs that move those plants, and one more for the rest of the
    imbalance. Each imbalance and cone is scaled by its `size`, and its norm is now `deviation`.
    """

    def __init__(self, spread: Spread, entries: Array, choices: Choices, shares: Array) -> None:
        system, grid = spread.flow.system, spread.flow.grid
        self._shares, self._unit_island = shares, grid.island[grid.gen_bus]
        self.slopes = system.numbers("imbalance_slope").reshape(grid.island.max() + 1, -1)
        _, buses, self._plants = choices.curtailed(self.slopes.shape[1], grid.base_mva)
        self._own = self._plants.any(axis=0)
        self._plant_island = grid.island[grid.positions(buses)]
        self.found, self.inputs = sensitivity(spread, entries, buses), spread.samples.states.inputs
        # Under saturation the response is to a unit that departs from all the others' lines.
        self._factors = system.numbers("participation") * (grid.stops is None)
        self.islands = [self._imbalance(i) for i in range(len(self.slopes))]

    def _by_plant(self, island: int) -> Array:
        return (self._plants.real * (self._plant_island == island)[:, None])[:, self._own]

    def _imbalance(self, island: int) -> tuple[Imbalance, float, float]:
        """With its size and its deviation."""
        m, by_plant = self.slopes[island], np.pad(self._by_plant(island), ((0, 0), (0, 1)))
        now = np.r_[m[self._own], np.linalg.norm(m[~self._own])]
        size = max(float(np.linalg.norm(now)), float(np.linalg.norm(by_plant)), tolerances.OPTIMUM)
        rest = tuning.CONE_FLOOR * bool(by_plant.any())
        scaled = Imbalance((now - self._shares @ by_plant) / size, by_plant / size, rest)
        return scaled, size, float(np.hypot(np.linalg.norm(now) / size, rest))

    def cone(self, place: int, moving: Array) -> tuple[Cone, float, float]:
        """Likewise, of the entry at that `place`. `moving` marks the units that may share."""
        c, h, drawn = self.found.inputs[place], self.found.units[place], self.found.buses[place]
        island = int(self._unit_island[np.abs(h).argmax()]) if h.any() else 0
        (_, scale, _), m, own = self.islands[island], self.slopes[island], self._own
        h = h * (self._unit_island == island)
        others = self._others(island)
        now = np.r_[c[own], c[~own] @ others]
        across = float(np.linalg.norm(c[~own] - now[-1] * others))
        by_plant = np.pad((drawn.conj()[:, None] * self._plants[:, own]).real, ((0, 0), (0, 1)))
        constant = (
            now - self._shares @ by_plant - (h @ self._factors) * np.r_[m[own], m[~own] @ others]
        )
        reach = np.linalg.norm(by_plant) + scale * (h[moving].std() if moving.any() else 0)
        size = max(float(np.linalg.norm(c)), float(reach) / 4, tolerances.LIMIT)
        rest = float(np.hypot(across / size, tuning.CONE_FLOOR))
        by_unit = h * scale / size
        cone = Cone(constant / size, by_plant / size, rest, by_unit, island, now / size)
        return cone, size, float(np.hypot(np.linalg.norm(now) / size, rest))

    def tilt(self, slopes: Array, values: Array, aim: float, island: int) -> Array:
        """In the coordinates, what the slope of a margin has besides that of the deviation. It is
        the mean input at the margin's end, less its part along the quantity's own `slopes`, and
        tells the plants whose errors have heavy tails."""
        if not (self._own.any() and slopes.any()):
            return np.zeros(self._own.sum() + 1)
        edge = mean_at(values, aim, self.inputs)
        edge -= slopes * (edge @ slopes) / (slopes @ slopes)
        return np.r_[edge[self._own], edge[~self._own] @ self._others(island)]

    def _others(self, island: int) -> Array:
        """The direction of the last coordinate."""
        rest = self.slopes[island, ~self._own]
        return rest / max(float(np.linalg.norm(rest)), 1e-300)
