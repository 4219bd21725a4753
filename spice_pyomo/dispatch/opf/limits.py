"""The variables that an optimal power flow's limits bound, and the options that lift them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from spice_pyomo.dispatch import tuning
from spice_pyomo.errors import InputError
from spice_pyomo.formulations import add_elastic_limits, description
from spice_pyomo.network import Grid
from spice_pyomo.quantities import ANGLE, BALANCING, LIMIT_KINDS, REPORTED, quantity
from spice_pyomo.results import INWARD, Limits
from spice_pyomo.support import Array

# An excess in the model's units, how much of that is one size, and its weight.
Excess = tuple[Any, float, float]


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


def excesses(limits: Limits, variables: list[Any], bounds: Array, hard: Array) -> Iterator[Excess]:
    """Of the `bounds` that are not `hard`."""
    in_model = limits.in_model(bounds)
    for s, i in np.argwhere(np.isfinite(in_model) & ~hard):
        if (variable := variables[i]) is not None:
            size = float(limits.per_unit[i])
            yield (
                (variable - float(in_model[s, i])) * float(-INWARD[s, 0]),
                2 * size**2 * float(bounds[s, i]) if limits.squared[i] else size,
                tuning.STIFF if limits.is_voltage[i] else 1.0,
            )


@contextmanager
def elastic_limits(m: Any, objective: Any, limits: Iterable[Excess]) -> Iterator[None]:
    """Meanwhile the OPF minimises these and its angles' excesses, in place of its cost."""
    angles = ((limit.body, 1.0, tuning.STIFF) for limit in m.angle_limit.values())
    add_elastic_limits(m, [*limits, *angles])
    replaced = [
        objective,
        m.angle_limit,
        *([m.security_] if description(m).security else ()),
        *([m.response_] if description(m).response else ()),
        *(() if description(m).objective else m.above_segment.values()),
    ]
    try:
        for component in replaced:
            component.deactivate()
        yield
    finally:
        m.del_component(m.elastic_limits)
        for component in replaced:
            component.activate()
