"""V², the branch flows and the losses as expansions of their own.

They could be worked out at each sample from the voltages' polynomials. But the angles of a large
grid swing far, a polynomial follows a rotation poorly, and the error shows in every magnitude.
Projecting the products on the basis, as the equations do, removes it: the results are an order of
magnitude nearer the truth, held voltages stay put, and power balances at every input.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._threads import as_they_come
from spice_pyomo.chaos import ProductTensor
from spice_pyomo.network.quantities import ENDS, REPORTED, quantity
from spice_pyomo.results.layout import AT_END, LOSSES, Block, Layout, slices

_ROWS_AT_A_TIME = 256


def end_phasors(
    layout: Layout, table: Array, end: str, which: Array | slice
) -> tuple[Array, Array]:
    """The coefficients of the voltage and the current at one end of some branches."""
    near, far, own, across = (part[which] for part in layout.end(end))
    buses = len(layout.grid.bus)
    here, there = (table[bus] + 1j * table[bus + buses] for bus in (near, far))
    return here, own[:, None] * here + across[:, None] * there


class PolynomialLayout(Layout):
    """The layout of a table that has, after the state, rows for V², P, Q and the losses."""

    @cached_property
    def further(self) -> dict[str, Array]:
        """The rows of each further quantity."""
        names = [
            "vm_pu",
            *(q.name for q in REPORTED if q.formula in ("active", "reactive")),
            LOSSES,
        ]
        counts = [len(self.elements(name)) for name in names]
        first = sum(len(self.elements(name)) for name in self.starts)
        rows = np.split(first + np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return dict(zip(names, rows, strict=True))

    def extended(self, state: Array, tensor: ProductTensor) -> Array:
        """The whole table, from the state's (rows, K) coefficients."""
        rows, buses = self.further, len(self.grid.bus)
        table = np.zeros((rows[LOSSES][0] + 1, state.shape[1]))
        table[: len(state)] = state

        def fill(job: tuple[str, slice]) -> Array | float:
            end, where = job
            if not end:
                parts = state[:buses][where], state[buses : 2 * buses][where]
                table[rows["vm_pu"][where]] = sum(tensor.multiply(part, part) for part in parts)
                return 0.0
            voltage, current = end_phasors(self, state, end, where)
            power = self.grid.base_mva * tensor.multiply(voltage, current.conj())
            table[rows[f"p_{end}_mw"][where]] = power.real
            table[rows[f"q_{end}_mvar"][where]] = power.imag
            return power.real.sum(axis=0)

        counts = {"": buses} | dict.fromkeys(ENDS, len(self.grid.branch))
        jobs = [(end, s) for end, count in counts.items() for s in slices(count, _ROWS_AT_A_TIME)]
        table[-1] = sum(as_they_come(fill, jobs))
        return table

    def loss_block(self) -> Block:
        return Block(slice(0, 1), self.further[LOSSES], lambda state: [(LOSSES, state)])

    def _bus_block(self, names: list[str], where: slice) -> Block:
        if "vm_pu" not in names:
            return super()._bus_block(names, where)
        angles = super()._bus_block([name for name in names if name != "vm_pu"], where)
        squares = self.further["vm_pu"][where]

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            yield "vm_pu", _root(state[: len(squares)])
            yield from angles.compute(state[len(squares) :])

        return Block(where, np.r_[squares, angles.rows] if len(names) > 1 else squares, compute)

    def _branch_block(self, names: list[str], where: slice) -> Block:
        ends = [end for end in ENDS if any(quantity(name).end == end for name in names)]
        rows: dict[str, Array] = {}
        for end in ends:
            rows |= {name: self.further[name][where] for name in (f"p_{end}_mw", f"q_{end}_mvar")}
            if f"i_{end}_pu" in names:
                rows[end] = self.further["vm_pu"][self.end(end)[0][where]]

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            parts = dict(zip(rows, state.reshape(len(rows), -1, state.shape[1]), strict=True))
            for end in ends:
                p, q, s, i = AT_END[end]
                if s in names or i in names:
                    apparent = parts[p] * parts[p]
                    apparent += parts[q] * parts[q]
                    parts[s] = np.sqrt(apparent, out=apparent)
                if i in names:
                    parts[i] = apparent / (self.grid.base_mva * _root(parts[end]))
            yield from ((name, parts[name]) for name in names)

        return Block(where, np.concatenate(list(rows.values())), compute)

    def driving(self, table: Array, tensor: ProductTensor, name: str, which: Array) -> Array:
        """(elements, K) coefficients whose variance splits among the inputs as the quantity's does.

        A magnitude is represented by its square, which passes a limit just when it does.
        """
        if name in self.starts:
            return table[self.state_rows(name)[which]]
        if name in self.further:
            return table[self.further[name][which]] / self.scale(name)
        if name == "va_deg":
            voltage = table[which] + 1j * table[which + len(self.grid.bus)]
            change = voltage / voltage[:, :1]
            change[:, 0] = 0
            return (change - tensor.multiply(change, change) / 2).imag  # log(1 + change)
        formula, end = quantity(name).formula, quantity(name).end or ""
        if formula == "curve":
            rows, _, slope = self.curve(name, which)
            p, q = np.split(table[rows], 2)
            return q - slope * p

        def squared(part: str) -> Array:
            power = self.driving(table, tensor, part, which)
            return tensor.multiply(power, power)

        apparent = squared(f"p_{end}_mw") + squared(f"q_{end}_mvar")
        if formula == "apparent":
            return apparent
        change = table[self.further["vm_pu"][self.end(end)[0][which]]]
        mean = change[:, :1].copy()
        change /= mean
        change[:, 0] = 0
        inverse = tensor.multiply(change, change) - change  # 1 / (1 + change), less its 1
        return (apparent + tensor.multiply(apparent, inverse)) / mean


def _root(squares: Array) -> Array:
    """Far outside the inputs' range, a polynomial for a square can turn negative."""
    clipped = np.maximum(squares, 1e-12)
    return np.sqrt(clipped, out=clipped)
