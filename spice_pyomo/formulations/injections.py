"""Plants, fixed generation and DC lines as injections of their own, for an edit to change.

`p_load` and `p_slope` count each at its whole output. So the demand rises by what it withholds, and
the imbalance follows the demand.
"""

from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.compare import compare_expressions

from spice_pyomo.formulations.description import describe, description
from spice_pyomo.formulations.edits import decisions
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
    block.withheld_ = pyo.Expression(block.names, ["p", "q"])
    for i, (k, b) in enumerate(zip(table.names, table.bus.tolist(), strict=True)):
        for part, available in _available(m, table, i).items():
            injected, demand = block.component(part)[k], m.component(f"{part}d")[b]
            injected.expr = block.share[k] * available
            block.withheld_[k, part] = available - injected
            demand.expr = demand.expr + block.withheld_[k, part]
    describe(m, injections=table)


def drop_whole_injections(m: Any) -> None:
    """One that no edit or decision can change withholds nothing, and so costs the solvers none."""
    table, decided = description(m).injections, set(map(id, decisions(m)))
    for i, k in enumerate(table.names if table else ()):
        share = m.injected.share[k]
        if table and share.fixed and share.value == 1 and id(share) not in decided:
            for part, available in _available(m, table, i).items():
                if compare_expressions(m.injected.component(part)[k].expr, share * available):
                    m.injected.withheld_[k, part] = 0


def _available(m: Any, table: Injections, i: int) -> dict[str, Any]:
    row = table.slopes[[i]]
    terms = [(table.mean[i], 1), *zip(row.data, (m.xi[int(j)] for j in row.indices), strict=True)]
    return {
        "p": sum(float(size.real) * factor for size, factor in terms if size.real),
        "q": sum(float(size.imag) * factor for size, factor in terms if size.imag),
    }
