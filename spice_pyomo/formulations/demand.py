"""The imbalance of an edited model, which follows the demand that the model has.

The units answer whatever the inputs do to `pd`. What the grid's own state does to it, as in a load
that depends on voltage, falls on the slack, like the losses.
"""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import NegationExpression, SumExpression, replace_expressions
from pyomo.core.expr.compare import compare_expressions
from scipy import sparse

from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations.components import VARIABLES
from spice_pyomo.formulations.description import description
from spice_pyomo.formulations.edits import decisions
from spice_pyomo.formulations.injections import drop_whole_injections
from spice_pyomo.formulations.operating_point import OperatingPoint
from spice_pyomo.formulations.power_flow import total_imbalance
from spice_pyomo.formulations.switches import add_to_right
from spice_pyomo.network import Grid
from spice_pyomo.support import name_buses

# What an expression may hold: a product p_slope × xi, an input in another form, a free variable.
_SLOPE, _INPUT, _STATE = "slope", "input", "state"


def follow_demand(m: Any, *, to_edit: bool = False) -> Any:
    """Add to each island's imbalance what edits have made of the inputs' effect on its demand.
    A model that is still `to_edit` keeps all its injections."""
    if not to_edit:
        drop_whole_injections(m)
    changes, unanswered = demand_edits(m)
    for island, change in changes.items():
        add_to_right(m.total_imbalance[island], change)
    if unanswered:
        warnings.warn(
            f"At {name_buses(unanswered)}, a term of pd depends on both the inputs and the state. "
            "The slack answers it, and the other units only p_slope × xi. Write the inputs' effect "
            "in a term of its own, or edit total_imbalance.",
            SpiceWarning,
            stacklevel=5,
        )
    return m


def demand_edits(m: Any) -> tuple[dict[int, Any], list[int]]:
    """Those additions by island, and the buses whose demand cannot be followed. An island whose
    imbalance has itself been edited keeps it."""
    origin = description(m)
    if origin.network is None or not len(m.inputs):
        return {}, []
    grid, reader = origin.network.grid, _Reader(m)
    built = OperatingPoint(grid, origin.uncertainty).values["imbalance_slope"]
    built = built.reshape(len(m.islands), -1)
    island, slopes = dict(zip(m.buses, grid.island.tolist(), strict=True)), np.zeros_like(built)
    own: dict[int, Any] = dict.fromkeys(m.buses, 0)
    for (b, j), slope in m.p_slope.items():
        slopes[island[b], j] += slope.value
        own[b] = own[b] + slope * m.xi[j]
    changes: dict[int, list[Any]] = {
        i: [
            float(slopes[i, j] - built[i, j]) * m.xi[int(j)]
            for j in np.flatnonzero(~np.isclose(slopes[i], built[i], 1e-9, 1e-12))
        ]
        for i, equation in m.total_imbalance.items()
        if equation.active
        and compare_expressions(equation.expr, total_imbalance(m, i))
        and [m.imbalance_slope[i, j].value for j in m.inputs] == built[i].tolist()
    }
    unanswered = []
    for b in (b for b in m.buses if island[b] in changes):
        terms = [(term, reader.contents(term)) for term in _terms(m.pd[b].expr)]
        if any({_INPUT, _STATE} <= holds for _, holds in terms):
            unanswered.append(b)
        # The parts of a load that depends on voltage count as the one load that was built.
        whole = any({_SLOPE, _STATE} <= holds for _, holds in terms)
        left_out = {_STATE, _SLOPE} if whole else {_STATE}
        counted = [term for term, holds in terms if holds and not holds & left_out]
        demand = reader.written_out(sum(counted))
        if whole or not compare_expressions(demand, own[b]):
            at_zero = replace_expressions(demand, dict.fromkeys(reader.inputs, 0))
            changes[island[b]] += [demand - at_zero] * bool(counted) + [-own[b]] * (not whole)
    return {i: sum(terms) for i, terms in changes.items() if terms}, unanswered


def add_inputs(m: Any, grid: Grid, slopes: sparse.csr_array) -> None:
    """Give the model further inputs, which raise the buses' load by the complex `slopes`. They
    join `p_load` and `q_load` wherever those stand, and so pass through any edit."""
    first = len(m.inputs)
    m.inputs.update(range(first, first + slopes.shape[1]))
    xi = [m.xi[j] for j in m.inputs][first:]
    for variable in xi:
        variable.fix(0.0)
    for b, island, row in zip(m.buses, grid.island.tolist(), slopes, strict=True):
        if not row.nnz:
            continue
        p, q = (
            sum(float(s) * xi[j] for j, s in zip(row.indices, part, strict=True))
            for part in (row.data.real, row.data.imag)
        )
        for demand, load, rise in ((m.pd[b], m.p_load[b], p), (m.qd[b], m.q_load[b], q)):
            before = demand.expr
            demand.expr = replace_expressions(before, {id(load): load + rise})
            if compare_expressions(demand.expr, before):
                demand.expr = before + rise
        add_to_right(m.total_imbalance[island], p)


def _is_branch(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _terms(node: Any) -> Iterator[Any]:
    if isinstance(node, NegationExpression):
        yield from (-term for term in _terms(node.arg(0)))
    elif isinstance(node, SumExpression) or (_is_branch(node) and node.is_named_expression_type()):
        for part in node.args:
            yield from _terms(part)
    else:
        yield node


class _Reader:
    """Sees through an added variable that an equation of the form `variable == ...` defines."""

    def __init__(self, m: Any) -> None:
        self._model, self.inputs = m, set(map(id, m.xi.values()))
        self._decisions = set(map(id, decisions(m)))
        self._slopes = set(map(id, m.p_slope.values()))

    @cached_property
    def _definitions(self) -> dict[int, Any]:
        """Those that come down to inputs, parameters and decisions."""
        pairs = [
            (one, other)
            for equation in self._model.component_data_objects(pyo.Constraint, active=True)
            if equation.equality and len(sides := equation.expr.args) == 2
            for one, other in (sides, sides[::-1])
            if getattr(one, "ctype", None) is pyo.Var
            and not (
                one.fixed or id(one) in self._decisions or one.parent_component().name in VARIABLES
            )
        ]
        known = vars(self)["_definitions"] = {}
        while ready := [
            (variable, value)
            for variable, value in pairs
            if id(variable) not in known and _STATE not in self.contents(value)
        ]:
            known |= {id(variable): self.written_out(value) for variable, value in ready}
        return known

    def contents(self, node: Any) -> set[str]:
        if _is_branch(node):
            ids = set(map(id, node.args))
            if len(ids) == 2 and ids & self.inputs and ids & self._slopes:
                return {_SLOPE}
            return set().union(*map(self.contents, node.args))
        if id(node) in self.inputs:
            return {_INPUT}
        if getattr(node, "ctype", None) is not pyo.Var or node.fixed or id(node) in self._decisions:
            return set()
        added = node.parent_component().name not in VARIABLES
        if added and id(node) in self._definitions:
            return self.contents(self._definitions[id(node)])
        return {_STATE}

    def written_out(self, node: Any) -> Any:
        known = vars(self).get("_definitions")
        return replace_expressions(node, known) if known else node
