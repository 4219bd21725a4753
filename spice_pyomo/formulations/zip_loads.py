"""The block `zip_load_`: what loads that depend on voltage draw beyond their demand at 1 p.u.

    extra = load × (current × (|V| − 1) + impedance × (|V|² − 1))

The load is the bus's demand, with its errors and any edits, before the injections that are netted
in it. So the whole load is uncertain, and plants keep their power.
"""

from itertools import compress
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from spice_pyomo.formulations.operating_point import (
    ZIP_INJECTED,
    ZIP_SLOPE,
    OperatingPoint,
    write_values,
)

ZIP_SHARES = ("zip_load_.current", "zip_load_.impedance")


def add_zip_loads(m: Any, point: OperatingPoint) -> None:
    grid, at = point.grid, point.grid.zip_buses
    if not len(at):
        return
    m.zip_load_ = block = pyo.Block()
    block.buses = pyo.Set(initialize=grid.bus[at].tolist())
    block.pairs = pyo.Set(initialize=list(compress(point.load_inputs, point.beside)), dimen=2)
    block.current, block.impedance, block.injected, block.slope = (
        pyo.Param(index, ["p", "q"], mutable=True, initialize=0.0)
        for index in (block.buses, block.buses, block.buses, block.pairs)
    )
    write_values(m, {name: point.values[name] for name in (ZIP_INJECTED, ZIP_SLOPE)})
    block.netted, block.extra = (pyo.Expression(block.buses, ["p", "q"]) for _ in "ne")
    for b, i in zip(block.buses, at.tolist(), strict=True):
        square = m.vr[b] * m.vr[b] + m.vi[b] * m.vi[b]
        for part, shares in zip("pq", grid.zip_shares[:, :, i].tolist(), strict=True):
            block.current[b, part], block.impedance[b, part] = shares
            block.netted[b, part] = block.injected[b, part]
            load = m.component(f"{part}d")[b] + block.netted[b, part]
            laws = (block.current[b, part], pyo.sqrt(square)), (block.impedance[b, part], square)
            block.extra[b, part] = sum(
                share * load * (law - 1) for share, law in laws if share.value
            )
    for (b, j, part), slope in block.slope.items():
        add_to_netted(m, b, part, slope * m.xi[j])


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
