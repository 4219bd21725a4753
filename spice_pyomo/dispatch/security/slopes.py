"""How a limit after an outage follows the intact grid.

The intact state also solves the grid that is left, if the power that the lost elements carried is
drawn at their buses. So, to first order, a quantity y after the outage is

    y + λ·(P and Q at the open ends) − λ·(P and Q of the lost units) − Σ λ_b Q_b + a constant,

where λ is its response to an injection. The sum is over the buses that then sit at a reactive
limit. A unit that sits at an active limit counts as free, or lowering it would seem not to help.
"""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.dispatch.choices import Choices
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.formulations import regulators
from spice_pyomo.network import Loss
from spice_pyomo.quantities import BALANCING, ENDS, BranchEnds
from spice_pyomo.scenarios.limited import Gauge
from spice_pyomo.support import Array

_STEP = 1e-5  # typical powers


@dataclass(frozen=True, eq=False)
class Slopes:
    """A power is "pg", "qg", a flow such as "p_from", or a share, with its element's position.
    `slopes` is (entries, powers), in sizes per unit, and complex for a flow."""

    powers: list[tuple[str, int]]
    slopes: Array


@dataclass(frozen=True, eq=False)
class Answer:
    """What an optimiser decides of the answer to the errors. `edges` has, for each entry, the
    inputs at which it reaches its aim."""

    shares: bool
    choices: Choices
    edges: Array


def lost_powers(loss: Loss) -> list[tuple[str, int, int, int]]:
    """Each power that is lost at a bus that goes on: its name, its element's position, that bus,
    and the sign with which it was drawn there."""
    grid, terms = loss.grid, []
    for end, i in loss.ends.T.tolist():
        bus = int(BranchEnds.of(grid, ENDS[end], i).near)
        terms += [(f"{part}_{ENDS[end]}", i, bus, 1) for part in "pq"]
    for unit in loss.units[~np.isin(grid.gen_bus[loss.units], loss.buses)].tolist():
        terms += [(name, unit, int(grid.gen_bus[unit]), -1) for name in ("pg", "qg")]
    return terms


def slopes_after(
    gauge: Gauge, loss: Loss, flow: Nominal, entries: Array, answer: Answer | None = None
) -> Slopes:
    """`flow` is the outage's power flow. The lost powers come first, and the decisions on how the
    errors are answered last."""
    grid, m = loss.grid, flow.system.model.pyomo
    terms: list[tuple[str, int, int, int]] = [*lost_powers(loss)]
    if flow.switches is not None:
        units = regulators(m, grid)
        for b in np.array(list(m.switches_.buses))[flow.switches.sides != 0].tolist():
            own = np.setdiff1d(np.searchsorted(grid.gen, units[b]), loss.units).tolist()
            terms += [("qg", unit, int(grid.gen_bus[unit]), -1) for unit in own]

    outputs = flow.layout.state_rows("pg_mw")
    decisions, weights = _decisions(gauge, loss, flow, answer) if answer else ([], 1.0)
    terms += decisions

    compiled, e = flow.system.model.compiled, flow.system.equations
    place, injections = e.positions(e.rows), np.zeros((e.count, len(terms)))
    for column, (name, _, bus, sign) in enumerate(terms):
        balance = (m.active_balance if name[0] == "p" else m.reactive_balance)[int(grid.bus[bus])]
        if (row := flow.system.model.rows.get(id(balance))) is not None:
            injections[place[row], column] = sign / compiled.row_size[row]
    step = _STEP * grid.power_size
    moves = flow.map.state(e.slope @ flow.linearised.solved(-step * injections))
    for column, (name, unit, _, sign) in enumerate(terms):
        if name == "participation":  # that injection is the unit's own
            moves[outputs[unit], column] += sign * step
    states = flow.state[:, None] + np.hstack([moves, -moves])
    above, below = np.split(gauge.of(flow.layout, states, entries), 2, axis=1)
    powers, slopes = (
        [(name, position) for name, position, *_ in terms],
        (above - below) / (2 * step),
    )
    slopes[:, len(terms) - len(decisions) :] *= weights

    if stops := gauge.limits.layout.grid.stops:  # the lost units no longer count as balancing
        limits, sharing = gauge.limits, loss.units[stops.sharing[loss.units]]
        own = limits.position[entries, None] == grid.island[grid.gen_bus[sharing]]
        own &= (limits.quantity[entries] == BALANCING.name)[:, None]
        powers += [("pg", unit) for unit in sharing.tolist()]
        slopes = np.hstack([slopes, own / -limits.per_unit[entries, None]])
    return Slopes(powers, slopes)


def _decisions(
    gauge: Gauge, loss: Loss, flow: Nominal, answer: Answer
) -> tuple[list[tuple[str, int, int, int]], Array]:
    """The injections that they move, and by how much at each entry's edge. A unit's factor
    multiplies the errors and what is made up for, and a plant's share its own error."""
    grid, edges, terms, weights = loss.grid, answer.edges, [], []
    if answer.shares:
        change = (flow.state - gauge.flows.intact.state)[flow.layout.state_rows("pg_mw")]
        made_up = change[loss.running].sum() * bool(len(loss.units) + len(loss.buses))
        errors = flow.system.numbers("imbalance_slope").reshape(grid.island.max() + 1, -1) @ edges.T
        for unit in np.flatnonzero(loss.running).tolist():
            terms.append(("participation", unit, bus := int(grid.gen_bus[unit]), 1))
            weights.append(made_up + errors[grid.island[bus]])
    plants = answer.choices.curtailed(edges.shape[1], grid.base_mva) if edges.any() else ()
    for place, number, slopes in zip(*plants, strict=True):
        if (bus := int(grid.positions([number])[0])) not in loss.buses:
            terms += [(f"{part}_share", place, bus, -1) for part in "pq"]
            weights += [edges @ slopes.real, edges @ slopes.imag]
    return terms, np.array(weights).reshape(len(terms), len(edges)).T
