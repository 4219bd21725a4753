"""The imbalance of an edited model, which follows the demand that the model has.

The units answer whatever the inputs do to `pd`. What the grid's own state does to it, as in a load
that depends on voltage, falls on the slack, like the losses.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.compare import compare_expressions

from spice_pyomo.algebra import value_or_nan
from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations.description import description
from spice_pyomo.formulations.injections import drop_whole_injections
from spice_pyomo.formulations.operating_point import OperatingPoint
from spice_pyomo.formulations.power_flow import total_imbalance
from spice_pyomo.formulations.switches import add_to_right
from spice_pyomo.formulations.terms import ADDED, INPUT, STATE, Reader, terms
from spice_pyomo.network import Grid
from spice_pyomo.support import name_buses

_VOLTAGE_EFFECT = 0.25  # a load that depends on voltage is within this share of the one built


def follow_demand(m: Any, *, to_edit: bool = False) -> Any:
    """Add to each island's imbalance what edits have made of the inputs' effect on its demand.
    A model that is still `to_edit` keeps all its injections."""
    if not to_edit:
        drop_whole_injections(m)
    changes, unanswered = demand_edits(m)
    for island, change in changes.items():
        add_to_right(m.total_imbalance[island], change)
    if unanswered:
        warnings.warn(
            f"At {name_buses(unanswered)}, a term of pd depends on both the inputs and the state. "
            "The units answer only p_slope × xi, at its built size, and the slack the difference. "
            "Write the inputs' effect in a term of its own, or edit total_imbalance.",
            SpiceWarning,
            stacklevel=5,
        )
    return m


def demand_edits(m: Any) -> tuple[dict[int, Any], list[int]]:
    """What edits add to each island's imbalance, and the buses whose demand cannot be followed. An
    island whose imbalance has itself been edited keeps it."""
    origin = description(m)
    if origin.network is None or not len(m.inputs):
        return {}, []
    grid, reader = origin.network.grid, Reader(m)
    point = OperatingPoint(grid, origin.uncertainty)
    built = point.values["imbalance_slope"].reshape(len(m.islands), -1)
    known = np.pad(built, ((0, 0), (0, len(m.inputs) - built.shape[1])))  # for a remainder's inputs
    island, slopes = dict(zip(m.buses, grid.island.tolist(), strict=True)), np.zeros_like(known)
    for (b, j), slope in m.p_slope.items():
        slopes[island[b], j] += slope.value
    changes: dict[int, list[Any]] = {
        i: [
            float(slopes[i, j] - known[i, j]) * m.xi[int(j)]
            for j in np.flatnonzero(~np.isclose(slopes[i], known[i], 1e-9, 1e-12))
        ]
        for i, equation in m.total_imbalance.items()
        if equation.active
        and compare_expressions(equation.expr, total_imbalance(m, i, built.shape[1]))
        and all(m.imbalance_slope[i, j].value == value for j, value in enumerate(built[i]))
    }
    demands = {
        b: [(term, reader.contents(term)) for term in terms(reader.written_out(m.pd[b].expr))]
        for b in m.buses
        if island[b] in changes
    }
    as_built, unanswered = _with_the_state(m, reader, demands)
    own: dict[int, Any] = dict.fromkeys(m.buses, 0)
    for (b, j), slope in m.p_slope.items():
        if id(slope) not in as_built:
            own[b] = own[b] + slope * m.xi[j]
    for b, parts in demands.items():
        counted = [term for term, holds in parts if holds - as_built and STATE not in holds]
        if not compare_expressions(demand := sum(counted), own[b]):
            demand = replace_expressions(demand, dict.fromkeys(as_built, 0))
            at_zero = replace_expressions(demand, dict.fromkeys(reader.inputs, 0))
            changes[island[b]] += [demand - at_zero] * bool(counted) + [-own[b]]
    for i, withheld in _withheld_forecasts(m, reader, point):
        if i in changes:
            changes[i].append(withheld)
    return {i: sum(parts) for i, parts in changes.items() if parts}, unanswered


def with_edited_loads(m: Any, grid: Grid, buses: Iterable[int]) -> Grid:
    """`grid`, with what an edited model makes of its load at the buses in these positions: at
    1 p.u., and with added variables at their starting values."""
    origin, pd = description(m), grid.pd.copy()
    if origin.network is None:
        return grid
    own = origin.network.grid
    netted = own.pd - OperatingPoint(own, origin.uncertainty).values["p_load"]
    withheld = dict.fromkeys(map(id, m.injected.withheld_.values()), 0) if origin.injections else {}
    for i in buses:
        b = int(grid.bus[i])
        load = m.p_load[b].value + float(grid.pd[i] - own.pd[i])
        given = {id(m.p_load[b]): load, id(m.vr[b]): 1.0, id(m.vi[b]): 0.0}
        demand = value_or_nan(replace_expressions(m.pd[b].expr, withheld | given))
        pd[i] = demand + netted[i] if np.isfinite(demand) else pd[i]
    return replace(grid, pd=pd)


def _withheld_forecasts(m: Any, reader: Reader, point: OperatingPoint) -> Iterator[tuple[int, Any]]:
    """By island. The units make way for a forecast that their set-points do not count on yet, but
    not for the part of it that is withheld."""
    table, grid, offsets = description(m).injections, point.grid, point.values["imbalance_offset"]
    if table is None:
        return
    at, plant = grid.positions(table.bus), np.diff(table.source_slopes.indptr) > 0
    forecast = np.bincount(at, table.mean.real * plant, len(grid.bus))
    for k, b in zip(np.array(table.names)[plant].tolist(), at[plant].tolist(), strict=True):
        i, uncounted = int(grid.island[b]), forecast[b] - grid.p_forecast[b]
        withheld = reader.written_out(m.injected.withheld_[k, "p"].expr)
        if not (forecast[b] and offsets[i]) or pyo.is_constant(withheld):
            continue
        if STATE not in reader.contents(withheld):
            # A dispatch, which counts on all forecasts, sets the offset to zero.
            part = m.imbalance_offset[i] * float(uncounted / forecast[b] / offsets[i])
            yield i, part * replace_expressions(withheld, dict.fromkeys(reader.inputs, 0))


def _with_the_state(
    m: Any, reader: Reader, demands: dict[int, list[Any]]
) -> tuple[set[int], list[int]]:
    """The slopes that meet the state in some term, by `id`, and the buses where that misleads.
    The parts of a load that depends on voltage count as the one load that was built."""
    mixed = [(b, holds) for b, parts in demands.items() for _, holds in parts if STATE in holds]
    for b, parts in demands.items():
        tied = reader.tied_to(sum(term for term, holds in parts if ADDED in holds))
        if INPUT in tied or tied & reader.slopes:  # in a way that cannot be written out
            mixed.append((b, tied | {INPUT}))
    as_built = reader.slopes & set().union(*(holds for _, holds in mixed))
    doubtful = {b for b, holds in mixed if INPUT in holds}
    one_per_bus = {b: id(slope) for (b, _), slope in m.p_slope.items() if id(slope) in as_built}
    holding: dict[int, list[Any]] = {slope: [] for slope in one_per_bus.values()}
    for parts in demands.values():
        for term, holds in parts:
            for slope in holds & holding.keys():
                holding[slope].append(term)
    step = dict.fromkeys(reader.inputs, 1e-3)
    for slope, parts in holding.items():
        low, high = (
            pyo.value(replace_expressions(sum(parts), step | {slope: size}), exception=False)
            for size in (0, 1)
        )
        if low is None or high is None or abs((high - low) / 1e-3 - 1) > _VOLTAGE_EFFECT:
            doubtful |= {b for b, holds in mixed if slope in holds}
    return as_built, sorted(doubtful)
