"""How the generators of one bus divide its reactive power, and who takes the slack."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from spice_pyomo.network import Grid
from spice_pyomo.network.columns import PV, REF
from spice_pyomo.support import Array


@dataclass(frozen=True)
class Share:
    """Q = offset + ratio × the leader's Q"""

    leader: int
    offset: float
    ratio: float


def _units_by_bus(grid: Grid, chosen: Array) -> dict[int, list[int]]:
    units = defaultdict(list)
    for unit in np.flatnonzero(chosen).tolist():
        units[int(grid.gen_bus[unit])].append(unit)
    return units


def regulating(grid: Grid) -> Array:
    """Marks the generators on PV and slack buses."""
    return np.isin(grid.kind[grid.gen_bus], (PV, REF))


def reactive_shares(grid: Grid, qg: Array, among: Array) -> dict[int, Share]:
    """By generator row, for those of the marked units that follow another on their bus.

    Units stand at the same fraction of their reactive ranges. As in MATPOWER, an infinite limit
    counts as the sum of the bus's finite limits and of its output, which is that of `qg`. Beside a
    unit with no limit at all, one with two limits stays where that puts it.
    """
    shares = {}
    for units in _units_by_bus(grid, among).values():
        if len(units) == 1:
            continue
        limits, total = np.array([grid.qmin[units], grid.qmax[units]]), qg[units].sum()
        unlimited = np.isinf(limits).sum(axis=0)
        proxy = np.abs(limits[np.isfinite(limits)]).sum() + abs(total) or grid.power_size
        low, high = np.clip(limits, -proxy, proxy)
        spread = abs((high - low).sum()) > 1e-14 * grid.power_size
        span = high - low if spread else np.ones(len(units))
        lead = int(np.lexsort((-np.abs(span) * (unlimited == 0), -unlimited))[0])
        output = low + span * (total - low.sum()) / span.sum()
        ratios = span / span[lead] * ((unlimited > 0) | (unlimited[lead] < 2))
        offsets = output - ratios * output[lead] if unlimited.any() else low - ratios * low[lead]
        rows = grid.gen[units].tolist()
        for row, offset, ratio in zip(rows, offsets.tolist(), ratios.tolist(), strict=True):
            if row != rows[lead]:
                shares[row] = Share(rows[lead], offset, ratio)
    return shares


def sharing_values(shares: dict[int, Share]) -> dict[str, Array]:
    """The shares as the numbers of the model's components."""
    return {
        "reactive_offset": np.array([share.offset for share in shares.values()]),
        "reactive_ratio": np.array([share.ratio for share in shares.values()]),
    }


def split_depends_on_output(grid: Grid) -> bool:
    """Whether a unit with an infinite reactive limit regulates a bus together with another."""
    shared = np.bincount(grid.gen_bus)[grid.gen_bus] > 1
    return bool((shared & regulating(grid) & np.isinf(grid.qmax - grid.qmin)).any())


def slack_buses(grid: Grid, distributed: bool) -> tuple[dict[int, int], dict[int, int]]:
    """Slack buses by the generator that takes their slack alone, and by the island that shares it.

    An island with several slack buses shares only its first one's.
    """
    alone, shared = {}, {}
    for bus, units in sorted(_units_by_bus(grid, grid.kind[grid.gen_bus] == REF).items()):
        island = int(grid.island[bus])
        if distributed and island not in shared:
            shared[island] = int(grid.bus[bus])
        else:
            alone[int(grid.gen[units[0]])] = int(grid.bus[bus])
    return alone, shared
