"""One power flow with generator limits: full solves, until no unit is due to switch."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spice_pyomo.engines.model.switches import Pivoting, Switches, line
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.errors import NoPowerFlow
from spice_pyomo.formulations import SWITCHES
from spice_pyomo.support import Array, name_buses

Solve = Callable[[FlowSystem], Nominal]
_MOST_SOLVES, _MOST_VISITS = 100, 4
_TANGENT = 20  # tolerances, over which a unit's slope is taken


def with_pieces(system: FlowSystem, switches: Switches, start: Array | None) -> FlowSystem:
    """The system that holds the pieces of `switches`."""
    pieces = (
        *line(switches.sides, switches.lower, switches.upper),
        switches.p_offset,
        switches.p_slope,
    )
    names = (f"{SWITCHES}.{name}" for name in ("q_offset", "q_slope", "p_offset", "p_slope"))
    return system.moved(dict(zip(names, pieces, strict=True)), start)


def arguments(system: FlowSystem, point: Array) -> tuple[Array, Array]:
    """The buses' wanted outputs and the islands' changes."""
    values, buses = point[system.model.switched[1]], len(system.model.pyomo.switches_.buses)
    return values[:buses] * system.model.size, values[buses:] * system.model.size


def tangent(switches: Switches, sides: Array, change: Array) -> Switches:
    """With these sides, and the units' pieces at this change."""
    reserve = switches.reserve
    slope = reserve.slopes(change, _TANGENT * switches.tolerance)
    offset = reserve.outputs(change[None])[0] - slope * change[reserve.island]
    return replace(switches, sides=sides, p_offset=offset, p_slope=slope)


def switch_until_consistent(flow: Nominal, switches: Switches, solve: Solve) -> Nominal:
    """From `flow`, which is solved with the pieces of `switches`, to the pieces that are true."""
    pivoting, first = Pivoting(1), np.zeros(1, dtype=int)
    stages, allowed = [flow.stage], len(switches.sides)
    visits: Counter[bytes] = Counter()
    reached = switches.sides != 0
    for _ in range(_MOST_SOLVES):
        wanted, change = arguments(flow.system, flow.point)
        sides = switches.due(wanted, switches.sides)
        shift = np.abs(switches.active_shift(change[None])).max(initial=0)
        if np.array_equal(sides, switches.sides) and shift <= switches.tolerance:
            steps, seconds = sum(s.iterations for s in stages), sum(s.seconds for s in stages)
            stage = replace(flow.stage, iterations=steps, seconds=seconds)
            return replace(flow, switches=switches, stage=stage)
        if switches.lets_go and allowed == len(sides):
            sides = pivoting.next_sides(switches.sides[None], sides[None], first)[0]
        moves = np.flatnonzero(sides != switches.sides)
        limit = np.where(sides + switches.sides > 0, switches.upper, switches.lower)[moves]
        waiting = moves[np.argsort(-np.abs(wanted[moves] - limit))[allowed:]]
        sides[waiting] = switches.sides[waiting]
        reached |= sides != 0
        visits[sides.tobytes()] += len(moves) > 0
        if visits[sides.tobytes()] > _MOST_VISITS:  # even single switches go round: no set fits
            break
        trial = tangent(switches, sides, change)
        try:
            flow, switches = solve(with_pieces(flow.system, trial, flow.point)), trial
            stages, allowed = [*stages, flow.stage], len(sides)
        except NoPowerFlow:
            # Too many at once can leave no solution, where some would soon have let go again.
            if not (switches.lets_go and (allowed := min(allowed, len(moves)) // 2)):
                break
    buses = np.array(list(flow.system.model.pyomo.component(SWITCHES).buses))[reached]
    cause = (
        f"the reactive range runs out at {name_buses(buses)}"
        if len(buses)
        else "its units' outputs cannot be moved that far"
    )
    raise NoPowerFlow(
        f"With its generators held to their limits, no power flow was found at the set-points of "
        f"{flow.system.network.name}: {cause}."
    )
