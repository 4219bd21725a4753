"""The nominal power flow of a model that has switches."""

from dataclasses import replace

import numpy as np

from spice_pyomo.engines.model.switches import Reserve, Switches
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.engines.saturation.linearisation import ShiftedEquations
from spice_pyomo.engines.saturation.switching import (
    Solve,
    arguments,
    switch_until_consistent,
    tangent,
    with_pieces,
)
from spice_pyomo.errors import InputError
from spice_pyomo.formulations import DECLARE, OFFSETS, SWITCHES, regulators
from spice_pyomo.network import Grid, Stops
from spice_pyomo.network.columns import PQ, REF
from spice_pyomo.network.equipment import is_unchanged
from spice_pyomo.support import Array, tolerances

_TYPICAL = 1.5  # standard deviations of the imbalance, over which the units' lines are to fit


def solve_within_limits(system: FlowSystem, limits: Grid, solve: Solve) -> Nominal:
    """The power flow in which units stop at the limits of `limits`."""
    fixed = limits.kind[limits.gen_bus] == PQ
    q_set = np.clip(system.numbers("q_set"), limits.qmin[fixed], limits.qmax[fixed])
    switches = read_switches(system, limits)
    system = system.moved({"q_set": q_set} | _scheduled(system, limits), system.start)
    flow = solve(with_pieces(system, switches, system.start))
    flow = switch_until_consistent(_oriented(flow) if switches.lets_go else flow, switches, solve)
    require_others_within_limits(flow, flow.state[:, None])
    return _with_typical_lines(flow)


def _scheduled(system: FlowSystem, g: Grid) -> dict[str, Array]:
    """A solved file's own set-points, in place of the stored state that stands for them without
    limits. One that has been changed since is kept."""
    if np.isnan(g.v_scheduled).all():
        return {}
    m, v_set = system.model.pyomo, system.numbers("v_set")
    held = g.positions(list(m.held_buses))
    due = is_unchanged(v_set, g.v_set[held]) & ~np.isnan(g.v_scheduled[held])
    values = {"v_set": np.where(due, g.v_scheduled[held], v_set)}
    if (offsets := m.component(OFFSETS)) is not None:
        regulated = g.regulation.regulated
        changed = regulated[g.positions(list(offsets))][:, None] == regulated[held[~due]]
        values[OFFSETS] = system.numbers(OFFSETS) * changed.any(axis=1)
    return values


def solve_near(system: FlowSystem, switches: Switches, solve: Solve) -> Nominal:
    """As `solve_within_limits`, from the pieces that the system's start is on."""
    assert system.start is not None
    wanted, change = arguments(system, system.start)
    switches = tangent(switches, switches.due(wanted, np.zeros_like(switches.sides)), change)
    flow = solve(with_pieces(system, switches, system.start))
    return _with_typical_lines(switch_until_consistent(flow, switches, solve))


def read_switches(system: FlowSystem, limits: Grid) -> Switches:
    """The model's switches, with no unit at a limit yet."""
    m, g = system.model.pyomo, limits
    block, by_bus = m.component(SWITCHES), regulators(m, g)
    reserve, units = _reserve(system, g)
    regulating = [by_bus[bus] for bus in block.buses]
    own = np.searchsorted(g.gen, [row for rows in regulating for row in rows])
    at = np.repeat(np.arange(len(regulating)), [len(rows) for rows in regulating])
    sums = np.array(
        [np.bincount(at, side[own], len(regulating)) for side in (g.qmin, g.qmax)], float
    )
    stopping = np.tile(g.kind[g.gen_bus] == PQ, (2, 1))
    # Units reach a side together, unless one of them has no limit there.
    stopping[:, own] = np.isfinite(sums[:, at])
    if len(reserve.slack_units) and (others := _others(system, g)):
        raise InputError(
            f"saturate cannot hold bus {next(iter(others))} to its reactive limits, since the "
            f"model has replaced its voltage law. {DECLARE}"
        )

    true, active = np.array([g.pmin, g.pmax]), np.zeros((2, len(g.gen)), dtype=bool)
    widened = np.array([reserve.lower, reserve.upper])
    active[:, units] = np.isclose(widened, true[:, units], 0, tolerances.LIMIT * g.power_size / 2)
    shares, islands = reserve.share > 0, len(reserve.slack_units)
    least, most = (np.bincount(reserve.island[shares], side[shares], islands) for side in widened)
    stops = Stops(
        active=active & np.isfinite(true) & ~g.angle_holders,
        reactive=stopping & np.isfinite([g.qmin, g.qmax]),
        sharing=np.isin(np.arange(len(g.gen)), units[shares]),
        slack_units=units[reserve.slack_units],
        unshared=np.zeros(islands),
        least=least,
        most=most,
    ).at(g, system.numbers("p_set"))
    tolerance, sides = tolerances.SWITCH * g.power_size, np.zeros(sums.shape[1], dtype=np.int8)
    lines = reserve.set_point, reserve.share
    return Switches(sums[0], sums[1], reserve, stops, bool(islands), tolerance, sides, *lines)


def planned_stops(system: FlowSystem, limits: Grid) -> Stops:
    """The stops at any dispatch that keeps within the limits."""
    within = np.clip(system.numbers("p_set"), limits.pmin, limits.pmax)
    return read_switches(system.moved({"p_set": within}, None), limits).stops


def _reserve(system: FlowSystem, g: Grid) -> tuple[Reserve, Array]:
    """The reserve, and its units' positions among the generators."""
    block = system.model.pyomo.component(SWITCHES)
    units = np.searchsorted(g.gen, list(block.units))
    set_point, share = (system.numbers(name)[units] for name in ("p_set", "participation"))
    island, slack_units = g.island[g.gen_bus[units]], []
    for i in block.change:
        slack_unit = int(np.argmax((g.island[g.gen_bus] == i) & (g.kind[g.gen_bus] == REF)))
        slack_unit = next((u for u in g.slack_units if g.island[g.gen_bus[u]] == i), slack_unit)
        if slack_unit not in units or not share[island == i].sum() > 0 or (share < 0).any():
            raise InputError(
                "saturate needs `recourse` as it was built for the slack's first unit and for some "
                "unit with a share, and no negative `participation`. Undo that edit of the model."
            )
        slack_units.append(int(np.searchsorted(units, slack_unit)))
    share = share / np.bincount(island, share)[island]
    lower, upper = np.minimum(g.pmin[units], set_point), np.maximum(g.pmax[units], set_point)
    return Reserve(set_point, share, lower, upper, island, np.array(slack_units, dtype=int)), units


def _others(system: FlowSystem, g: Grid) -> dict[int, Array]:
    """By bus, the units with limits that no switch holds, since their voltage law is unknown."""
    m = system.model.pyomo
    block = m.component(SWITCHES)
    exempt = {*block.buses, *(() if len(block.change) else m.slack_buses)}
    units = {
        b: np.searchsorted(g.gen, own) for b, own in regulators(m, g).items() if b not in exempt
    }
    return {b: own for b, own in units.items() if np.isfinite([g.qmin[own], g.qmax[own]]).any()}


def require_others_within_limits(flow: Nominal, state: Array) -> None:
    g, rows = flow.grid, flow.layout.state_rows("qg_mvar")
    if flow.switches is None or flow.switches.lets_go:
        return
    for bus, units in _others(flow.system, g).items():
        output, margin = state[rows[units]].sum(axis=0), tolerances.LIMIT * g.power_size
        if (
            (output < g.qmin[units].sum() - margin) | (output > g.qmax[units].sum() + margin)
        ).any():
            raise InputError(
                f"Bus {bus} passes its reactive limits, and enforce_q_limits cannot hold it: "
                f"the model has replaced voltage_control[{bus}]. {DECLARE}"
            )


def _oriented(flow: Nominal) -> Nominal:
    """Make each law give way in the direction that lowers its bus's output at Qmax.

    That is downward, except perhaps for a declared law, whose sides may be written either way
    round, and behind a negative reactance. While no bus is at a limit, the change moves nothing.
    """
    g, block, name = flow.grid, flow.system.model.pyomo.component(SWITCHES), f"{SWITCHES}.give"
    buses, capacitive = g.positions(list(block.buses)), (g.yft * np.exp(-1j * g.shift)).imag < 0
    near = np.bincount(np.r_[g.from_bus[capacitive], g.to_bus[capacitive]], minlength=len(g.bus))
    # An island's only regulator supplies its losses, which fall as the voltage rises.
    others = np.bincount(g.island[buses])[g.island[buses]] > 1
    near = (abs(g.ybus) @ (abs(g.ybus) @ near))[buses] > 0
    doubtful = np.flatnonzero((near & others) | np.isin(list(block.buses), list(block.declared)))
    if not len(doubtful):
        return flow
    shifted, give = ShiftedEquations(flow), flow.system.numbers(name).copy()
    for part in np.array_split(doubtful, 1 + len(doubtful) // 320):
        moved = shifted.response(1.0 * (np.arange(len(shifted.shifts))[:, None] == part))
        rises = 1 + (shifted.readout(shifted.arguments[part], shifted.size) @ moved).diagonal()
        give[part] *= np.where(rises < 0, -1, 1)
    return Nominal(flow.system.moved({name: give}, flow.point), flow.point, flow.stage)


def _with_typical_lines(flow: Nominal) -> Nominal:
    """Turn each unit's line about the nominal point, to its mean slope over the likely changes.

    Its tangent could be far from typical: at an optimum, most units are about to switch.
    """
    switches, change = flow.switches, arguments(flow.system, flow.point)[1]
    if switches is None or not len(change):
        return flow
    spread = np.linalg.norm(flow.system.numbers("imbalance_slope").reshape(len(change), -1), axis=1)
    slope = switches.reserve.slopes(change, _TYPICAL * spread + 1e-3 * flow.grid.power_size)
    offset = switches.p_offset + (switches.p_slope - slope) * change[switches.reserve.island]
    switches = replace(switches, p_offset=offset, p_slope=slope)
    system = with_pieces(flow.system, switches, flow.point)
    return Nominal(system, flow.point, flow.stage, switches=switches)
