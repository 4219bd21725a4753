"""The one list of the grid model's components and of what an OPF adds, with their sizes."""

from typing import Any

from spice_pyomo.algebra import Memory, Scaled, compile_model, scaled
from spice_pyomo.formulations.description import description
from spice_pyomo.formulations.flows import FLOW_COMPONENTS
from spice_pyomo.network import Grid
from spice_pyomo.quantities import OWN_FLOWS, REPORTED, labels

SET_POINTS = ("p_set", "q_set", "v_set", "participation")
_UNITLESS = ("xi", "vr", "vi", "v_set", "participation")
_POWERS = ("ir", "ii", "pg", "qg", "imbalance", "slack", "p_set", "q_set")
VARIABLES = (*_UNITLESS, *_POWERS)
EQUATIONS = (
    *("real_current", "imaginary_current", "active_balance", "reactive_balance", "own_flow_"),
    *("total_imbalance", "recourse", "reactive_sharing", "reactive_set_point"),
    *("voltage_control", "real_reference", "imaginary_reference"),
)
OPF_COMPONENTS = (
    *("vm_squared", "squared_voltage", *FLOW_COMPONENTS),
    *("curved_generators", "capability_curve", "q_above_lower_curve", "q_above_upper_curve"),
)
COST_COMPONENTS = ("cost", "segment_cost", "above_segment", "power_of", "raising")


def compile_grid_model(
    model: Any,
    grid: Grid,
    inputs: Any = (),
    known: dict[int, float] | None = None,
    memory: Memory | None = None,
) -> Scaled:
    """A power flow model or an OPF, compiled in units that owe nothing to baseMVA.

    `known` has the sizes of further variables, by their `id`.
    """
    sizes = dict(known or {})
    for names, size in ((_UNITLESS, 1.0), (_POWERS, grid.power_size)):
        for name in names:
            sizes |= dict.fromkeys(map(id, model.component(name).values()), size)
    facts = description(model)
    for name in OWN_FLOWS.values() if facts.adjustable_branches else ():
        sizes |= dict.fromkeys(map(id, model.component(name).values()), grid.power_size)
    if facts.switches:
        switches = (*model.switches_.wanted.values(), *model.switches_.change.values())
        sizes |= dict.fromkeys(map(id, switches), grid.power_size)
    if facts.outages:
        gaps = (*model.outages_.gap.values(), *model.outages_.swing.values())
        sizes |= dict.fromkeys(map(id, gaps), 1.0)
    if facts.security:  # from their equations, they would be as large as their admittances
        sizes |= dict.fromkeys(map(id, model.security_.flow.values()), grid.power_size)
        sizes |= dict.fromkeys(map(id, model.security_.form.values()), 1.0)
    return scaled(compile_model(model, inputs, memory=memory), sizes)


def limit_sizes(model: Any, grid: Grid) -> dict[int, float]:
    """The sizes of the variables that an OPF adds for its limits, by their `id`."""
    sizes: dict[int, float] = {}
    for quantity in (q for q in REPORTED if len(q.positions(grid))):
        named = []
        if quantity.limit:
            named.append((quantity.limit.variable, 1 + quantity.limit.squared))
        if quantity.formula in ("active", "reactive"):
            named.append((f"{'p' if quantity.formula == 'active' else 'q'}_{quantity.end}", 1))
        for name, power in named:
            elements = labels(grid, quantity.element)[quantity.positions(grid)].tolist()
            size = dict(zip(elements, (quantity.sizes(grid) ** power).tolist(), strict=True))
            sizes |= {id(v): size[index] for index, v in model.component(name).items()}
    return sizes
