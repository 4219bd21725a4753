"""Units that hold the voltage of another bus, alone or together.

Of the buses that hold one voltage, the first has that as its `voltage_control`. For each other, it
says that (Q − offset) / share is the same as at the first.
"""

from typing import Any

import pyomo.core as pyo

from spice_pyomo.network import Grid

OFFSETS = "regulation_offset_"
# A bus that stops at a limit, or loses its units, drops out of the sharing: there, a typical power
# stands for the first number of V². Its voltage gives way by only the second share of that, which
# is 1e-7 p.u. while another bus can hold it, and whatever it takes once none can.
_PER_POWER, _YIELD = 0.02, 1e-5


def sharing_laws(m: Any, grid: Grid) -> dict[int, Any]:
    """By bus, for those that follow another."""
    if not (groups := _groups(grid)):
        return {}
    offsets = {b: float(grid.regulation.offset[grid.positions(b)]) for own in groups for b in own}
    m.add_component(OFFSETS, pyo.Param(list(offsets), mutable=True, initialize=offsets))

    def level(b: int, share: float) -> Any:
        output = sum(m.qg[g] for g in grid.gen[grid.bus[grid.gen_bus] == b].tolist())
        return (output - m.component(OFFSETS)[b]) / (share * grid.power_size)

    return {
        b: level(b, share) - level(*first) == 0
        for first, *others in (group.items() for group in groups)
        for b, share in others
    }


def shared_parts(m: Any, grid: Grid) -> dict[int, list[tuple[Any, float]]]:
    """As `voltage_laws`, for the buses that hold a voltage together."""
    parts, law = {}, m.voltage_control
    for group in (own for own in _groups(grid) if all(law[b].active for b in own)):
        (first, lead), *others = group.items()
        parts[first] = [(law[first], _YIELD)]
        for b, share in others:
            parts[b] = [(law[first], _YIELD), (law[b], 1 / (_PER_POWER * share))]
            parts[first].append((law[b], -1 / (_PER_POWER * lead)))
    return parts


def _groups(grid: Grid) -> list[dict[int, float]]:
    """Each one's buses, with shares whose mean is 1."""
    groups = (
        (grid.bus[own], grid.regulation.share[own]) for own in grid.regulation.groups(grid.kind)
    )
    return [dict(zip(b.tolist(), (s / s.mean()).tolist(), strict=True)) for b, s in groups]
