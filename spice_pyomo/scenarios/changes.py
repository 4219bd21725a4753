"""The network of a scenario, and who covers the power that it lacks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spice_pyomo.errors import SolveError
from spice_pyomo.network import Grid, Network
from spice_pyomo.network import columns as c
from spice_pyomo.support import name_buses
from spice_pyomo.uncertainty import Uncertainty


class Scenario(NamedTuple):
    """`outage` is "branch", "generator" or "none", and `row` that element's row in the case."""

    outage: str = "none"
    row: int | None = None
    load_factor: float = 1.0


BASE = Scenario()


def cut_off(grid: Grid, scenario: Scenario) -> str:
    """What the outage separates from the rest of its island, in words; empty if nothing."""
    if scenario.outage != "branch":
        return ""
    kept = grid.branch != scenario.row
    ends = grid.from_bus[kept], grid.to_bus[kept]
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(grid.bus),) * 2)
    part = connected_components(links, directed=False)[1]
    near, far = (part == part[end[~kept]] for end in (grid.from_bus, grid.to_bus))
    if (near & far).any():
        return ""
    lost = min(far, near, key=np.count_nonzero)
    load = grid.pd[lost].sum()
    output = grid.pg[lost[grid.gen_bus]].sum() + grid.p_forecast[lost].sum()
    return (
        f"Cuts off {name_buses(grid.bus[lost])}, with {load * grid.base_mva:z,.1f} MW of load and "
        f"{output * grid.base_mva:z,.1f} MW of generation."
    )


def changed(base: Network, uncertainty: Uncertainty, scenario: Scenario, saturate: bool) -> Network:
    """`base` in a scenario that does not split it. The participation factors share out the
    change in load and a lost generator's output, in each island."""
    grid, (outage, row, factor) = base.grid, scenario
    bus, gen, branch = base.bus.copy(), base.gen.copy(), base.branch.copy()
    bus[:, [c.PD, c.QD]] *= factor
    lacking = np.bincount(grid.island, grid.pd) * (factor - 1)
    lost = (grid.gen == row) & (outage == "generator")
    if outage == "branch":
        branch[grid.branch[grid.branch == row] - 1, c.BR_STATUS] = 0
    if lost.any():
        at = int(grid.gen_bus[lost][0])
        gen[grid.gen[lost] - 1, c.GEN_STATUS] = 0
        lacking[grid.island[at]] += grid.pg[lost][0]
        heir = _slack_after(grid, lost, at)
        if heir is not None:
            bus[bus[:, c.BUS_I] == grid.bus[at], c.BUS_TYPE] = c.PQ
            bus[bus[:, c.BUS_I] == grid.bus[grid.gen_bus[heir]], c.BUS_TYPE] = c.REF
    network = replace(base, bus=bus, gen=gen, branch=branch)
    if saturate or not lacking.any():
        return network
    after = network.grid
    shares = uncertainty.shares(after) * lacking[grid.island[grid.gen_bus[~lost]]]
    gen[after.gen - 1, c.PG] += shares * grid.base_mva
    gen[after.gen - 1, c.QG] += shares * grid.base_mva * after.capability.load_q_per_p
    return replace(network, gen=gen)


def _slack_after(grid: Grid, lost: np.ndarray, at: int) -> int | None:
    """The generator whose bus becomes the slack, if the slack bus `at` has lost its last one."""
    others = np.flatnonzero(~lost & (grid.island[grid.gen_bus] == grid.island[at]))
    if not len(others):
        raise SolveError(f"No generator is left on the island of bus {grid.bus[at]}.")
    kinds = grid.kind[grid.gen_bus[others]]
    if (kinds == c.REF).any():
        return None
    return int(others[np.lexsort((-grid.pmax[others], kinds == c.PQ))[0]])
