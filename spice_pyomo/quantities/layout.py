"""The quantities of a grid, their limits, and how they follow from a table of states.

A state table has a column per sample or basis function. Its rows are the real and imaginary bus
voltages, the generators' P and Q, and then any variables that an edited model adds.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid
from spice_pyomo.quantities.branches import OWN_FLOWS, BranchEnds, EndFlows
from spice_pyomo.quantities.table import (
    BALANCING,
    CURRENTS,
    ENDS,
    FLOWS,
    RATED,
    REPORTED,
    STATE,
    labels,
    quantity,
)
from spice_pyomo.support import Array, one_of

LOSSES = "losses_mw"
# By formula, a branch end's quantity from its P and Q in MW and MVAr, and its V in the same base.
_AT_AN_END: dict[str, Callable[[Array, Array, Any], Array]] = {
    "active": lambda p, q, v: p,
    "reactive": lambda p, q, v: q,
    "apparent": lambda p, q, v: _magnitude(p, q),
    "current": lambda p, q, v: _magnitude(p, q) / v(),
    "active current": lambda p, q, v: p / v(),
    "reactive current": lambda p, q, v: q / v(),
}
Where = slice | Array  # some elements' positions
Flows = Callable[[Array, str], tuple[Array, Array, Callable[[], Array]]]


@dataclass(frozen=True)
class Extra:
    """A variable that an edited model adds, with its bounds, and the size that tolerances go by."""

    labels: list[int | str]
    lower: Array
    upper: Array
    size: Array


@dataclass(frozen=True)
class Block:
    """Some elements' quantities, as a function of the state `rows` that they need."""

    where: Where
    rows: Array
    compute: Callable[[Array], Iterable[tuple[str, Array]]]


@dataclass(frozen=True, eq=False)
class Layout:
    grid: Grid
    extras: dict[str, Extra]
    voltages: Array  # a typical complex voltage per bus, about which angles are unwrapped

    @cached_property
    def starts(self) -> dict[str, int]:
        """The first state row of each quantity that is part of the state."""
        sizes = {q.name: len(q.positions(self.grid)) for q in STATE}
        sizes |= {name: len(extra.labels) for name, extra in self.extras.items()}
        return dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))

    @property
    def names(self) -> list[str]:
        own = (q.name for q in REPORTED if q.which is None or len(q.which(self.grid)))
        return [*own, *(name for name in self.extras if name not in OWN_FLOWS.values())]

    @cached_property
    def adjustable(self) -> Array:
        """The positions of the branches whose flows are rows of the state."""
        flows = self.extras.get(OWN_FLOWS["p_from"])
        return np.searchsorted(self.grid.branch, flows.labels if flows else [])

    def own_flows(self, part: str, end: str) -> Array:
        """The state rows of their P or Q."""
        return (
            self.state_rows(OWN_FLOWS[f"{part}_{end}"]) if len(self.adjustable) else self.adjustable
        )

    @property
    def limited(self) -> list[str]:
        names = (name for name in self.names if name not in CURRENTS or name in self.rated)
        return [name for name in names if quantity(name).limit or name in self.extras]

    @cached_property
    def rated(self) -> list[str]:
        """The limited quantities of branches."""
        return RATED if self.grid.by_current.any() else FLOWS

    def checked(self, names: Iterable[str] | str | None) -> list[str]:
        chosen = self.names if names is None else [names] if isinstance(names, str) else names
        checked = list(dict.fromkeys(one_of("quantity", name, self.names) for name in chosen))
        if not checked:
            raise InputError("No quantity is named. Leave `quantities` out to get them all.")
        return checked

    def kind(self, name: str) -> str:
        return quantity(name).element

    def elements(self, name: str) -> Any:
        if name in self.extras:
            return self.extras[name].labels
        every, which = labels(self.grid, self.kind(name)), quantity(name).which
        return every if which is None else every[which(self.grid)]

    def position(self, name: str, element: Any) -> int:
        labels = list(self.elements(one_of("quantity", name, self.names)))
        if element not in labels:
            raise InputError(
                f"{name} has no {self.kind(name)} {element!r} in service. Buses go by their "
                "number in the case, generators and branches by their row, counted from 1."
            )
        return labels.index(element)

    def describe(self, name: str, position: int) -> str:
        return self.descriptions(name, np.array([position]))[0]

    def descriptions(self, name: str, positions: Array) -> list[str]:
        g, kind, labels = self.grid, self.kind(name), self.elements(name)
        texts = [f"{kind} {labels[i]}" for i in positions.tolist()]
        if which := quantity(name).which:
            positions = which(g)[positions]
        if kind == "generator":
            buses = g.bus[g.gen_bus[positions]].tolist()
            return [f"{text} at bus {bus}" for text, bus in zip(texts, buses, strict=True)]
        if kind == "branch":
            ends = (g.bus[end[positions]].tolist() for end in (g.from_bus, g.to_bus))
            return [f"{text} ({a}-{b})" for text, a, b in zip(texts, *ends, strict=True)]
        return texts

    def bus_names(self, name: str) -> Array:
        """Per element, the name of its bus or buses, if the case has them."""
        g, kind = self.grid, self.kind(name)
        if kind == "branch":
            ends = zip(g.names[g.from_bus], g.names[g.to_bus], strict=True)
            return np.array(
                [f"{a or '?'} to {b or '?'}" if a or b else "" for a, b in ends], object
            )
        if kind in ("bus", "generator"):
            return (g.names if kind == "bus" else g.names[g.gen_bus])[quantity(name).positions(g)]
        return np.full(len(self.elements(name)), "", dtype=object)

    def scale(self, name: str) -> float:
        """What one per unit is in the quantity's own unit."""
        return self.grid.base_mva if quantity(name).is_power else 1.0

    def sizes(self, name: str) -> Array:
        """Per element, in the quantity's own unit, the amount to which tolerances are relative."""
        if name in self.extras:
            return self.extras[name].size
        return quantity(name).sizes(self.grid) * self.scale(name)

    def limits(self, name: str) -> Array:
        """(2, elements) lower and upper limits, in the quantity's own unit."""
        if name in self.extras:
            return np.array([self.extras[name].lower, self.extras[name].upper])
        return quantity(name).bounds(self.grid) * self.scale(name)

    def stops_at(self, name: str) -> Array:
        """(2, elements): the limits at which units stop."""
        stops = self.grid.stops
        known = {"pg_mw": stops.active, "qg_mvar": stops.reactive} if stops else {}
        return known.get(name, np.zeros((2, len(self.elements(name))), dtype=bool))

    def state_rows(self, name: str) -> Array:
        return self.starts[name] + np.arange(len(self.elements(name)))

    def phasors(self, state: Array) -> Array:
        buses = len(self.grid.bus)
        return state[:buses] + 1j * state[buses : 2 * buses]

    @cached_property
    def _branch_conductance(self) -> sparse.csr_array:
        """The symmetric matrix M for which the losses in all other branches are xᵀM x, x = (vr,
        vi)."""
        buses = np.arange(len(self.grid.bus))
        ends = (EndFlows(BranchEnds.of(self.grid, end), buses) for end in ENDS)
        ones = np.ones(len(self.grid.branch))
        ones[self.adjustable] = 0
        one, other = (flows.quadratic_form(ones, 0 * ones) for flows in ends)
        return sparse.csr_array(one + other + (one + other).T) / 2

    def loss_block(self) -> Block:
        voltages = np.arange(2 * len(self.grid.bus))

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            x, own = np.split(state, [len(voltages)])
            losses = np.einsum("ij,ij->j", x, self._branch_conductance @ x) + own.sum(axis=0)
            yield LOSSES, self.grid.base_mva * losses[None]

        return Block(
            slice(0, 1), np.r_[voltages, *(self.own_flows("p", end) for end in ENDS)], compute
        )

    def blocks(
        self, names: list[str], size: int, only: Mapping[str, Array] | None = None
    ) -> Iterator[Block]:
        """Blocks of at most `size` elements that cover `names`, except for the losses, which can
        need every bus at once. With `only`, they cover the elements that its masks mark."""
        groups: dict[str, list[str]] = {}
        for name in filter(LOSSES.__ne__, names):
            together = self.kind(name) in ("bus", "branch")  # they share their work
            groups.setdefault(self.kind(name) if together else f"{name} alone", []).append(name)
        for group in groups.values():
            if only is None:
                parts: list[Any] = slices(len(self.elements(group[0])), size)
            else:
                marked = np.flatnonzero(np.any([only[name] for name in group], axis=0))
                parts = [marked[part] for part in slices(len(marked), size)]
            yield from (self._block(group, where) for where in parts)

    def block(self, name: str, position: int) -> Block:
        if name == LOSSES:
            return self.loss_block()
        return self._block([name], slice(position, position + 1))

    def _block(self, names: list[str], where: Where) -> Block:
        first = quantity(names[0])
        if first.formula == "state":
            return self._state_block(first.name, self.state_rows(first.name), where)
        if first.formula == "curve":
            return self._curve_block(first.name, where)
        if first is BALANCING:
            return self.balancing_block(where)
        return (self._bus_block if first.element == "bus" else self._branch_block)(names, where)

    def curve(self, name: str, where: Where) -> tuple[Array, Array, Array]:
        """The state rows of some units' P and then Q, and their lines' offsets and slopes."""
        curves, limit = self.grid.capability, quantity(name).limit
        side, units = int(bool(limit and limit.upper)), curves.curved[where]
        rows = np.r_[self.state_rows("pg_mw")[units], self.state_rows("qg_mvar")[units]]
        return rows, curves.offset[side, where, None], curves.slope[side, where, None]

    def _curve_block(self, name: str, where: Where) -> Block:
        rows, offset, slope = self.curve(name, where)

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            p, q = np.split(state, 2)
            yield name, (q - offset - slope * p) * self.grid.base_mva

        return Block(where, rows, compute)

    def balancing_block(self, where: Where) -> Block:
        g, stops = self.grid, self.grid.stops
        assert stops is not None
        units = np.flatnonzero(stops.counted(g))
        members = g.base_mva * (labels(g, "island")[where, None] == g.island[g.gen_bus[units]])
        unshared = g.base_mva * stops.unshared[where, None]
        rows = self.state_rows("pg_mw")[units]
        return Block(where, rows, lambda p: [(BALANCING.name, members @ p - unshared)])

    def _state_block(self, name: str, rows: Array, where: Where) -> Block:
        return Block(where, rows[where], lambda state: [(name, state * self.scale(name))])

    def _bus_block(self, names: list[str], where: Where) -> Block:
        buses = np.r_[where]
        angle = np.angle(self.voltages[where])[:, None]
        cos, sin = np.cos(angle), np.sin(angle)

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            vr, vi = state[: len(buses)], state[len(buses) :]
            if "vm_pu" in names:
                yield "vm_pu", _magnitude(vr, vi)
            if "va_deg" in names:
                turn = np.arctan2(vi * cos - vr * sin, vr * cos + vi * sin)
                yield "va_deg", (turn + angle) * (180 / np.pi)

        return Block(where, np.r_[buses, buses + len(self.grid.bus)], compute)

    def _branch_block(self, names: list[str], where: Where) -> Block:
        wanted = [quantity(name) for name in names]
        rows, flows = self._flows(where, any(not q.is_power for q in wanted))

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            for end in ENDS:
                if here := [q for q in wanted if q.end == end]:
                    parts = flows(state, end)
                    # All are worked out before the first is given away, to be overwritten.
                    yield from [(q.name, _AT_AN_END[q.formula](*parts)) for q in here]

        return Block(where, rows, compute)

    def _flows(self, where: Where, with_voltage: bool) -> tuple[Array, Flows]:
        """The rows that some branches need, and the way from those to an end's P, Q and V."""
        g = self.grid
        buses = np.unique(np.r_[g.from_bus[where], g.to_bus[where]])
        _, here, own = np.intersect1d(np.r_[where], self.adjustable, True, return_indices=True)
        ends = {end: EndFlows(BranchEnds.of(g, end, where), buses) for end in ENDS}
        for at_end in ends.values():
            at_end.admittance *= g.base_mva

        def flows(x: Array, end: str) -> tuple[Array, Array, Callable[[], Array]]:
            p, q = ends[end].power(x[: 2 * len(buses)])
            if len(here):
                p[here], q[here] = (
                    g.base_mva * x[2 * len(buses) :].reshape(2, 2, len(here), -1)[ENDS.index(end)]
                )
            return p, q, lambda: g.base_mva * _magnitude(*np.split(x[ends[end].rows], 2))

        rows = (self.own_flows(part, end)[own] for end in ENDS for part in "pq")
        return np.r_[buses, buses + len(g.bus), *rows], flows


def _magnitude(real: Array, imaginary: Array) -> Array:
    """Several times quicker than np.hypot."""
    square = real * real
    square += imaginary * imaginary
    return np.sqrt(square, out=square)


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
