"""One round's rows, whose margins follow the decisions and pass through those measured."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.response.cones import Cones
from spice_pyomo.formulations import ResponseBlock, cost_curves, description
from spice_pyomo.support import Array

# A skewed quantity's margin says little of how it will grow. So its slope in the deviation is kept
# within these multiples of a normal quantity's.
_SLOPES = 0.9, 3.0


@dataclass(frozen=True, eq=False)
class Row:
    side: int
    entry: int
    margin: Any
    constraint: Any
    give: Any


class ResponseRows:
    """Belongs inside the problem's `editing`. `tail` is the least risk of any limit. `sums` has
    each island's equation for its factors, and `responses` each cone's with its slopes in them."""

    def __init__(
        self,
        problem: DispatchProblem,
        block: ResponseBlock,
        cones: Cones,
        tail: float,
        penalty: float,
    ) -> None:
        self._problem, self._block, self._cones, self._penalty = problem, block, cones, penalty
        self._normal = max(NormalDist().inv_cdf(1 - tail), 0.1)
        self._island = problem.grid.island[problem.grid.gen_bus]
        self._curves = {} if description(problem.model).objective else cost_curves(problem.network)
        self.rows: list[Row] = []
        self.responses: list[tuple[Any, Array]] = []
        self.sums = [
            block.add_island(imbalance, self._island == i)
            for i, (imbalance, *_) in enumerate(cones.islands)
        ]
        self._tilts: dict[tuple[int, int], Any] = {}

    def add_unit(self, unit: int, room: Array, sides: list[int]) -> None:
        """Its `room` on these sides, and what the bends of its cost add to the mean."""
        problem, block, island = self._problem, self._block, int(self._island[unit])
        (_, size, now), row = self._cones.islands[island], int(problem.grid.gen[unit])
        deviation = block.times_factor(("deviation",), unit, block.deviations[island])
        if (curve := self._curves.get(("pg", row), np.zeros(0))).ndim == 1 and len(curve) > 2:
            bend = float(np.polyval(np.polyder(curve[::-1], 2), problem.model.pg[row].value))
            block.add_cost(max(bend, 0.0) / 2 * size**2 * deviation * deviation)
        elif curve.ndim == 2 and len(curve) > 1:
            block.add_kinks(row, curve, size * deviation)
        entry = int(problem.limits.entries["pg_mw"][unit])
        for side in sides:
            margin = self._normal * size * deviation
            if (
                now > 2 * tuning.CONE_FLOOR
            ):  # or else all plants are curtailed, and nothing is known
                tilt = self._tilt_of_imbalance(island, side, room[side])
                margin = float(room[side] / now) * deviation
                margin += (
                    size * block.times_factor(("tilt", side), unit, tilt) if tilt is not None else 0
                )
            self._add(side, entry, margin / float(problem.limits.per_unit[entry]))

    def _tilt_of_imbalance(self, island: int, side: int, room: float) -> Any:
        if (island, side) not in self._tilts:
            slopes, sign = self._cones.slopes[island], 2 * side - 1
            tilt = sign * self._cones.tilt(slopes, sign * self._cones.inputs @ slopes, room, island)
            parts = self._block.imbalances[island]
            self._tilts[island, side] = _change(tilt, parts) if tilt.any() else None
        return self._tilts[island, side]

    def add_cone(
        self, place: int, entry: int, moving: Array, measured: dict[int, tuple[float, Array, float]]
    ) -> None:
        """`measured` has, by side, the margin, and the signed samples with their aim."""
        cone, size, now = self._cones.cone(place, moving)
        parts, deviation, equation = self._block.add_cone(entry, cone)
        self.responses += [(equation, cone.by_unit)] * (equation is not None)
        for side, (margin, values, aim) in measured.items():
            slope = float(np.clip(margin / now, *np.multiply(_SLOPES, self._normal * size)))
            tilt = self._cones.tilt(self._cones.found.inputs[place], values, aim, cone.island)
            across = _change((2 * side - 1) * size * tilt, parts, cone.now)
            self._add(side, entry, margin + slope * (deviation - now) + across)

    def _add(self, side: int, entry: int, margin: Any) -> None:
        limits, value = self._problem.limits, self._problem.variables[entry]
        size = float(limits.per_unit[entry])
        if limits.is_flow[entry]:
            least = tuning.LEAST_RATING * float(limits.true[side, entry])
            value = self._block.at_least_magnitude(entry, value / size**2, least)
        elif limits.squared[entry]:
            value = self._block.magnitude(entry, value / size**2)
        else:
            value = value / size
        excess = (2 * side - 1) * (value - float(limits.true[side, entry])) + margin
        penalty = self._penalty * (tuning.STIFF if limits.is_voltage[entry] else 1)
        self.rows.append(
            Row(side, entry, margin, *self._block.add_row((side, entry), excess, penalty))
        )


def _change(weights: Array, parts: list[Any], now: Array | None = None) -> Any:
    """Of the weighted sum of the `parts`, from `now` or else from their values."""
    values = [pyo.value(part) for part in parts] if now is None else now.tolist()
    terms = zip(weights.tolist(), parts, values, strict=True)
    return sum((weight * (part - value) for weight, part, value in terms if weight), 0.0)
