"""Outages as parameters of a power flow model, so that one compilation serves them all.

A failed branch is `open` at its ends. A lost unit stays in the model and makes nothing: its bus's
other units share without it, and if there are none, the voltage may leave its law by a `gap`.

What is cut off stays too, without load or output. The failed branch is open only at the end that
goes on, so that part still sees a voltage, and draws nothing from it. A slack bus in it still fixes
the angles.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from spice_pyomo.formulations.description import describe, description
from spice_pyomo.formulations.operating_point import DC_POWER, ZIP_INJECTED
from spice_pyomo.formulations.sharing import Share, reactive_shares, regulating, slack_buses
from spice_pyomo.formulations.switches import add_to_right, follows_share, regulators, voltage_laws
from spice_pyomo.formulations.zip_loads import ZIP_SHARES, zip_buses
from spice_pyomo.network import Grid, Loss
from spice_pyomo.network.columns import PQ, REF
from spice_pyomo.quantities import ENDS, BranchEnds
from spice_pyomo.support import Array

OUTAGES = "outages_"
Numbers = Callable[[str], Array]  # a component's values before the outage


def add_outages(m: Any, grid: Grid, losses: Sequence[Loss], *, movable_slack: bool) -> None:
    """Add the block `outages_`, for any of these losses. Nothing is lost yet. With `movable_slack`,
    other units can take a slack bus's power."""
    m.outages_ = pyo.Block()
    describe(m, outages=True)
    units = {int(grid.gen[unit]) for loss in losses for unit in loss.units}
    with PauseGC():
        _add_open_ends(m, grid, {(end, i) for loss in losses for end, i in loss.ends.T.tolist()})
        _add_idle_units(m, grid, units)
        _add_slack_shares(m, grid, movable_slack)
        _add_swings(m, grid, movable_slack or bool(units & {*grid.gen[grid.angle_holders]}))


def _add_open_ends(m: Any, grid: Grid, ends: set[tuple[int, int]]) -> None:
    """An open end's current is taken out of its bus's."""
    block, both = m.outages_, [BranchEnds.of(grid, end) for end in ENDS]
    block.ends = pyo.Set(initialize=sorted(ends), dimen=2)
    block.open = pyo.Param(block.ends, mutable=True, initialize=0.0)
    for end, i in block.ends:
        at, line = both[end], int(grid.branch[i])
        near, far = int(grid.bus[at.near[i]]), int(grid.bus[at.far[i]])
        parts = (complex(at.own[i]), near), (complex(at.across[i]), far)
        real = sum(t for y, b in parts for t in (y.real * m.vr[b], -y.imag * m.vi[b]))
        imaginary = sum(t for y, b in parts for t in (y.imag * m.vr[b], y.real * m.vi[b]))
        if line in description(m).adjustable_branches:
            real, imaginary = (m.component(f"{name}_{ENDS[end]}")[line] for name in ("ir", "ii"))
        add_to_right(m.real_current[near], -(block.open[end, i] * real))
        add_to_right(m.imaginary_current[near], -(block.open[end, i] * imaginary))


def _add_idle_units(m: Any, grid: Grid, lost: set[int]) -> None:
    block, laws = m.outages_, voltage_laws(m, grid)
    units = {b: own for b, own in regulators(m, grid).items() if lost.intersection(own)}
    block.buses = pyo.Set(initialize=[b for b in units if b in laws and lost.issuperset(units[b])])
    block.gap = pyo.Var(block.buses, initialize=0.0)
    block.out = pyo.Param(block.buses, mutable=True, initialize=0.0)
    block.idle = pyo.Constraint(block.buses)
    for b in block.buses:
        gap, output = block.gap[b], sum(m.qg[g] for g in units[b]) / grid.power_size
        block.idle[b] = gap + block.out[b] * (output - gap) == 0
        for law, part in laws[b]:
            add_to_right(law, part * gap)

    followers = [[g for g in own if g in m.followers] for own in units.values()]
    pairs = [(g, h) for own in followers for g in own for h in own]
    block.pairs = pyo.Set(initialize=pairs, dimen=2)
    block.ratio = pyo.Param(block.pairs, mutable=True, initialize=0.0)
    for g, h in block.pairs:
        add_to_right(m.reactive_sharing[g], block.ratio[g, h] * m.qg[h])


def _add_slack_shares(m: Any, grid: Grid, movable: bool) -> None:
    """A unit `takes` a share of a slack bus's power, besides any that it was built with."""
    block, slack = m.outages_, np.flatnonzero(grid.kind == REF) if movable else np.zeros(0, int)
    at = grid.island[grid.gen_bus]
    units = [i for i, g in enumerate(m.generators) if movable and follows_share(m, g)]
    pairs = [(i, bus) for i in units for bus in slack.tolist() if grid.island[bus] == at[i]]
    block.slack_pairs = pyo.Set(initialize=pairs, dimen=2)
    block.takes = pyo.Param(block.slack_pairs, mutable=True, initialize=0.0)
    for i, bus in pairs:
        taken = block.takes[i, bus] * m.slack[int(grid.bus[bus])]
        add_to_right(m.recourse[int(grid.gen[i])], taken)


def _add_swings(m: Any, grid: Grid, needed: bool) -> None:
    """One of an island's several slack buses can be `released`: it then takes no slack, and its
    angle is free."""
    block, slack = m.outages_, np.flatnonzero((grid.kind == REF) & needed)
    several = slack[np.bincount(grid.island[slack])[grid.island[slack]] > 1]
    block.swings = pyo.Set(initialize=several.tolist(), dimen=1)
    block.swing = pyo.Var(block.swings, initialize=0.0)
    block.released = pyo.Param(block.swings, mutable=True, initialize=0.0)
    block.held = pyo.Constraint(block.swings)
    for bus in block.swings:
        b, swing, angle = int(grid.bus[bus]), block.swing[bus], float(grid.va[bus])
        block.held[bus] = swing + block.released[bus] * (m.slack[b] / grid.power_size - swing) == 0
        add_to_right(m.real_reference[b], -float(np.sin(angle)) * swing)
        add_to_right(m.imaginary_reference[b], float(np.cos(angle)) * swing)


class OutageValues:
    """The numbers that make the model `m` lose something."""

    def __init__(self, m: Any, grid: Grid) -> None:
        self._grid, self._distributed = grid, description(m).distributed_slack
        block = m.outages_
        self._ends = {end: i for i, end in enumerate(block.ends)}
        self._followers = {g: i for i, g in enumerate(m.followers)}
        self._pairs = {pair: i for i, pair in enumerate(block.pairs)}
        self._slack_pairs = np.array(list(block.slack_pairs), dtype=int).reshape(-1, 2).T
        self._swings, self._idle = list(block.swings), grid.positions(list(block.buses))
        self._regulators = np.isin(
            grid.gen, [g for own in regulators(m, grid).values() for g in own]
        )
        self._loaded = grid.positions([b for b, _ in m.load_inputs])
        self._zip = np.repeat(grid.positions(list(zip_buses(m))), 2)  # for P and for Q
        self._inputs = np.array([j for _, j in m.load_inputs], dtype=int)

    def __call__(
        self, loss: Loss, numbers: Numbers, pg: Array | None, qg: Array | None, *, shared: bool
    ) -> dict[str, Array]:
        """By component name. `pg` is what the units made before, or None if their set-points
        make up for the loss. Units with infinite limits split their bus's part of `qg`, if that is
        given. If the change is `shared`, all units take the slack by their factors. Otherwise they
        take the lost power, and one the change in losses."""
        opened = np.zeros(len(self._ends))
        opened[[self._ends[end, i] for end, i in loss.ends.T.tolist()]] = 1
        values = {f"{OUTAGES}.open": opened}
        if len(loss.buses):
            for name in ("p_load", "q_load", "p_slope", "q_slope"):
                at = self._loaded if name.endswith("slope") else np.arange(len(self._grid.bus))
                values[name] = numbers(name) * ~np.isin(at, loss.buses)
            for name in ZIP_SHARES if len(self._zip) else ():
                values[name] = numbers(name) * ~np.isin(self._zip, loss.buses)
        if len(loss.buses) or loss.drawn is not None:
            drawn = self._dc_power(loss, numbers) + (0 if loss.drawn is None else loss.drawn)
            for name, part in (("p_load", drawn.real), ("q_load", drawn.imag)):
                values[name] = values.get(name, numbers(name)) + part
            if len(self._zip):  # that is no load
                values[ZIP_INJECTED] = numbers(ZIP_INJECTED) - drawn[self._zip[::2]].view(float)
        if len(loss.units):
            values |= self._without_units(loss, numbers, shared)
        if len(loss.units) or qg is not None:
            values |= self._reactive_sharing(loss, numbers, qg)
        if (len(loss.units) or len(loss.buses)) and not shared:
            values |= self._imbalance(loss, numbers, pg)
        if self._slack_pairs.size:
            values |= self._slack(
                loss, values.get("participation", numbers("participation")), shared
            )
        elif self._swings:
            values[f"{OUTAGES}.released"] = self._released_with_their_units(loss)
        return values

    def _dc_power(self, loss: Loss, numbers: Numbers) -> Array:
        before = numbers(DC_POWER) if len(self._grid.dc.rows) else np.zeros(0)
        return loss.dc_power(before.view(complex).reshape(2, -1))

    def _released_with_their_units(self, loss: Loss) -> Array:
        """Under saturation, where no other unit takes a bus's slack. An island keeps one angle."""
        grid = self._grid
        lost = np.isin(self._swings, grid.gen_bus[grid.angle_holders & ~loss.running])
        _, first, island = np.unique(grid.island[self._swings], True, True)
        lost[first] &= np.bincount(island, ~lost) > 0
        return 1.0 * lost

    def _without_units(self, loss: Loss, numbers: Numbers, shared: bool) -> dict[str, Array]:
        grid, running = self._grid, loss.running
        shares, island = numbers("participation") * running, grid.island[grid.gen_bus]
        for unit in loss.slack_units().values():  # as in a grid that never had any
            shares[unit] += not shares[island == island[unit]].any()
        if not shared:  # a shared slack makes up for factors that do not sum to 1
            totals = (np.bincount(island, each) for each in (numbers("participation"), shares))
            shares *= np.divide(*totals)[island]
        left = np.bincount(grid.gen_bus, running & self._regulators, len(grid.bus))
        return {
            "p_set": numbers("p_set") * running,
            "q_set": numbers("q_set") * running[grid.kind[grid.gen_bus] == PQ],
            "participation": shares,
            f"{OUTAGES}.out": 1.0 * (left[self._idle] == 0),
        }

    def _reactive_sharing(self, loss: Loss, numbers: Numbers, qg: Array | None) -> dict[str, Array]:
        grid = self._grid
        among = regulating(grid) & (
            np.isin(grid.gen_bus, grid.gen_bus[loss.units]) | (qg is not None)
        )
        before, lost = reactive_shares(grid, grid.qg, among), grid.gen[loss.units].tolist()
        after = reactive_shares(grid, grid.qg if qg is None else qg, among & loss.running)
        offsets, ratios = numbers("reactive_offset").copy(), numbers("reactive_ratio").copy()
        others = np.zeros(len(self._pairs))
        for g, old in before.items():
            # The equation of a unit that has become the leader now holds the old leader.
            leads = g not in after and g not in lost
            share = after.get(old.leader if leads else g, Share(old.leader, 0.0, 0.0))
            ratio = share.ratio * (share.leader == old.leader) - leads
            offsets[self._followers[g]] += share.offset - old.offset
            ratios[self._followers[g]] += ratio - old.ratio
            if leads and (g, g) in self._pairs:
                others[self._pairs[g, g]] += 1
            if share.leader != old.leader and (g, share.leader) in self._pairs:
                others[self._pairs[g, share.leader]] += share.ratio
        return {"reactive_offset": offsets, "reactive_ratio": ratios, f"{OUTAGES}.ratio": others}

    def _imbalance(self, loss: Loss, numbers: Numbers, pg: Array | None) -> dict[str, Array]:
        grid, offset = self._grid, numbers("imbalance_offset").copy()
        slopes, dead = numbers("imbalance_slope").copy(), np.isin(self._loaded, loss.buses)
        if pg is not None:
            made = pg - numbers("participation") * offset[grid.island[grid.gen_bus]]
            np.add.at(offset, grid.island[grid.gen_bus[loss.units]], made[loss.units])
            np.subtract.at(offset, grid.island[loss.buses], numbers("p_load")[loss.buses])
            offset += np.bincount(grid.island, self._dc_power(loss, numbers).real)
        at = grid.island[self._loaded[dead]] * (len(slopes) // len(offset)) + self._inputs[dead]
        np.subtract.at(slopes, at, numbers("p_slope")[dead])
        return {"imbalance_offset": offset, "imbalance_slope": slopes}

    def _slack(self, loss: Loss, shares: Array, shared: bool) -> dict[str, Array]:
        grid, (unit, bus), now = self._grid, self._slack_pairs, loss.slack_units()
        alone, pooled = slack_buses(grid, self._distributed)
        built = shares[unit] * np.isin(grid.bus[bus], list(pooled.values()))
        for g, b in alone.items():
            built += (grid.gen[unit] == g) & (grid.bus[bus] == b)
        wanted, islands = np.zeros(len(unit)), set()
        for at, slack_unit in now.items():
            first = grid.island[at] not in islands
            islands.add(grid.island[at])
            wanted += (bus == at) * (shares[unit] if first and shared else unit == slack_unit)
        released = np.array([at not in now for at in self._swings], dtype=float)
        return {f"{OUTAGES}.takes": wanted - built, f"{OUTAGES}.released": released}
