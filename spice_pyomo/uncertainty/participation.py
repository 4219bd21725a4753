"""How generators share a change in demand."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid
from spice_pyomo.network.columns import REF
from spice_pyomo.support import Array, element_number, folded, listing, number_in, suggestion

Participation = str | Mapping[int, float]

_RULES = ("equal", "capacity", "range")


class _Unstated(str):
    """The rule of a study that names none: a dispatch's own factors, or else equal shares."""


UNSTATED = _Unstated("equal")


def rule_on(grid: Grid, given: Participation) -> Participation:
    return (grid.participation or "equal") if isinstance(given, _Unstated) else given


def participation_factors(grid: Grid, participation: Participation) -> Array:
    """Each running generator's share of a change in its island's demand: (generators,).

    The shares sum to 1 in every island. Where no generator has a share, the first one at the
    island's slack bus takes all.
    """
    rule = checked_participation(rule_on(grid, participation))
    island = grid.island[grid.gen_bus]
    islands = int(grid.island.max()) + 1
    if isinstance(rule, dict):
        weights = np.array([rule.get(row, 0.0) for row in grid.gen.tolist()])
        if not weights.any():
            rows = listing(row for row, factor in rule.items() if factor)
            raise InputError(
                f"None of the participating generators is running (rows {rows}). "
                "Give a factor to one that is in service."
            )
    else:
        weights = 1.0 * (grid.pmax > grid.pmin)
        if rule != "equal":
            sizes = np.zeros(len(weights))
            moving = weights > 0
            sizes[moving] = grid.pmax[moving] - (grid.pmin[moving] if rule == "range" else 0)
            weights = _capacities(sizes, island, islands)
    for idle in np.flatnonzero(np.bincount(island, weights, islands) == 0):
        members = np.flatnonzero(island == idle)
        if len(members):
            weights[members[np.argmax(grid.kind[grid.gen_bus[members]] == REF)]] = 1.0
    return np.asarray(weights / np.bincount(island, weights)[island])


def _capacities(pmax: Array, island: Array, islands: int) -> Array:
    """An unlimited generator counts as much as the largest limited one in its island."""
    unlimited = np.isposinf(pmax)
    limited = np.where(unlimited, 0.0, np.maximum(pmax, 0.0))
    largest = np.zeros(islands)
    np.maximum.at(largest, island, limited)
    return np.where(unlimited, np.where(largest > 0, largest, 1.0)[island], limited)


def checked_participation(given: Any, rows: int | None = None) -> str | dict[int, float]:
    """The rule in its plain form. `rows` is the length of the case's generator table."""
    if isinstance(given, str) and folded(given) in _RULES:
        return given if isinstance(given, _Unstated) else folded(given)
    if not hasattr(given, "items"):
        hint = suggestion(given, _RULES) if isinstance(given, str) else ""
        raise InputError(
            f"participation cannot be {given!r:.60}. {hint}"
            "Give 'equal', 'capacity', 'range' or a mapping from generator row to factor."
        )
    factors: dict[int, float] = {}
    for key, value in given.items():
        row = element_number("A generator row in participation", key)
        if row < 1 or (rows is not None and row > rows):
            raise InputError(
                f"participation names generator {row}, which does not exist. Generators are "
                f"numbered by their row in the case, from 1{f' to {rows}' if rows else ''}."
            )
        if row in factors:
            raise InputError(f"participation lists generator {row} twice. Keep one entry.")
        factors[row] = number_in(f"The participation factor of generator {row}", value)
    if not any(factors.values()):
        raise InputError("participation gives no generator a share. Make one factor positive.")
    return factors
