"""The quantities of a grid, their limits, and how they follow from a table of states.

A state table has a column per sample or basis function. Its rows are the real and imaginary bus
voltages, the generators' P and Q, and then any variables that an edited model adds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo._arrays import Array
from spice_pyomo._checks import one_of
from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid

ENDS = ("from", "to")
BUS = ("vm_pu", "va_deg")
GENERATOR = ("pg_mw", "qg_mvar")
BRANCH = tuple(
    f"{symbol}_{end}_{unit}"
    for symbol, unit in (("p", "mw"), ("q", "mvar"), ("s", "mva"), ("i", "pu"))
    for end in ENDS
)
LOSSES = "losses_mw"
# A limit counts as passed beyond this, in per unit: an optimal dispatch sits exactly on some.
LIMIT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Extra:
    """A variable that an edited model adds, with its bounds."""

    labels: list[int | str]
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Block:
    """Some elements' quantities, as a function of the state `rows` that they need."""

    where: slice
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
        buses, units = len(self.grid.bus), len(self.grid.gen)
        sizes = {"vr_pu": buses, "vi_pu": buses, "pg_mw": units, "qg_mvar": units}
        sizes |= {name: len(extra.labels) for name, extra in self.extras.items()}
        return dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))

    @property
    def names(self) -> list[str]:
        return [*BUS, *GENERATOR, *BRANCH, LOSSES, *self.extras]

    @property
    def limited(self) -> list[str]:
        return ["vm_pu", *GENERATOR, "s_from_mva", "s_to_mva", *self.extras]

    def checked(self, names: Iterable[str] | str | None) -> list[str]:
        chosen = self.names if names is None else [names] if isinstance(names, str) else names
        checked = list(dict.fromkeys(one_of("quantity", name, self.names) for name in chosen))
        if not checked:
            raise InputError("No quantity is named. Leave `quantities` out to get them all.")
        return checked

    def kind(self, name: str) -> str:
        if name in (*BUS, "vr_pu", "vi_pu"):
            return "bus"
        return "generator" if name in GENERATOR else "branch" if name in BRANCH else "element"

    def elements(self, name: str) -> Any:
        if name in self.extras:
            return self.extras[name].labels
        known = {"bus": self.grid.bus, "generator": self.grid.gen, "branch": self.grid.branch}
        return known.get(self.kind(name), np.zeros(1, dtype=int))

    def position(self, name: str, element: Any) -> int:
        labels = list(self.elements(one_of("quantity", name, self.names)))
        if element not in labels:
            raise InputError(
                f"{name} has no {self.kind(name)} {element!r} in service. Buses go by their "
                "number in the case, generators and branches by their row, counted from 1."
            )
        return labels.index(element)

    def describe(self, name: str, position: int) -> str:
        g, kind = self.grid, self.kind(name)
        text = f"{kind} {self.elements(name)[position]}"
        if kind == "generator":
            return f"{text} at bus {g.bus[g.gen_bus[position]]}"
        if kind == "branch":
            return f"{text} ({g.bus[g.from_bus[position]]}-{g.bus[g.to_bus[position]]})"
        return text

    def scale(self, name: str) -> float:
        """What one per unit is in the quantity's own unit."""
        power = name not in self.extras and name.endswith(("_mw", "_mvar", "_mva"))
        return self.grid.base_mva if power else 1.0

    def limits(self, name: str) -> tuple[Array, Array]:
        g = self.grid
        none = np.full(len(self.elements(name)), np.inf)
        known = {"vm_pu": (g.vmin, g.vmax), "pg_mw": (g.pmin, g.pmax), "qg_mvar": (g.qmin, g.qmax)}
        known |= {f"s_{end}_mva": (-none, g.rate) for end in ENDS}
        known |= {name: (extra.lower, extra.upper) for name, extra in self.extras.items()}
        lower, upper = known.get(name, (-none, none))
        return lower * self.scale(name), upper * self.scale(name)

    def state_rows(self, name: str) -> Array:
        return self.starts[name] + np.arange(len(self.elements(name)))

    def phasors(self, state: Array) -> Array:
        buses = len(self.grid.bus)
        return state[:buses] + 1j * state[buses : 2 * buses]

    def end(self, end: str) -> tuple[Array, Array, Array, Array]:
        """Near and far buses, and their admittances: I = y_near V_near + y_far V_far."""
        g = self.grid
        if end == "from":
            return g.from_bus, g.to_bus, g.yff, g.yft
        return g.to_bus, g.from_bus, g.ytt, g.ytf

    @cached_property
    def _branch_conductance(self) -> sparse.csr_array:
        """The real matrix M for which the losses in all branches are xᵀM x, x = (vr, vi)."""
        near, far, own, across = (np.r_[a, b] for a, b in zip(*map(self.end, ENDS), strict=True))
        shape = (len(self.grid.bus),) * 2
        y = sparse.csr_array((np.r_[own, across], (np.r_[near, near], np.r_[near, far])), shape)
        y = (y + y.conj().T) / 2
        matrix = sparse.block_array([[y.real, -y.imag], [y.imag, y.real]], format="csr")
        matrix.eliminate_zeros()
        return matrix

    def loss_block(self) -> Block:
        def compute(x: Array) -> Iterator[tuple[str, Array]]:
            losses = np.einsum("ij,ij->j", x, self._branch_conductance @ x)
            yield LOSSES, self.grid.base_mva * losses[None]

        return Block(slice(0, 1), np.arange(2 * len(self.grid.bus)), compute)

    def blocks(self, names: list[str], size: int) -> Iterator[Block]:
        """Blocks of at most `size` elements that cover `names`, except for the losses,
        which can need every bus at once."""
        for group, build in ((BUS, self._bus_block), (BRANCH, self._branch_block)):
            if wanted := [name for name in names if name in group]:
                for where in slices(len(self.elements(wanted[0])), size):
                    yield build(wanted, where)
        for name in names:
            if name in self.starts:
                rows = self.state_rows(name)
                for where in slices(len(rows), size):
                    yield self._state_block(name, rows, where)

    def block(self, name: str, position: int) -> Block:
        where = slice(position, position + 1)
        if name == LOSSES:
            return self.loss_block()
        if name in self.starts:
            return self._state_block(name, self.state_rows(name), where)
        return (self._bus_block if name in BUS else self._branch_block)([name], where)

    def _state_block(self, name: str, rows: Array, where: slice) -> Block:
        return Block(where, rows[where], lambda state: [(name, state * self.scale(name))])

    def _bus_block(self, names: list[str], where: slice) -> Block:
        buses = np.r_[where]
        angle = np.angle(self.voltages[where])[:, None]
        cos, sin = np.cos(angle), np.sin(angle)

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            vr, vi = state[: len(buses)], state[len(buses) :]
            if "vm_pu" in names:
                yield "vm_pu", np.sqrt(vr * vr + vi * vi)
            if "va_deg" in names:
                turn = np.arctan2(vi * cos - vr * sin, vr * cos + vi * sin)
                yield "va_deg", (turn + angle) * (180 / np.pi)

        return Block(where, np.r_[buses, buses + len(self.grid.bus)], compute)

    def _branch_block(self, names: list[str], where: slice) -> Block:
        g, count = self.grid, where.stop - where.start
        buses = np.unique(np.r_[g.from_bus[where], g.to_bus[where]])
        ends = []
        for end in ENDS:
            near, far, own, across = (part[where] for part in self.end(end))
            near, far = np.searchsorted(buses, [near, far])
            columns = np.column_stack([near, far, near + len(buses), far + len(buses)])
            real = np.column_stack([own.real, across.real, -own.imag, -across.imag])
            imaginary = np.column_stack([own.imag, across.imag, own.real, across.real])
            parts = np.r_[real, imaginary].ravel(), np.r_[columns, columns].ravel()
            shape = 2 * count, 2 * len(buses)
            ends.append(
                (end, near, sparse.csr_array((*parts, np.arange(0, 8 * count + 1, 4)), shape))
            )

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            vr, vi = state[: len(buses)] * g.base_mva, state[len(buses) :] * g.base_mva
            v2 = vr * vr + vi * vi
            for end, near, admittance in ends:
                p, q, s, i = (name for name in BRANCH if f"_{end}_" in name)
                if not {p, q, s, i} & set(names):
                    continue
                current = admittance @ state
                ir, ii = current[:count], current[count:]
                if p in names:
                    yield p, vr[near] * ir + vi[near] * ii
                if q in names:
                    yield q, vi[near] * ir - vr[near] * ii
                np.square(current, out=current)
                ir += ii
                if i in names:
                    yield i, np.sqrt(ir)
                if s in names:
                    ir *= v2[near]
                    yield s, np.sqrt(ir, out=ir)

        return Block(where, np.r_[buses, buses + len(g.bus)], compute)


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
