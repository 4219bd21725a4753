"""The block `zip_load_`: what loads that depend on voltage draw beyond their demand at 1 p.u.

    extra = load × (current × (|V| − 1) + impedance × (|V|² − 1))

The load is the bus's demand, with its errors and any edits, before the injections that are netted
in it. So the whole load is uncertain, and plants keep their power.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from spice_pyomo.formulations.operating_point import OperatingPoint

ZIP_SHARES, ZIP_INJECTED = ("zip_load_.current", "zip_load_.impedance"), "zip_load_.injected"


def add_zip_loads(m: Any, point: OperatingPoint) -> None:
    grid, at = point.grid, point.grid.zip_buses
    if not len(at):
        return
    m.zip_load_ = block = pyo.Block()
    block.buses = pyo.Set(initialize=grid.bus[at].tolist())
    block.current, block.impedance, block.injected = (
        pyo.Param(block.buses, ["p", "q"], mutable=True) for _ in range(3)
    )
    block.netted, block.extra = (pyo.Expression(block.buses, ["p", "q"]) for _ in "ne")
    mean, slopes = point.netted
    for b, i, injected in zip(block.buses, at.tolist(), mean.tolist(), strict=True):
        square = m.vr[b] * m.vr[b] + m.vi[b] * m.vi[b]
        for part, shares in zip("pq", grid.zip_shares[:, :, i].tolist(), strict=True):
            block.current[b, part], block.impedance[b, part] = shares
            block.injected[b, part] = injected.real if part == "p" else injected.imag
            block.netted[b, part] = block.injected[b, part]
            load = m.component(f"{part}d")[b] + block.netted[b, part]
            laws = (block.current[b, part], pyo.sqrt(square)), (block.impedance[b, part], square)
            block.extra[b, part] = sum(
                share * load * (law - 1) for share, law in laws if share.value
            )
    raise_netted(m, slopes, list(m.xi.values()))


def zip_buses(m: Any) -> Any:
    return getattr(m.component("zip_load_"), "buses", ())


def extra_demand(m: Any, b: int, part: str) -> Any:
    return m.zip_load_.extra[b, part] if b in zip_buses(m) else 0


def add_to_netted(m: Any, b: int, part: str, injected: Any) -> None:
    """Record that the demand at a bus has fallen by an injection, and not by a change of load."""
    if b in zip_buses(m):
        m.zip_load_.netted[b, part] = m.zip_load_.netted[b, part].expr + injected


def raise_netted(m: Any, slopes: sparse.csr_array, xi: list[Any]) -> None:
    """By the complex `slopes`, which have a row for each bus of the block, times `xi`."""
    for i in np.flatnonzero(np.diff(slopes.indptr)).tolist():
        for part, rise in zip("pq", linear_parts(slopes[[i]], xi), strict=True):
            add_to_netted(m, zip_buses(m).at(i + 1), part, rise)


def linear_parts(row: sparse.csr_array, xi: list[Any]) -> list[Any]:
    """The real and the imaginary part of `row` times `xi`."""
    return [
        sum(float(size) * xi[j] for j, size in zip(row.indices, part, strict=True) if size)
        for part in (row.data.real, row.data.imag)
    ]
