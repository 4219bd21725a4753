"""The limited quantities after outages.

They have an entry each, in the order and the sizes of `Limits`. A flow is held as P + jQ, and a
current as that over |V|. So they follow the inputs smoothly even where they reverse.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.errors import SolveError
from spice_pyomo.network import Loss
from spice_pyomo.quantities import BALANCING, CURRENTS, FLOWS, RATED, Layout, quantity
from spice_pyomo.results import INWARD, Limits, Reader, States
from spice_pyomo.scenarios.outage_flows import Job, OutageFlows
from spice_pyomo.support import Array

_COLUMNS = 256  # that are worked out together
_PARTS = {
    part.format(quantity(name).end): (name, factor)
    for names, parts in ((FLOWS, ("p_{}_mw", "q_{}_mvar")), (CURRENTS, ("ip_{}_pu", "iq_{}_pu")))
    for name in names
    for part, factor in zip(parts, (1, 1j), strict=True)
}


def read_entries(limits: Limits, layout: Layout, read: Reader, entries: Array, count: int) -> Array:
    """The (entries, count) values in a table of the `layout`, whose rows `read` gives."""
    place = np.full(len(limits.scale), -1)
    place[entries] = np.arange(len(entries))
    sources: dict[str, tuple[str, complex]] = {
        name: (name, 1) for name in limits.names if name not in RATED
    }
    sources |= {part: whole for part, whole in _PARTS.items() if whole[0] in limits.names}
    only = {part: place[limits.entries[name]] >= 0 for part, (name, _) in sources.items()}
    values = np.zeros((len(entries), count), dtype=complex)
    for block in layout.blocks(list(sources), max(1, 200_000 // count), only):
        for part, found in block.compute(read(block.rows)):
            name, factor = sources[part]
            own = limits.entries[name][block.where]
            wanted = place[own] >= 0
            target = values.real if factor == 1 else values.imag
            target[place[own[wanted]]] = found[wanted] / limits.scale[own[wanted], None]
    twice = np.flatnonzero(place[entries] != np.arange(len(entries)))  # near both of its limits
    values[twice] = values[place[entries[twice]]]
    return values


def sampled(limits: Limits, states: States, entries: Array) -> Array:
    read = states.reader(slice(None), few=len(entries) < len(states.inputs))
    return read_entries(limits, states.layout, read, entries, len(states.inputs))


def magnitudes(limits: Limits, values: Array, entries: Array | slice = slice(None)) -> Array:
    """What the limits bound: a flow's size, and otherwise the value itself."""
    flow = limits.is_flow[entries].reshape(-1, *[1] * (values.ndim - 1))
    return np.where(flow, np.abs(values), values.real)


@dataclass(frozen=True, eq=False)
class Limited:
    """An outage's (entries, inputs) `values`, NaN where there is no power flow, and its `bounds`.
    Those are (2, entries), signed so that larger is worse, and infinite where nothing can fail."""

    values: Array
    bounds: Array


class Gauge:
    """Works out the limited quantities in the outages of `flows`."""

    def __init__(self, flows: OutageFlows) -> None:
        self.flows, self.limits = flows, Limits(flows.intact.layout)
        self.every = np.arange(len(self.limits.scale))
        self.nominal = self.of(self.limits.layout, flows.intact.state[:, None], self.every)
        self._bounds = _signed(self.limits)

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Limited | SolveError]:
        waiting: list[tuple[Loss, Array | SolveError]] = []
        for (loss, inputs), state in zip(jobs, self.flows.states(jobs), strict=True):
            waiting.append((loss, state))
            if len(waiting) * len(inputs) >= _COLUMNS:
                yield from self._measured(waiting)
                waiting = []
        yield from self._measured(waiting)

    def _measured(
        self, found: list[tuple[Loss, Array | SolveError]]
    ) -> Iterator[Limited | SolveError]:
        states = [state for _, state in found if not isinstance(state, SolveError)]
        parts: Iterable[Array] = []
        if states:
            values = self.of(self.limits.layout, np.hstack(states), self.every)
            parts = np.split(values, np.cumsum([state.shape[1] for state in states])[:-1], axis=1)
        each = iter(parts)
        for loss, state in found:
            if isinstance(state, SolveError):
                yield state
                continue
            own = next(each)
            if len(loss.units) and BALANCING.name in self.limits.names:  # other units now balance
                entries = self.limits.entries[BALANCING.name]
                own[entries] = self.of(self.layout(loss), state, entries)
            yield Limited(own, self.bounds(loss))

    def of(self, layout: Layout, state: Array, entries: Array) -> Array:
        return read_entries(self.limits, layout, state.__getitem__, entries, state.shape[1])

    def power(self, name: str, position: int) -> float:
        """The intact grid's "pg", "qg" or flow such as "p_from", in per unit."""
        part = f"{name}_{'mw' if name[0] == 'p' else 'mvar'}"
        whole, factor = _PARTS.get(part, (part, 1))
        entry = self.limits.entries[whole][position]
        return float((self.nominal[entry, 0] / factor).real * self.limits.per_unit[entry])

    def layout(self, loss: Loss) -> Layout:
        """It has the limits that are left."""
        switches, grid = self.flows.switches(loss), loss.applied(self.flows.limits)
        grid = replace(grid, stops=switches.stops if switches else None)
        return replace(self.limits.layout, grid=grid, extras=self.flows.extras(loss))

    def bounds(self, loss: Loss) -> Array:
        limits = self.limits
        if len(loss.units) or limits.layout.extras:
            after = Limits(self.layout(loss))
            bounds = _signed(after) * after.scale / limits.scale
            bounds[:, limits.entries["qg_mvar"][loss.units]] = np.inf
            return bounds
        bounds = self._bounds.copy()
        for name, lost in (("vm_pu", loss.buses), *((name, loss.branches) for name in RATED)):
            if name in limits.entries:
                bounds[:, limits.entries[name][lost]] = np.inf
        return bounds


def _signed(limits: Limits) -> Array:
    return np.where(limits.need_margins, -INWARD * limits.true, np.inf)
