"""Plants, fixed generation and DC lines as injections of their own, for an edit to change.

`p_load` and `p_slope` count each at its whole output. So the demand rises by what it withholds, and
the imbalance follows the demand.
"""

from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.compare import compare_expressions
from scipy import sparse

from spice_pyomo.formulations.description import describe, description
from spice_pyomo.formulations.edits import decisions
from spice_pyomo.formulations.zip_loads import add_to_netted, linear_parts
from spice_pyomo.uncertainty import Injections


def add_injections(m: Any, table: Injections) -> None:
    """Add the block `injected`: p[k] + j q[k] = share[k] × what is available."""
    if not table.names:
        return
    m.injected = block = pyo.Block()
    block.names = pyo.Set(initialize=table.names)
    block.share = pyo.Var(block.names, initialize=1.0, bounds=(0, 1))
    block.share.fix()
    block.p, block.q = pyo.Expression(block.names), pyo.Expression(block.names)
    block.available_, block.withheld_ = (pyo.Expression(block.names, ["p", "q"]) for _ in "aw")
    for k, b, mean in zip(table.names, table.bus.tolist(), table.mean.tolist(), strict=True):
        for part, forecast in (("p", mean.real), ("q", mean.imag)):
            injected, demand = block.component(part)[k], m.component(f"{part}d")[b]
            block.available_[k, part] = forecast
            injected.expr = block.share[k] * block.available_[k, part]
            block.withheld_[k, part] = block.available_[k, part] - injected
            demand.expr = demand.expr + block.withheld_[k, part]
            add_to_netted(m, b, part, -block.withheld_[k, part])
    raise_available(m, table.slopes, list(m.xi.values()))
    describe(m, injections=table)


def raise_available(m: Any, slopes: sparse.csr_array, xi: list[Any]) -> None:
    """Add the complex `slopes` times `xi` to what each injection has available."""
    for k, row in zip(m.injected.names, slopes, strict=True):
        for part, rise in zip("pq", linear_parts(row, xi), strict=True):
            m.injected.available_[k, part] = m.injected.available_[k, part].expr + rise


def drop_whole_injections(m: Any) -> None:
    """One that no edit or decision can change withholds nothing, and so costs the solvers none."""
    decided = set(map(id, decisions(m)))
    for k, part in m.injected.withheld_ if description(m).injections else ():
        share, whole = m.injected.share[k], m.injected.available_[k, part]
        unchanged = share.fixed and share.value == 1 and id(share) not in decided
        if unchanged and compare_expressions(m.injected.component(part)[k].expr, share * whole):
            m.injected.withheld_[k, part] = 0
