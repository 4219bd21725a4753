"""Further inputs of a model, for the part of the sources that a reduction leaves out."""

import warnings
from typing import Any

from pyomo.core.expr import replace_expressions
from pyomo.core.expr.compare import compare_expressions

from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations.demand import follow_demand
from spice_pyomo.formulations.description import description
from spice_pyomo.formulations.injections import linear_parts, raise_available
from spice_pyomo.formulations.operating_point import OperatingPoint
from spice_pyomo.formulations.switches import add_to_right
from spice_pyomo.formulations.terms import INPUT, Reader
from spice_pyomo.network import Grid
from spice_pyomo.support import Array, name_buses
from spice_pyomo.uncertainty import Uncertainty


def add_remainder(m: Any, grid: Grid, uncertainty: Uncertainty, sources: Array) -> None:
    """Add an input for each of these `sources`. It joins `p_load`, `q_load` and what a plant has
    available wherever those stand, and so passes through any edit of them."""
    _warn_of_edited_components(m, grid, uncertainty)
    first = len(m.inputs)
    m.inputs.update(range(first, first + len(sources)))
    xi = [m.xi[j] for j in m.inputs][first:]
    for variable in xi:
        variable.fix(0.0)
    if plants := description(m).injections:
        raise_available(m, plants.source_slopes[:, sources], xi)
    with warnings.catch_warnings(action="ignore", category=SpiceWarning):  # its study gave those
        follow_demand(m)
    slopes = uncertainty.source_slopes(grid)[:, sources]
    for b, island, row in zip(m.buses, grid.island.tolist(), slopes, strict=True):
        if not row.nnz:
            continue
        p, q = linear_parts(row, xi)
        for demand, load, rise in ((m.pd[b], m.p_load[b], p), (m.qd[b], m.q_load[b], q)):
            before = demand.expr
            demand.expr = replace_expressions(before, {id(load): load + rise})
            if compare_expressions(demand.expr, before):
                demand.expr = before + rise
        add_to_right(m.total_imbalance[island], p)


def _warn_of_edited_components(m: Any, grid: Grid, uncertainty: Uncertainty) -> None:
    built = OperatingPoint(grid, uncertainty).values["p_slope"].tolist()
    slopes = zip(m.p_slope.items(), built, strict=False)
    buses = {b for ((b, _), slope), value in slopes if abs(slope.value - value) > 1e-12}
    reader = Reader(m, skipped=m.injected.available_.values() if description(m).injections else ())
    buses |= {b for b in m.buses if INPUT in reader.contents(reader.written_out(m.pd[b].expr))}
    if buses:
        warnings.warn(
            f"At {name_buses(sorted(buses))}, the model edits the demand through `xi` or "
            "`p_slope`, which are the kept components. The rest of the errors comes in unedited. "
            "Edit `injected`, scale `pd` as a whole, or keep all components.",
            SpiceWarning,
            stacklevel=6,
        )
