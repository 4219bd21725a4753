"""The variables that an optimal power flow's limits bound, and the options that lift them."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid
from spice_pyomo.quantities import ANGLE, BALANCING, LIMIT_KINDS, REPORTED, quantity
from spice_pyomo.results import Limits


def without_limits(
    grid: Grid,
    voltage: Iterable[int],
    active: Iterable[int],
    reactive: Iterable[int],
    flow: Iterable[int],
) -> Grid:
    """The grid as an optimiser has it: with some limits lifted, and no voltage scheduled. `flow`
    holds branch rows, the others bus numbers."""
    unit_buses = grid.bus[grid.gen_bus]
    changes: dict[str, Any] = {"v_scheduled": np.full(len(grid.bus), np.nan)}
    for kind, given, labels, what in (
        ("voltage", voltage, grid.bus, "bus"),
        ("active", active, unit_buses, "bus with a generator"),
        ("reactive", reactive, unit_buses, "bus with a generator"),
        ("flow", flow, grid.branch, "branch row"),
    ):
        numbers = [given] if isinstance(given, Integral | str) else list(given)
        if unknown := [n for n in numbers if not isinstance(n, Integral) or n not in labels]:
            raise InputError(
                f"ignore_{LIMIT_KINDS[kind]}_limits names {unknown[0]!r}, which is no {what} "
                "in service. Give the case's own numbers."
            )
        chosen = np.isin(labels, np.array(numbers, dtype=int))
        limits = (q.limit for q in (*REPORTED, ANGLE) if q.limit and q is not BALANCING)
        for limit in (limit for limit in limits if limit.kind == kind):
            for name, none in ((limit.lower, -np.inf), (limit.upper, np.inf)):
                changes |= {name: np.where(chosen, none, getattr(grid, name))} if name else {}
    return replace(grid, **changes)


def limit_variables(model: Any, limits: Limits, state: list[Any]) -> list[Any]:
    """Per entry, the variable that the limit bounds, or None where the model leaves it out.
    `state` has the variables of the state's rows."""
    variables, layout = [], limits.layout
    for name in limits.names:
        if (limit := quantity(name).limit) is None:
            variables += [state[row] for row in layout.state_rows(name)]
        else:
            entries = dict(model.component(limit.variable).items())
            variables += map(entries.get, layout.elements(name).tolist())
    return variables
