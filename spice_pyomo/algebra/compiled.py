"""The active part of a Pyomo model as arrays."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from spice_pyomo.algebra.functions import Functions
from spice_pyomo.algebra.lifting import Lift, value_or_nan
from spice_pyomo.algebra.terms import ParametricTerms, Terms
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array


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
    optimises: bool  # anything but a projection's residuals
    lifts: list[Lift]  # whose equations are the last of the constraints
    lifted: Any  # the block that holds those, or None
    functions: Functions

    @property
    def only_equations(self) -> bool:
        return not self.optimises and bool(self.equality.all())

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
        return dict(zip(map(id, self.symbols), count()))

    def numbers_of(self, variables: list[Any]) -> Array:
        """Their numbers as symbols, or 0. For many, sorting is quicker than a dictionary."""
        ours, theirs = (
            np.fromiter(map(id, v), np.uint64, len(v)) for v in (self.symbols, variables)
        )
        order = np.argsort(ours)
        numbers = order.take(np.searchsorted(ours[order], theirs), mode="clip")
        return np.where(ours[numbers] == theirs, numbers, 0)


def _limits(pairs: list[Any]) -> tuple[Array, Array]:
    table = np.array(pairs, dtype=float).reshape(-1, 2)
    lower, upper = np.where(np.isnan(table), [-np.inf, np.inf], table).T
    return lower, upper
