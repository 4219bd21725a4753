"""Limits on random quantities, held a multiple of the standard deviation away from the mean."""

from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo

from spice_pyomo.projection.mirror import Mirror, by_component, with_functions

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


def add_moment_limits(mirror: Mirror, limited: list[Limited], *, cones: bool) -> None:
    """For each component x: `x_deviation`, `x_variance`, `x_lower`, `x_upper` and multipliers."""
    for component, group in by_component([item.original for item in limited], range(len(limited))):
        items = {limited[i].original.index(): limited[i] for i in group}
        deviation = mirror.declare(
            component, pyo.Var, list(items), "_deviation", bounds=(0, None), initialize=1e-2
        )
        (_bound_deviations if cones else _define_deviations)(mirror, component, items, deviation)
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


def _define_deviations(
    mirror: Mirror, like: Any, items: dict[Any, Limited], deviation: Any
) -> None:
    """σ² = Σₖ₌₁ xₖ²"""
    variance = mirror.declare(like, pyo.Constraint, list(items), "_variance")
    for index, item in items.items():
        squares = sum(c * c for c in item.coefficients[1:]) + LEAST_DEVIATION**2
        variance[index] = _VARIANCE_SCALE * (deviation[index] ** 2 - squares) == 0


def _bound_deviations(mirror: Mirror, like: Any, items: dict[Any, Limited], deviation: Any) -> None:
    """xₖ = σ uₖ with Σₖ₌₁ uₖ² ≤ 1, which has twice the variables but is regular at σ = 0."""
    entries = {}
    for index, item in items.items():
        indices = with_functions(index, len(item.coefficients))
        entries[index] = dict(zip(indices[1:], item.coefficients[1:], strict=True))
    every = [entry for own in entries.values() for entry in own]
    direction = mirror.declare(like, pyo.Var, every, "_direction", initialize=0.0)
    cone = mirror.declare(like, pyo.Constraint, every, "_cone")
    variance = mirror.declare(like, pyo.Constraint, list(items), "_variance")
    for index, own in entries.items():
        for entry, coefficient in own.items():
            cone[entry] = deviation[index] * direction[entry] - coefficient == 0
        variance[index] = sum(direction[entry] ** 2 for entry in own) <= 1
