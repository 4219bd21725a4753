"""Limits on random quantities, held a multiple of the standard deviation away from the mean."""

from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo

from spice_pyomo.projection.mirror import Mirror, by_component

# Added in quadrature to every deviation, since the square root has no derivative at zero.
LEAST_DEVIATION = 1e-5
# Variances in per unit are so small that a solver's tolerance would hide them.
_VARIANCE_SCALE = 100.0


@dataclass(frozen=True)
class Limited:
    """A variable or constraint of the source model, its coefficients and its limits."""

    original: Any
    coefficients: list[Any]
    lower: Any
    upper: Any
    multiplier: float


def add_moment_limits(mirror: Mirror, limited: list[Limited]) -> None:
    """For each component x: `x_deviation`, `x_variance`, `x_lower`, `x_upper` and multipliers."""
    for component, group in by_component([item.original for item in limited], range(len(limited))):
        items = {limited[i].original.index(): limited[i] for i in group}
        deviation = mirror.declare(
            component, pyo.Var, list(items), "_deviation", bounds=(0, None), initialize=1e-2
        )
        variance = mirror.declare(component, pyo.Constraint, list(items), "_variance")
        for index, item in items.items():
            squares = sum(c * c for c in item.coefficients[1:]) + LEAST_DEVIATION**2
            variance[index] = _VARIANCE_SCALE * (deviation[index] ** 2 - squares) == 0

        for side in ("lower", "upper"):
            indices = [index for index, item in items.items() if getattr(item, side) is not None]
            if not indices:
                continue
            multiplier = mirror.declare(
                component, pyo.Param, indices, f"_{side}_multiplier", mutable=True, within=pyo.Reals
            )
            limit = mirror.declare(component, pyo.Constraint, indices, f"_{side}")
            for index in indices:
                item = items[index]
                multiplier[index] = item.multiplier
                mean, margin = item.coefficients[0], multiplier[index] * deviation[index]
                limit[index] = (
                    mean - margin >= item.lower if side == "lower" else mean + margin <= item.upper
                )
