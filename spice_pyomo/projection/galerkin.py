"""The Galerkin projection of a Pyomo model into a concrete Pyomo model.

Each random variable `x[i]` becomes its coefficients `x[i, k]`, and each equation `c[i]` one
equation `c[i, k]` per basis function. Params, fixed and deterministic variables keep their indices.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import compress, islice
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.numvalue import as_numeric

from spice_pyomo.algebra import (
    Compiled,
    DeferredConstraint,
    EquationArrays,
    ParametricTerms,
    Scaled,
    Terms,
    expression,
    find_definitions,
    join_parametric,
)
from spice_pyomo.chaos import Basis, ProductTensor, product_tensor
from spice_pyomo.projection.calls import add_calls
from spice_pyomo.projection.mirror import Mirror, by_component, with_functions
from spice_pyomo.projection.moment_limits import Limited, add_moment_limits
from spice_pyomo.projection.projected_terms import Numbering, project_terms, standardised
from spice_pyomo.support import Array


@dataclass(frozen=True)
class Options:
    """`deterministic` holds, and `multipliers` is keyed by, the `id` of variables or constraints.

    `scaling` holds the inputs' means and their deviations; by default the inputs are standardised.
    """

    truncate: bool = False
    least_squares: bool = False
    deterministic: Collection[int] = ()
    multipliers: Mapping[int, float] = field(default_factory=dict)
    cones: bool = False
    scaling: Array | None = None


class Projection:
    """A projected `model`, and the link from each compiled symbol to its coefficients there."""

    def __init__(self, source: Any, compiled: Compiled, basis: Basis, options: Options) -> None:
        self.compiled, self.basis, self.options = compiled, basis, options
        inputs = compiled.symbols[1 : 1 + compiled.inputs]
        self.mirror = Mirror(source, f"{source.local_name}, degree {basis.degree}", inputs)
        self.model = self.mirror.model
        factors = [tuple(j for j in row if j >= 0) for row in basis.factors.tolist()]
        self.model.basis = pyo.Set(initialize=range(basis.size))
        self.model.basis_inputs = pyo.Param(
            self.model.basis, initialize=dict(enumerate(factors)), within=pyo.Any
        )
        self._limited: list[Limited] = []
        self._indices = cache(with_functions)  # most components have the same, such as the buses'

        terms = compiled.terms
        if options.scaling is not None:
            terms = standardised(terms, *options.scaling)
        random = compiled.free() & [id(s) not in options.deterministic for s in compiled.symbols]
        uncertain = random.copy()
        uncertain[1 : 1 + compiled.inputs] = True
        _spread_to_lifts(compiled, uncertain)
        random &= uncertain
        self.numbering = Numbering.of(random, basis.size)
        t, count = terms.terms, len(compiled.constraints)
        varies = np.bincount(t.row[uncertain[t.first] | uncertain[t.second]], minlength=count)
        self._varies = varies[:count] > 0
        # Equations, and inequalities whose spread matters, hold coefficient by coefficient.
        spread = np.array([id(c) in options.multipliers for c in compiled.constraints], dtype=bool)
        whole = compiled.equality | (spread & self._varies)
        means = np.r_[np.flatnonzero(~whole), count]
        whole[compiled.functions.rows] = False
        sizes = compiled.symbol_size if isinstance(compiled, Scaled) else np.ones(len(random))

        with PauseGC():
            block = self.mirror.adopt(compiled.lifted) if compiled.lifts else None
            self.symbols: list[Any] = [None] * int(self.numbering.width.sum())
            self._declare_variables(random, sizes)
            self.parameters = [self.mirror.copy_of(p) for p in compiled.parameters]
            self._add_equations(terms, whole, random)
            self._add_means(terms, means)
            if compiled.functions.groups:
                add_calls(block, compiled, basis, sizes, self.coefficients)
            add_moment_limits(self.mirror, self._limited, cones=options.cones)

    def coefficients(self, symbol: int) -> list[Any]:
        start = self.numbering.start[symbol]
        return self.symbols[start : start + self.numbering.width[symbol]]

    def _declare_variables(self, random: Array, sizes: Array) -> None:
        originals, mirror = self.compiled.symbols, self.mirror
        number = self.compiled.numbers()
        unknowns = range(1 + self.compiled.inputs, len(originals))
        for component, _ in by_component(originals, unknowns):
            entries = [(i, v, number.get(id(v), 0)) for i, v in component.items()]
            widths = [int(self.numbering.width[s]) for _, _, s in entries]
            if max(widths) == 1:
                indices = [i for i, _, _ in entries]
            else:
                pairs = zip(entries, widths, strict=True)
                indices = [each for (i, _, _), width in pairs for each in self._indices(i, width)]
            made = iter(mirror.variables(component, indices))
            for (_, original, symbol), width in zip(entries, widths, strict=True):
                own = list(islice(made, width))
                mirror.copy_variable(original, own[0])
                if sizes[symbol] != 1:
                    _divide(own[0], float(sizes[symbol]))
                if symbol > self.compiled.inputs:
                    start = self.numbering.start[symbol]
                    self.symbols[start : start + width] = own
                limited = random[symbol] and id(original) in self.options.multipliers
                if limited and not self.compiled.is_lifted(original):
                    self._limit(original, own, own[0].lower, own[0].upper)
                    own[0].bounds = None, None

    def _limit(self, original: Any, coefficients: list[Any], lower: Any, upper: Any) -> None:
        if lower is not None or upper is not None:
            multiplier = self.options.multipliers[id(original)]
            self._limited.append(Limited(original, coefficients, lower, upper, multiplier))

    def _add_equations(self, terms: ParametricTerms, whole: Array, random: Array) -> None:
        """For each row c that `whole` marks, and each basis function k:

        E[c Ψₖ] = 0                  an equation, or a definition in least squares
        E[c Ψₖ] = c_residual[k]      any other equation in least squares, which minimises Σ r²
        E[c Ψₖ] = c_value[k]         an inequality, whose limits then apply to `c_value`
        """
        compiled = self.compiled
        rows = Numbering.of(self._varies & whole, self.basis.size)
        tensor = product_tensor(self.basis, truncate=self.options.truncate)
        chosen = terms.select(np.append(whole, False)[terms.terms.row])
        projected = project_terms(chosen, compiled.inputs, self.numbering, rows, tensor)
        functions = rows.functions
        has_terms = np.bincount(projected.terms.row, minlength=len(functions)) > 0
        exists = (has_terms | np.repeat(~compiled.equality, rows.width)).tolist()

        defining = np.zeros(len(whole), dtype=bool)
        for level in find_definitions(compiled.terms.terms, compiled.defines, compiled.free()):
            defining[level] = random[compiled.defines[level]] | ~self._varies[level]
        defines = np.repeat(self.numbering.start[compiled.defines], rows.width) + functions
        defines *= np.repeat(defining, rows.width)
        arrays = EquationArrays(
            projected, self.symbols, self.parameters, defines, functions, self.numbering.functions
        )

        residuals: list[Any] = []
        own_rows: list[int] = []  # those with a variable of their own: a residual, or their value
        for component, group in by_component(compiled.constraints, np.flatnonzero(whole).tolist()):
            indexed = self._varies[group].any()
            indices: dict[int, Any] = {}  # by row of the projection
            for r in group:
                index = compiled.constraints[r].index()
                start, width = int(rows.start[r]), int(rows.width[r])
                each = enumerate(self._indices(index, width) if indexed else [index], start)
                indices.update(compress(each, exists[start : start + width]))
            self._declare_equations(component, indices, arrays)

            inexact = [r for r in group if self.options.least_squares and not defining[r]]
            for suffix, owners in (
                ("_residual", [r for r in inexact if compiled.equality[r]]),
                ("_value", [r for r in group if not compiled.equality[r]]),
            ):
                spans = [range(rows.start[r], rows.start[r] + rows.width[r]) for r in owners]
                own = [row for span in spans for row in span if row in indices]
                if not own:
                    continue
                made = self.mirror.variables(component, [indices[row] for row in own], suffix)
                own_rows += own
                self.symbols += made
                if suffix == "_residual":
                    residuals += made
                else:
                    self._limit_values(owners, made)

        self._subtract_own_variables(arrays, np.array(own_rows, dtype=np.int32))
        if self.options.least_squares:
            arrays.least_squares = SumExpression([r * r for r in residuals])
            self.model.squared_residuals = pyo.Objective(expr=arrays.least_squares)

    def _declare_equations(
        self, like: Any, indices: dict[int, Any], arrays: EquationArrays
    ) -> None:
        if list(indices.values()) == [None]:  # a scalar constraint is its own data object
            self.mirror.declare(like, pyo.Constraint, [None], expr=arrays.equation(*indices))
        elif indices:
            component = self.mirror.declare(like, pyo.Constraint, list(indices.values()))
            component._data.update(  # noqa: SLF001 (Pyomo has no public way to add a subclass)
                (index, DeferredConstraint(component, index, arrays, row))
                for row, index in indices.items()
            )

    def _limit_values(self, rows: list[int], values: list[Any]) -> None:
        size = self.basis.size
        for i, row in enumerate(rows):
            bounds = map(self.mirror.copy_of, self.compiled.sides[row])
            self._limit(self.compiled.constraints[row], values[i * size : (i + 1) * size], *bounds)

    def _subtract_own_variables(self, arrays: EquationArrays, rows: Array) -> None:
        symbols = np.arange(len(self.symbols) - len(rows), len(self.symbols), dtype=np.int32)
        minus = Terms(rows, symbols, np.zeros_like(rows), -np.ones(len(rows)))
        factors = np.zeros((len(rows), 2), dtype=np.int32)
        arrays.terms = join_parametric([arrays.terms, ParametricTerms(minus, factors)])
        arrays.symbol_function = np.r_[arrays.symbol_function, arrays.row_function[rows]]

    def _add_means(self, terms: ParametricTerms, rows: Array) -> None:
        """The other inequalities hold on average, and the objective becomes its expected value."""
        compiled, mirror = self.compiled, self.mirror
        count = len(compiled.constraints)
        chosen = terms.select(np.isin(terms.terms.row, rows))
        if not len(chosen.factors) and compiled.objective is None:
            return
        each = Numbering.of(np.zeros(count + 1, dtype=bool), 1)
        means = project_terms(
            chosen, compiled.inputs, self.numbering, each, _mean_tensor(self.basis)
        )
        means = means.select(np.argsort(means.terms.row, kind="stable"))
        starts = np.searchsorted(means.terms.row, np.arange(count + 2))

        def mean(row: int) -> Any:
            own = means.select(np.arange(starts[row], starts[row + 1]))
            return expression(own, self.symbols, self.parameters)

        for component, group in by_component(compiled.constraints, rows[:-1].tolist()):
            originals = [compiled.constraints[r] for r in group]
            mixed = len(group) < sum(c.active for c in component.values())
            indices = [c.index() for c in originals]
            made = mirror.declare(component, pyo.Constraint, indices, "_mean" if mixed else "")
            for row, original in zip(group, originals, strict=True):
                lower, upper = compiled.sides[row]
                body = as_numeric(mean(row))
                made[original.index()] = (mirror.copy_of(lower), body, mirror.copy_of(upper))
        if (goal := compiled.objective) is not None:
            component = goal.parent_component()
            mirror.declare(component, pyo.Objective, [None], expr=mean(count), sense=goal.sense)


def _spread_to_lifts(compiled: Compiled, uncertain: Array) -> None:
    """Mark a lifted variable as uncertain only if something that it is made from is."""
    number = compiled.numbers() if compiled.lifts else {}
    t, first = compiled.terms.terms, len(compiled.constraints) - len(compiled.lifts)
    t = t.select(t.row >= first)
    t = t.select(np.argsort(t.row, kind="stable"))
    starts = np.searchsorted(t.row, first + np.arange(len(compiled.lifts) + 1))
    for lift, start, end in zip(compiled.lifts, starts[:-1], starts[1:], strict=True):
        own, arguments = number[id(lift.variable)], [number[id(v)] for v in lift.arguments]
        uncertain[own] = False
        uncertain[own] = uncertain[[*t.first[start:end], *t.second[start:end], *arguments]].any()


def _divide(variable: Any, size: float) -> None:
    variable.set_value(variable.value and variable.value / size, skip_validation=True)
    variable.bounds = tuple(
        side if side is None else side / size for side in (variable.lower, variable.upper)
    )


def _mean_tensor(basis: Basis) -> ProductTensor:
    """The part of the product tensor that gives means: E[Ψa Ψb] is 1 if a = b, and else 0."""
    functions = np.arange(basis.size)
    return ProductTensor(np.zeros_like(functions), functions, functions, np.ones(basis.size))
