"""The active part of a Pyomo model as arrays."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.errors import InvalidConstraintError
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import Constraint, Var
from pyomo.core.expr.relational_expr import EqualityExpression

from spice_pyomo.algebra.content import (
    require_known_components,
    require_usable_variables,
    sole_objective,
)
from spice_pyomo.algebra.deferred import DeferredConstraint, EquationArrays
from spice_pyomo.algebra.functions import Functions
from spice_pyomo.algebra.lifting import Lift, Lifter, value_or_nan
from spice_pyomo.algebra.terms import ParametricTerms, Terms, join_parametric
from spice_pyomo.algebra.walker import NotQuadratic, Unusable, Walker
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array

_OBJECTIVE = -1  # its row, until the number of constraints is known


@dataclass(frozen=True, eq=False)
class Compiled:
    """A row per constraint, and one more for the objective.

    An equality's row is zero when it holds; an inequality's row is its body. Symbol 0 is the
    constant 1, and the `inputs` follow it. Values are read from the Pyomo objects when asked for,
    so a change of a mutable Param, a fixed value or a bound needs no new compilation.
    """

    terms: ParametricTerms
    symbols: list[Any]
    inputs: int
    parameters: list[Any]
    constraints: list[Any]
    objective: Any
    equality: Array
    sides: dict[int, tuple[Any, Any]]  # per inequality: its lower and upper bound, or None
    defines: Array  # per row: the symbol that stands alone on its left side, or 0
    row_function: Array  # per row: its basis function, or -1 if no projection made it
    symbol_function: Array  # per symbol: its basis function
    only_equations: bool  # nothing is optimised, except perhaps a projection's residuals
    lifts: list[Lift]  # whose equations are the last of the constraints
    lifted: Any  # the block that holds those, or None
    functions: Functions

    def parameter_values(self) -> Array:
        values = np.array([value_or_nan(p) for p in self.parameters])
        if not np.isfinite(values).all():
            culprit = int(np.argmin(np.isfinite(values)))
            rows = self.terms.terms.row[(self.terms.factors == culprit).any(axis=1)]
            raise InputError(
                f"{self.parameters[culprit]} has no finite value"
                f"{f' in {self.owner(rows[0])}' if len(rows) else ''}. Give it one before solving."
            )
        return values

    def bind(self) -> Terms:
        """The terms at the parameters' present values."""
        return self.terms.bind(self.parameter_values())

    def values(self) -> Array:
        """The symbols' present values, with 0 where there is none."""
        return np.array([1.0, *(s.value or 0.0 for s in self.symbols[1:])])

    def load(self, values: Array) -> None:
        """Write per-symbol values into the model's free variables."""
        for symbol, number, free in zip(self.symbols, values.tolist(), self.free(), strict=True):
            if free:
                symbol.set_value(number, skip_validation=True)

    def free(self) -> Array:
        given = [False] * (1 + self.inputs)
        return np.array(given + [not s.fixed for s in self.symbols[len(given) :]])

    def symbol_bounds(self) -> tuple[Array, Array]:
        given = [(None, None)] * (1 + self.inputs)
        return _limits(given + [s.bounds for s in self.symbols[len(given) :]])

    def row_bounds(self) -> tuple[Array, Array]:
        lower, upper = np.zeros((2, len(self.constraints)))
        pairs = [
            [side if side is None else value_or_nan(side) for side in s]
            for s in self.sides.values()
        ]
        for row, pair in zip(self.sides, pairs, strict=True):
            if any(side is not None and math.isnan(side) for side in pair):
                name = self.constraints[row].name
                raise InputError(f"A limit of {name} is not a number. Give it a value, or None.")
        lower[list(self.sides)], upper[list(self.sides)] = _limits(pairs)
        return lower, upper

    def require_square(self) -> None:
        equations, unknowns = int(self.equality.sum()), int(self.free().sum())
        if equations != unknowns:
            remedy = (
                "Deactivate each equation that a new one replaces, or add a variable."
                if equations > unknowns
                else "Add an equation for each new variable, or fix the variable."
            )
            raise InputError(
                f"The model is not square: {equations} equations for {unknowns} unknowns. {remedy}"
            )

    def owner(self, row: int) -> str:
        """The name of the model's constraint or objective that a row is, or was lifted from."""
        item = [*self.constraints, self.objective][row]
        return str(item.index()[0] if self.is_lifted(item) else item.name)

    def is_lifted(self, item: Any) -> bool:
        """Whether a variable or constraint is one of ours, and not of the model."""
        return self.lifted is not None and item.parent_block() is self.lifted

    def numbers(self) -> dict[int, int]:
        """Symbol numbers by the `id` of their Pyomo objects."""
        return {id(symbol): number for number, symbol in enumerate(self.symbols)}


def _limits(pairs: list[Any]) -> tuple[Array, Array]:
    table = np.array(pairs, dtype=float).reshape(-1, 2)
    lower, upper = np.where(np.isnan(table), [-np.inf, np.inf], table).T
    return lower, upper


def compile_model(model: Any, inputs: Sequence[Any] = (), *, linking: bool = False) -> Compiled:
    """Read a model. `inputs` are fixed variables or mutable Params to keep as symbols. A `linking`
    one holds variables of the models that it is to be stacked with."""
    require_known_components(model)
    objective = sole_objective(model)
    with PauseGC():
        constraints = list(model.component_data_objects(Constraint, active=True))
        compiled = _Compiler(constraints, inputs).finish(objective)
    given = [s for s in compiled.symbols[1 : 1 + len(inputs)] if s.is_variable_type()]
    given += [p for p in compiled.parameters[1:] if getattr(p, "ctype", None) is Var]
    own = [s for s in compiled.symbols[1 + len(inputs) :] if not compiled.is_lifted(s)]
    if not linking:
        require_usable_variables(model, given, own)
    terms = compiled.terms.terms
    for row in terms.row[~np.isfinite(terms.coefficient)][:1]:
        raise InputError(
            f"{compiled.owner(row)} holds a number that is infinite or NaN. Check its data."
        )
    return compiled


class _Compiler:
    def __init__(self, constraints: list[Any], inputs: Sequence[Any]) -> None:
        self.constraints, self.inputs = constraints, len(inputs)
        self.walker = Walker(inputs)
        self._lifter: Lifter | None = None
        self.equality = np.ones(len(constraints), dtype=bool)
        self.defines = np.zeros(len(constraints), dtype=np.int32)
        self.row_function = np.full(len(constraints), -1, dtype=np.int32)
        self.sides: dict[int, tuple[Any, Any]] = {}
        self.parts: list[ParametricTerms] = []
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
                self._take(arrays, np.array(rows))
            else:  # a variable that was fixed at the projection has been freed
                written += rows
        for row in written:
            self._read(row)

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
            only_equations=plain and bool(self.equality.all()),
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

    def _take(self, arrays: EquationArrays, rows: Array) -> None:
        """Take rows from a projection's arrays, with its numbering changed to ours."""
        own = np.array([self.constraints[row].row for row in rows.tolist()])
        row_number = np.full(len(arrays.defines), -1, dtype=np.int32)
        row_number[own] = rows
        source = arrays.terms
        if len(own) < len(row_number):
            source = source.select(row_number[source.terms.row] >= 0)
        t = source.terms
        used = np.zeros(len(arrays.symbols), dtype=bool)
        used[t.first] = used[t.second] = True
        used[0] = False
        number = np.zeros(len(used), dtype=np.int32)
        number[used] = [self.walker.as_symbol(arrays.symbols[s]) for s in np.flatnonzero(used)]
        factor = np.array([0, *map(self.walker.new_parameter, arrays.parameters[1:])], np.int32)
        terms = Terms(row_number[t.row], number[t.first], number[t.second], t.coefficient)
        self.parts.append(ParametricTerms(terms, factor[source.factors]))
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
                self._lifter = self._lifter or Lifter(self.walker.symbols[1 : 1 + self.inputs])
                self.walker.add(row, self._lifter.rewrite(expression, component.name), sign)
        except Unusable as cause:
            raise InputError(f"{component.name} holds {cause}.") from None
        except RecursionError:
            raise InputError(
                f"{component.name} is nested too deeply. Give a part of it a variable and an "
                "equation of its own."
            ) from None
