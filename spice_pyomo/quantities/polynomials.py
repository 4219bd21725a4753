"""V², the branch flows and the losses as expansions of their own.

They could be worked out at each sample from the voltages' polynomials. But the angles of a large
grid swing far, a polynomial follows a rotation poorly, and the error shows in every magnitude.
Projecting the products on the basis, as the equations do, removes it: the results are an order of
magnitude nearer the truth, held voltages stay put, and power balances at every input.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from spice_pyomo.chaos import ProductTensor
from spice_pyomo.parallel.threads import threaded_map
from spice_pyomo.quantities.branches import BranchEnds, EndFlows
from spice_pyomo.quantities.layout import LOSSES, Block, Flows, Layout, Where, slices
from spice_pyomo.quantities.table import ENDS, REPORTED, quantity
from spice_pyomo.support import Array

_NUMBERS_AT_A_TIME = 60_000


class PolynomialLayout(Layout):
    """The layout of a table that has, after the state, rows for V², P, Q and the losses."""

    @cached_property
    def further(self) -> dict[str, Array]:
        """The rows of each further quantity."""
        flows = (q.name for q in REPORTED if q.formula in ("active", "reactive"))
        names = ["vm_pu", *flows, LOSSES]
        counts = [len(self.elements(name)) for name in names]
        first = sum(len(self.elements(name)) for name in self.starts)
        rows = np.split(first + np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return dict(zip(names, rows, strict=True))

    def extended(self, state: Array, tensor: ProductTensor) -> Array:
        """The whole table, from the state's (rows, K) coefficients."""
        from spice_pyomo.solvers import Multiplier

        rows, buses = self.further, len(self.grid.bus)
        step = int(np.clip(_NUMBERS_AT_A_TIME // state.shape[1], 16, max(16, buses)))
        multiply = Multiplier(tensor, step)
        table = np.zeros((rows[LOSSES][0] + 1, state.shape[1]))
        table[: len(state)] = state

        def fill(job: tuple[str, slice]) -> None:
            end, where = job
            if not end:
                parts = state[:buses][where], state[buses : 2 * buses][where]
                table[rows["vm_pu"][where]] = sum(multiply(part, part) for part in parts)
                return
            flows = EndFlows(BranchEnds.of(self.grid, end, where), np.arange(buses))
            p, q = (self.grid.base_mva * part for part in flows.power(state[: 2 * buses], multiply))
            table[rows[f"p_{end}_mw"][where]], table[rows[f"q_{end}_mvar"][where]] = p, q

        counts = {"": buses} | dict.fromkeys(ENDS, len(self.grid.branch))
        jobs = [(end, s) for end, count in counts.items() for s in slices(count, step)]
        list(threaded_map(fill, jobs))
        for end in ENDS:
            for part, name in (("p", f"p_{end}_mw"), ("q", f"q_{end}_mvar")):
                table[rows[name][self.adjustable]] = (
                    self.grid.base_mva * state[self.own_flows(part, end)]
                )
            first = rows[f"p_{end}_mw"][:1].sum()
            table[-1] += table[first : first + len(self.grid.branch)].sum(axis=0)
        return table

    def derivatives(self, state: Array) -> sparse.csr_array:
        """d table rows / d state rows, at one state."""
        g, rows = self.grid, self.further
        whole = sparse.eye_array(len(state), format="csr")
        x, to_voltages = state[: 2 * len(g.bus)], whole[: 2 * len(g.bus)]
        parts = {
            "vm_pu": sparse.hstack([sparse.diags_array(2 * v) for v in np.split(x, 2)])
            @ to_voltages
        }
        own = sparse.eye_array(len(g.branch), format="csc")[:, self.adjustable]
        others = sparse.eye_array(len(g.branch)) - own @ own.T
        for end in ENDS:
            slopes = EndFlows(BranchEnds.of(g, end), np.arange(len(g.bus))).derivatives(x)
            for part, name, slope in zip(
                "pq", (f"p_{end}_mw", f"q_{end}_mvar"), slopes, strict=True
            ):
                parts[name] = g.base_mva * (
                    others @ slope @ to_voltages + own @ whole[self.own_flows(part, end)]
                )
        losses = sum(parts[f"p_{end}_mw"].sum(axis=0) for end in ENDS)
        parts[LOSSES] = sparse.csr_array(np.atleast_2d(losses))
        return sparse.csr_array(sparse.vstack([whole, *(parts[name] for name in rows)]))

    def loss_block(self) -> Block:
        return Block(slice(0, 1), self.further[LOSSES], lambda state: [(LOSSES, state)])

    def _bus_block(self, names: list[str], where: Where) -> Block:
        if "vm_pu" not in names:
            return super()._bus_block(names, where)
        angles = super()._bus_block([name for name in names if name != "vm_pu"], where)
        squares = self.further["vm_pu"][where]

        def compute(state: Array) -> Iterator[tuple[str, Array]]:
            yield "vm_pu", _root(state[: len(squares)])
            yield from angles.compute(state[len(squares) :])

        return Block(where, np.r_[squares, angles.rows] if len(names) > 1 else squares, compute)

    def _flows(self, where: Where, with_voltage: bool) -> tuple[Array, Flows]:
        rows = []
        for end in ENDS:
            rows += [self.further[name][where] for name in (f"p_{end}_mw", f"q_{end}_mvar")]
            if with_voltage:
                rows.append(self.further["vm_pu"][BranchEnds.of(self.grid, end, where).near])

        def flows(x: Array, end: str) -> tuple[Array, Array, Callable[[], Array]]:
            parts = x.reshape(len(ENDS), 2 + with_voltage, -1, x.shape[1])[ENDS.index(end)]
            return parts[0], parts[1], lambda: self.grid.base_mva * _root(parts[2])

        return np.concatenate(rows), flows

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
        if formula == "balancing":
            block = self.balancing_block(slice(None))
            ((_, totals),) = block.compute(table[block.rows])
            ((_, constant),) = block.compute(np.zeros((len(block.rows), 1)))
            return (totals - constant)[which] / self.scale(name)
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
        change = table[self.further["vm_pu"][BranchEnds.of(self.grid, end, which).near]]
        mean = change[:, :1].copy()
        change /= mean
        change[:, 0] = 0
        inverse = tensor.multiply(change, change) - change  # 1 / (1 + change), less its 1
        return (apparent + tensor.multiply(apparent, inverse)) / mean


def _root(squares: Array) -> Array:
    """Far outside the inputs' range, a polynomial for a square can turn negative."""
    clipped = np.maximum(squares, 1e-12)
    return np.sqrt(clipped, out=clipped)
