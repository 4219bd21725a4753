"""The risk δ that is allowed to each limit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.quantities import LIMIT_KINDS, Layout, quantity
from spice_pyomo.support import Array, defaults, number_in, one_of

Delta = float | Mapping[Any, float]


def risk_levels(delta: Delta) -> dict[str, float]:
    """δ by kind of limit, and then by "name" or "name:element" for single limits."""
    given = dict(delta) if isinstance(delta, Mapping) else dict.fromkeys(LIMIT_KINDS, delta)
    given = {
        ":".join(map(str, key)) if isinstance(key, tuple) else key: d for key, d in given.items()
    }
    if given and given.keys().isdisjoint(LIMIT_KINDS):
        given = dict.fromkeys(LIMIT_KINDS, defaults.DELTA) | given
    if missing := [kind for kind in LIMIT_KINDS if kind not in given]:
        raise InputError(f"delta has no value for {', '.join(missing)}. Give one for every kind.")
    return {key: number_in("delta", given[key], 1e-4, 0.5) for key in (*LIMIT_KINDS, *given)}


def levels_by_element(levels: dict[str, float], layout: Layout) -> dict[str, Array]:
    """Per limited quantity and element. An edited model's limits take the least of the kinds' δ."""
    kinds = {name: (limit := quantity(name).limit) and limit.kind for name in layout.limited}
    least = min(levels[kind] for kind in LIMIT_KINDS)
    found = {
        n: np.full(len(layout.elements(n)), levels[k] if k else least) for n, k in kinds.items()
    }
    further = [key for key in levels if key not in LIMIT_KINDS]
    for key in sorted(further, key=lambda key: ":" in str(key)):  # single elements come last
        group, _, element = str(key).partition(":")
        one_of("A key of delta", group, [*LIMIT_KINDS, *kinds])
        names = [
            n for n in kinds if group == n or (group == kinds[n] and layout.kind(n) != "island")
        ]
        chosen = {n: [not element or str(e) == element for e in layout.elements(n)] for n in names}
        if not any(map(any, chosen.values())):
            raise InputError(f"delta names {key}, but {group} has no element {element} in service.")
        for name, marked in chosen.items():
            found[name][marked] = levels[key]
    return found
