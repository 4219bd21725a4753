"""Outages as parameters of a power flow model, so that one compilation serves them all.

A lost branch is a change in four entries of Y. A lost unit stays in the model and makes nothing:
its bus's other units share without it, and if it was alone, the voltage is free to leave its law by
a `gap`.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo.formulations.description import describe
from spice_pyomo.formulations.sharing import Share, reactive_shares, regulating
from spice_pyomo.formulations.switches import add_to_right, regulators, voltage_laws
from spice_pyomo.network import Grid
from spice_pyomo.support import Array

OUTAGES = "outages_"


def add_outages(m: Any, grid: Grid, branches: Array, generators: Array) -> None:
    """Add the block `outages_`, for the loss of any of these rows. Nothing is lost yet."""
    m.outages_ = block = pyo.Block()
    describe(m, outages=True)
    ends = grid.bus[[grid.from_bus, grid.to_bus]][:, np.isin(grid.branch, branches)].T.tolist()
    block.entries = pyo.Set(
        initialize=sorted({(b, k) for pair in ends for b in pair for k in pair}), dimen=2
    )
    block.g, block.b = (pyo.Param(block.entries, mutable=True, initialize=0.0) for _ in "gb")
    for b, k in block.entries:
        add_to_right(m.real_current[b], block.g[b, k] * m.vr[k] - block.b[b, k] * m.vi[k])
        add_to_right(m.imaginary_current[b], block.b[b, k] * m.vr[k] + block.g[b, k] * m.vi[k])

    laws, lost = voltage_laws(m, grid), set(generators.tolist())
    units = {b: own for b, own in regulators(m, grid).items() if lost.intersection(own)}
    block.buses = pyo.Set(initialize=[b for b, own in units.items() if len(own) == 1 and b in laws])
    block.gap = pyo.Var(block.buses, initialize=0.0)
    block.out = pyo.Param(block.buses, mutable=True, initialize=0.0)
    block.idle = pyo.Constraint(block.buses)
    for b in block.buses:
        gap, output = block.gap[b], m.qg[units[b][0]] / grid.power_size
        block.idle[b] = gap + block.out[b] * (output - gap) == 0
        for law, part in laws[b]:
            add_to_right(law, part * gap)

    followers = [[g for g in own if g in m.followers] for own in units.values()]
    block.pairs = pyo.Set(
        initialize=[(g, h) for own in followers for g in own for h in own], dimen=2
    )
    block.ratio = pyo.Param(block.pairs, mutable=True, initialize=0.0)
    for g, h in block.pairs:
        add_to_right(m.reactive_sharing[g], block.ratio[g, h] * m.qg[h])


def outage_values(m: Any, base: Grid, grid: Grid, lost: int | None, qg: Array) -> dict[str, Array]:
    """The numbers for `grid`: `base` with a branch less, or with nothing left of the unit `lost`.
    Units with infinite limits split their bus's part of `qg`."""
    block = m.outages_
    change = np.zeros(0, dtype=complex)
    if len(block.entries):
        change = (grid.ybus - base.ybus)[tuple(grid.positions(list(block.entries)).T)]
    unit_bus = dict(zip(grid.gen.tolist(), grid.bus[grid.gen_bus].tolist(), strict=True))
    before = reactive_shares(base, base.qg, regulating(base))
    after = reactive_shares(grid, qg, regulating(grid) & (grid.gen != lost))
    offsets, ratios, others = {}, {}, dict.fromkeys(block.pairs, 0.0)
    for g, old in before.items():
        # The equation of a unit that has become the leader now holds the old leader.
        leads = g not in after and g != lost
        held = old.leader if leads else g
        share = after.get(held, Share(old.leader, 0.0, 0.0))
        offsets[g], ratios[g] = share.offset, share.ratio * (share.leader == old.leader) - leads
        if share.leader != old.leader:
            others[g, share.leader] += share.ratio
        if leads:
            others[g, g] += 1
    own = {
        "g": change.real,
        "b": change.imag,
        "out": [lost is not None and unit_bus[lost] == b for b in block.buses],
        "ratio": list(others.values()),
    }
    values = {f"{OUTAGES}.{name}": np.array(numbers, dtype=float) for name, numbers in own.items()}
    sharing = {"reactive_offset": offsets, "reactive_ratio": ratios}
    return values | {name: np.array(list(numbers.values())) for name, numbers in sharing.items()}
