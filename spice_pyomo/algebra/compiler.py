"""Reading a Pyomo model into arrays."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.errors import InvalidConstraintError
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import Constraint, Var
from pyomo.core.expr.relational_expr import EqualityExpression

from spice_pyomo.algebra.compiled import Compiled
from spice_pyomo.algebra.content import (
    require_known_components,
    require_usable_variables,
    sole_objective,
)
from spice_pyomo.algebra.deferred import DeferredConstraint, EquationArrays
from spice_pyomo.algebra.functions import Functions
from spice_pyomo.algebra.lifting import Lift, Lifter
from spice_pyomo.algebra.terms import ParametricTerms, Terms, join_parametric
from spice_pyomo.algebra.walker import NotQuadratic, Unusable, Walker
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array

_OBJECTIVE = -1  # its row, until the number of constraints is known


@dataclass
class Memory:
    """The last reading of a model that is edited between solves, so that only the edits are read.

    `relations` are those whose terms depend on nothing else, with their rows, by the `id` of each.
    """

    compiled: Compiled | None = None
    relations: dict[int, tuple[Any, int]] = field(default_factory=dict)

    def usable(self) -> Compiled | None:
        """None once a variable has been fixed or freed, which changes the terms."""
        c = self.compiled
        same = c and c.free()[1:].all() and all(p.is_fixed() for p in c.parameters[1:])
        return c if same else None


def compile_model(
    model: Any, inputs: Sequence[Any] = (), *, linking: bool = False, memory: Memory | None = None
) -> Compiled:
    """Read a model. `inputs` are fixed variables or mutable Params to keep as symbols. A `linking`
    one holds variables of the models that it is to be stacked with."""
    require_known_components(model)
    objective = sole_objective(model)
    with PauseGC():
        constraints = list(model.component_data_objects(Constraint, active=True))
        compiler = _Compiler(constraints, inputs, None if inputs else memory)
        compiled = compiler.finish(objective)
    if memory is not None and not inputs:
        memory.compiled, memory.relations = compiled, compiler.relations
    given = [s for s in compiled.symbols[1 : 1 + len(inputs)] if s.is_variable_type()]
    given += [p for p in compiled.parameters[1:] if getattr(p, "ctype", None) is Var]
    if not linking:
        own = compiled.symbols[1 + len(inputs) :]
        own = [s for s in own if not compiled.is_lifted(s)] if compiled.lifts else own
        require_usable_variables(model, given, own)
    terms = compiled.terms.terms
    for row in terms.row[~np.isfinite(terms.coefficient)][:1]:
        raise InputError(
            f"{compiled.owner(row)} holds a number that is infinite or NaN. Check its data."
        )
    return compiled


class _Compiler:
    def __init__(
        self, constraints: list[Any], inputs: Sequence[Any], memory: Memory | None
    ) -> None:
        self.constraints, self.inputs = constraints, len(inputs)
        self.walker = Walker(inputs)
        self._lifter: Lifter | None = None
        self.equality = np.ones(len(constraints), dtype=bool)
        self.defines = np.zeros(len(constraints), dtype=np.int32)
        self.row_function = np.full(len(constraints), -1, dtype=np.int32)
        self.sides: dict[int, tuple[Any, Any]] = {}
        self.parts: list[ParametricTerms] = []
        self.relations: dict[int, tuple[Any, int]] = {}
        self.orders: list[tuple[Array, Array]] = []

        self.deferred: dict[EquationArrays, list[int]] = defaultdict(list)
        written = []
        for row, constraint in enumerate(constraints):
            # Projecting a projected model needs its inputs found among the parameters.
            if constraint.__class__ is DeferredConstraint and constraint.arrays and not inputs:
                self.deferred[constraint.arrays].append(row)
            else:
                written.append(row)
        for arrays, rows in self.deferred.items():
            if all(p.is_fixed() for p in arrays.parameters[1:]):
                own = [constraints[row].row for row in rows]
                self._take(arrays, np.array(own), np.array(rows))
            else:  # a variable that was fixed at the projection has been freed
                written += rows
        for row in self._recall(memory, written) if memory else written:
            indirect = self.walker.indirect
            self._read(row)
            if memory and indirect == self.walker.indirect:
                self.relations[id(constraints[row].expr)] = constraints[row].expr, row

    def finish(self, objective: Any) -> Compiled:
        if objective is not None:
            self._add(_OBJECTIVE, objective, objective.expr, 1.0)
        lifts, first = self._lifter.lifts if self._lifter else [], len(self.constraints)
        self._read_lifts(lifts)
        written = self.walker.terms()
        written.terms.row[written.terms.row == _OBJECTIVE] = len(self.constraints)
        number = {id(symbol): i for i, symbol in enumerate(self.walker.symbols)} if lifts else {}
        order = np.zeros(len(self.walker.symbols), dtype=np.int32)
        for numbers, orders in self.orders:
            order[numbers] = orders
        plain = objective is None or any(objective.expr is a.least_squares for a in self.deferred)
        return Compiled(
            terms=join_parametric([*self.parts, written]),
            symbols=self.walker.symbols,
            inputs=self.inputs,
            parameters=self.walker.parameters,
            constraints=self.constraints,
            objective=objective,
            equality=self.equality,
            sides=self.sides,
            defines=self.defines,
            row_function=self.row_function,
            symbol_function=order,
            optimises=not plain,
            lifts=lifts,
            lifted=self._lifter.block if self._lifter else None,
            functions=Functions.of(lifts, first, number),
        )

    def _read_lifts(self, lifts: list[Lift]) -> None:
        first, more = len(self.constraints), (0, len(lifts))
        self.constraints += [lift.equation for lift in lifts]
        self.equality = np.pad(self.equality, more, constant_values=True)
        self.defines = np.pad(self.defines, more)
        self.row_function = np.pad(self.row_function, more, constant_values=-1)
        for row, lift in enumerate(lifts, first):
            if lift.form is None:
                self._read(row)
                continue
            self.walker.add(row, lift.variable)
            for argument in lift.arguments:
                self.walker.as_symbol(argument)

    def _recall(self, memory: Memory, rows: list[int]) -> list[int]:
        """Take the rows that have not changed, and return the others."""
        if (earlier := memory.usable()) is None:
            return rows
        pairs, others = [], []
        for row in rows:
            # Two constraints may share a relation, and a row is taken only once.
            if known := memory.relations.pop(key := id(self.constraints[row].expr), None):
                pairs.append((known[1], row))
                self.relations[key] = known[0], row
                if known[1] in earlier.sides:
                    self.equality[row], self.sides[row] = False, earlier.sides[known[1]]
            else:
                others.append(row)
        self._take(earlier, *np.array(pairs, dtype=int).reshape(-1, 2).T)
        return others

    def _take(self, arrays: EquationArrays | Compiled, own: Array, rows: Array) -> None:
        """Take the rows `own` of these arrays as `rows`, with their numbering changed to ours."""
        row_number = np.full(len(arrays.defines) + 1, -1, dtype=np.int32)  # with an objective
        row_number[own] = rows
        source = arrays.terms
        if isinstance(arrays, Compiled) or len(own) < len(arrays.defines):
            source = source.select(row_number[source.terms.row] >= 0)
        t = source.terms
        used = np.zeros(len(arrays.symbols), dtype=bool)
        used[t.first] = used[t.second] = True
        used[0] = False
        number = np.zeros(len(used), dtype=np.int32)
        number[used] = self.walker.as_symbols(list(compress(arrays.symbols, used.tolist())))
        factor = np.array([0, *map(self.walker.as_parameter, arrays.parameters[1:])], np.int32)
        numbered = row_number.take(t.row), number.take(t.first), number.take(t.second)
        terms = Terms(*numbered, t.coefficient)
        self.parts.append(ParametricTerms(terms, factor.take(source.factors)))
        self.defines[rows] = number[arrays.defines[own]]
        self.row_function[rows] = arrays.row_function[own]
        self.orders.append((number[used], arrays.symbol_function[used]))

    def _read(self, row: int) -> None:
        constraint = self.constraints[row]
        relation = constraint.expr
        if relation.__class__ is EqualityExpression:
            left, right = relation.args
            # Pyomo takes the side with variables as the body, which sets the dual's sign.
            if left.__class__ in native_numeric_types or not left.is_potentially_variable():
                left, right = right, left
            self._add(row, constraint, left, 1.0)
            self._add(row, constraint, right, -1.0)
            self.defines[row] = self.walker.symbol(left)
            return
        try:
            lower, body, upper = constraint.to_bounded_expression()
        except InvalidConstraintError:
            raise InputError(
                f"{constraint.name} has a variable at an end of its range. Write it as two "
                "one-sided constraints."
            ) from None
        self._add(row, constraint, body, 1.0)
        if constraint.equality:
            self._add(row, constraint, lower, -1.0)
            return
        self.equality[row], self.sides[row] = False, (lower, upper)
        bound = upper if lower is None else lower if upper is None else None
        if bound is not None and self.walker.holds_symbol(bound):  # an uncertain Param
            self._add(row, constraint, bound, -1.0)
            self.sides[row] = (None, 0.0) if lower is None else (0.0, None)

    def _add(self, row: int, component: Any, expression: Any, sign: float) -> None:
        try:
            try:
                self.walker.add(row, expression, sign)
            except NotQuadratic:
                self.walker.indirect += 1
                self._lifter = self._lifter or Lifter(self.walker.symbols[1 : 1 + self.inputs])
                self.walker.add(row, self._lifter.rewrite(expression, component.name), sign)
        except Unusable as cause:
            raise InputError(f"{component.name} holds {cause}.") from None
        except RecursionError:
            raise InputError(
                f"{component.name} is nested too deeply. Give a part of it a variable and an "
                "equation of its own."
            ) from None
