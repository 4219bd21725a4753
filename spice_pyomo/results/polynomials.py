"""Polynomials for the quantities that are not part of an expansion's state."""

from __future__ import annotations

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.chaos import ProductTensor
from spice_pyomo.results.layout import BUS, ENDS, LOSSES, Layout


def end_phasors(layout: Layout, table: Array, end: str, which: Array) -> tuple[Array, Array]:
    """The coefficients of the voltage and the current at one end of some branches."""
    near, far, own, across = (part[which] for part in layout.end(end))
    buses = len(layout.grid.bus)
    here, there = (table[bus] + 1j * table[bus + buses] for bus in (near, far))
    return here, own[:, None] * here + across[:, None] * there


def driving_polynomial(
    layout: Layout, table: Array, tensor: ProductTensor, name: str, which: Array
) -> Array:
    """(elements, K) coefficients whose variance splits among the inputs as the quantity's does.

    Products are projected on the basis. A magnitude is represented by its square, which is a
    polynomial and passes a limit just when the magnitude does.
    """

    def squared(z: Array) -> Array:
        return tensor.multiply(z, z.conj()).real

    def power(end: str, branches: Array) -> Array:
        voltage, current = end_phasors(layout, table, end, branches)
        return tensor.multiply(voltage, current.conj())

    if name in layout.starts:
        return table[layout.state_rows(name)[which]]
    if name == LOSSES:
        everything = np.arange(len(layout.grid.branch))
        return sum(power(end, everything).real.sum(axis=0, keepdims=True) for end in ENDS)[which]
    if name in BUS:
        voltage = table[which] + 1j * table[which + len(layout.grid.bus)]
        if name == "vm_pu":
            return squared(voltage)
        change = voltage / voltage[:, :1]
        change[:, 0] = 0
        return (change - tensor.multiply(change, change) / 2).imag  # log(1 + change)
    symbol, end, _ = name.split("_")
    if symbol == "i":
        return squared(end_phasors(layout, table, end, which)[1])
    flow = power(end, which)
    return flow.real if symbol == "p" else flow.imag if symbol == "q" else squared(flow)
