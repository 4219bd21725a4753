"""Further inputs of a model, for the part of the sources that a reduction leaves out."""

import warnings
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import replace_expressions

from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations.demand import demand_edits
from spice_pyomo.formulations.description import description
from spice_pyomo.formulations.injections import drop_whole_injections, raise_available
from spice_pyomo.formulations.operating_point import OperatingPoint
from spice_pyomo.formulations.switches import add_to_right
from spice_pyomo.formulations.terms import INPUT, Reader, products
from spice_pyomo.formulations.zip_loads import linear_parts, raise_netted
from spice_pyomo.network import Grid
from spice_pyomo.support import Array, name_buses
from spice_pyomo.uncertainty import Uncertainty


def add_remainder(m: Any, grid: Grid, uncertainty: Uncertainty, sources: Array) -> None:
    """Add an input for each of these `sources`. Its terms stand beside a bus's first
    p_slope × xi wherever that is, and in what a plant has available. So they pass through edits."""
    _warn_of_edited_components(m, grid, uncertainty)
    first, anchors = len(m.inputs), {b: (b, j) for b, j in reversed(list(m.load_inputs))}
    m.inputs.update(range(first, first + len(sources)))
    xi = [m.xi[j] for j in m.inputs][first:]
    for variable in xi:
        variable.fix(0.0)
    if plants := description(m).injections:
        raise_available(m, plants.source_slopes[:, sources], xi)
    raise_netted(m, uncertainty.plant_slopes(grid)[grid.zip_buses][:, sources], xi)
    slopes, rises = uncertainty.source_slopes(grid)[:, sources], {}
    imbalances = [0.0] * len(m.islands)
    for b, island, row in zip(m.buses, grid.island.tolist(), slopes, strict=True):
        keys = [(b, first + j) for j in row.indices.tolist()]
        m.load_inputs.update(keys)
        imbalances[island] += linear_parts(row, xi)[0]
        for slope, demand, sizes in (
            (m.p_slope, m.pd[b], row.data.real),
            (m.q_slope, m.qd[b], row.data.imag),
        ):
            slope.store_values(dict(zip(keys, sizes.tolist(), strict=True)))
            rise = sum(slope[key] * m.xi[key[1]] for key in keys)
            if keys and b in anchors:
                rises[id(slope[anchors[b]])] = rise
            elif keys:
                demand.expr = demand.expr + rise
    for holder in list(m.component_data_objects((pyo.Expression, pyo.Constraint))):
        if beside := {id(term): term + rises[key] for term, key in products(holder.expr, rises)}:
            holder.set_value(replace_expressions(holder.expr, beside, False, False))
    drop_whole_injections(m)
    followed, _ = demand_edits(m)
    for i, equation in m.total_imbalance.items():
        add_to_right(equation, followed.get(i, imbalances[i]))


def _warn_of_edited_components(m: Any, grid: Grid, uncertainty: Uncertainty) -> None:
    built = OperatingPoint(grid, uncertainty).values["p_slope"].tolist()
    slopes = zip(m.p_slope.items(), built, strict=False)
    buses = {b for ((b, _), slope), value in slopes if abs(slope.value - value) > 1e-12}
    reader = Reader(m, skipped=m.injected.available_.values() if description(m).injections else ())
    buses |= {b for b, pd in m.pd.items() if INPUT in reader.contents(pd) | reader.tied_to(pd)}
    if buses:
        warnings.warn(
            f"At {name_buses(sorted(buses))}, the model edits the demand through `xi` or "
            "`p_slope`, which are the kept components. The rest of the errors comes in unedited. "
            "Edit `injected`, scale `pd` as a whole, or keep all components.",
            SpiceWarning,
            stacklevel=7,
        )
