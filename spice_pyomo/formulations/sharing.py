"""How the generators of one bus divide its reactive power, and who takes the slack."""

from collections import defaultdict

import numpy as np

from spice_pyomo.network import Grid


def _units_by_bus(grid: Grid, kinds: tuple[int, ...]) -> dict[int, list[int]]:
    units = defaultdict(list)
    for unit in np.flatnonzero(np.isin(grid.kind[grid.gen_bus], kinds)).tolist():
        units[int(grid.gen_bus[unit])].append(unit)
    return units


def reactive_shares(grid: Grid) -> dict[int, tuple[int, float, float]]:
    """For each generator that follows another on its bus: (leader, offset, ratio).

    Units stand at the same fraction of their reactive ranges, as in MATPOWER. An infinite limit
    counts as the sum of the bus's finite limits and of the reactive outputs in the case.
    """
    shares = {}
    for units in _units_by_bus(grid, (2, 3)).values():
        if len(units) == 1:
            continue
        limits = np.array([grid.qmin[units], grid.qmax[units]])
        proxy = np.abs(limits[np.isfinite(limits)]).sum() + np.abs(grid.qg[units]).sum() or 1.0
        low, high = np.clip(limits, -proxy, proxy)
        span = high - low if abs((high - low).sum()) > 1e-14 else np.ones(len(units))
        lead = int(np.argmax(np.abs(span)))
        for i, unit in enumerate(units):
            if i != lead:
                ratio = float(span[i] / span[lead])
                offset = float(low[i] - ratio * low[lead])
                shares[int(grid.gen[unit])] = int(grid.gen[units[lead]]), offset, ratio
    return shares


def slack_takers(grid: Grid, distributed: bool) -> tuple[dict[int, int], dict[int, int]]:
    """Slack buses by the generator that takes their slack alone, and by the island that shares it.

    An island with several slack buses shares only its first one's.
    """
    alone, shared = {}, {}
    for bus, units in sorted(_units_by_bus(grid, (3,)).items()):
        island = int(grid.island[bus])
        if distributed and island not in shared:
            shared[island] = int(grid.bus[bus])
        else:
            alone[int(grid.gen[units[0]])] = int(grid.bus[bus])
    return alone, shared
