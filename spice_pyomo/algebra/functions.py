"""The calls w = F(arguments) of a compiled model, evaluated together where they share a form."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from spice_pyomo.algebra.forms import Form, form_derivatives
from spice_pyomo.algebra.lifting import Lift
from spice_pyomo.algebra.terms import NO_TERMS, Terms, join
from spice_pyomo.support import Array


@dataclass(frozen=True, eq=False)
class Calls:
    """Row `rows[i]` holds `targets[i]` − F(sizes × arguments, constants) / `divisor[i]`. Only the
    target is among its terms. `arguments`, `sizes` and `constants` have a column per call."""

    form: Form
    owners: list[str]
    rows: Array
    targets: Array
    arguments: Array
    constants: Array
    sizes: Array
    divisor: Array

    def derivative(self, order: int, given: Array) -> Array:
        """(derivatives, calls, ...) of F / divisor, from the (arguments, calls, ...) symbols."""
        tail = (..., *(None,) * (given.ndim - 2))
        parts = form_derivatives(self.form, order, given * self.sizes[tail], self.constants[tail])
        i, j = np.triu_indices(len(self.sizes))
        chain = (np.ones((1, 1)), self.sizes, self.sizes[i] * self.sizes[j])[order] / self.divisor
        return np.array([np.broadcast_to(part, given.shape[1:]) for part in parts]) * chain[tail]


@dataclass(frozen=True, eq=False)
class Functions:
    """All the calls, and the (2, roots) symbols of each square root and its square. The other
    lifts, roots among them, have their rows in `quadratic_rows`, and their variables in
    `quadratic_targets`."""

    groups: list[Calls] = field(default_factory=list)
    roots: Array = field(default_factory=lambda: np.zeros((2, 0), dtype=int))
    root_owners: list[str] = field(default_factory=list)
    quadratic_rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    quadratic_targets: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    @staticmethod
    def of(lifts: list[Lift], first_row: int, number: dict[int, int]) -> Functions:
        by_form: dict[Form, list[Any]] = defaultdict(list)
        quadratic = []
        for row, lift in enumerate(lifts, first_row):
            if lift.form is None:
                quadratic.append((row, number[id(lift.variable)]))
            else:
                own = [number[id(v)] for v in (lift.variable, *lift.arguments)]
                by_form[lift.form].append((lift.owner, row, own, lift.constants))
        groups = []
        for form, calls in by_form.items():
            owners, rows, symbols, constants = zip(*calls, strict=True)
            numbers, ones = np.array(symbols).T, np.ones((len(symbols[0]), len(rows)))
            parts = (
                np.array(rows),
                numbers[0],
                numbers[1:],
                np.array(constants).T,
                ones[1:],
                ones[0],
            )
            groups.append(Calls(form, list(owners), *parts))
        roots = [lift for lift in lifts if lift.arguments and lift.form is None]
        pairs = [(number[id(r.variable)], number[id(r.arguments[0])]) for r in roots]
        return Functions(
            groups,
            np.array(pairs, int).reshape(-1, 2).T,
            [r.owner for r in roots],
            *np.array(quadratic, int).reshape(-1, 2).T,
        )

    def scaled(self, symbols: Array) -> Functions:
        """For symbols of these sizes. A call's row is as large as its target."""
        groups = [
            replace(g, sizes=symbols[g.arguments], divisor=symbols[g.targets]) for g in self.groups
        ]
        return replace(self, groups=groups)

    @cached_property
    def rows(self) -> Array:
        return np.concatenate([np.zeros(0, dtype=int), *(g.rows for g in self.groups)])

    @cached_property
    def targets(self) -> Array:
        return np.concatenate([np.zeros(0, dtype=int), *(g.targets for g in self.groups)])

    def values(self, z: Array) -> Array:
        """What each target should be, from (symbols, ...) values."""
        parts = (g.derivative(0, z[g.arguments])[0] for g in self.groups)
        return np.concatenate([np.zeros((0, *z.shape[1:])), *parts])

    @np.errstate(all="ignore")
    def quadratic_values(self, terms: Terms, z: Array) -> tuple[Array, Array]:
        """What each of the `quadratic_targets` should be, and its factor a. The `terms` are those
        of the `quadratic_rows`, each a w + b, or a w² + b for a root."""
        count, target = len(self.quadratic_rows), self.quadratic_targets[terms.row]
        first, second = terms.first == target, terms.second == target
        without = Terms(terms.row, terms.first * ~first, terms.second * ~second, terms.coefficient)
        a, b = (
            without.select(own).evaluate(z, count) for own in (first | second, ~first & ~second)
        )
        return np.where(np.isin(self.quadratic_targets, self.roots[0]), np.sqrt(-b / a), -b / a), a

    def derivatives(self, order: int, z: Array) -> Array:
        """The rows' derivatives, in the order of `slope_terms` or `curvature_terms`."""
        return np.concatenate(
            [[], *(-g.derivative(order, z[g.arguments]).ravel() for g in self.groups)]
        )

    def slope_terms(self, size: int) -> Terms:
        """As `Terms.derivatives`, with the slopes as symbols numbered on from `size`."""
        t = self._pairs(lambda count: (np.arange(count),) * 2)
        return Terms(t.row, t.first, size + np.arange(len(t.row)), np.ones(len(t.row)))

    @cached_property
    def curvature_terms(self) -> Terms:
        """The rows' second-order parts, once each is multiplied by its second derivative."""
        return self._pairs(np.triu_indices)

    def _pairs(self, indices: Any) -> Terms:
        parts = [NO_TERMS]
        for g in self.groups:
            for i, j in zip(*indices(len(g.arguments)), strict=True):
                half = np.full(len(g.rows), 0.5 if i == j else 1.0)
                parts.append(Terms(g.rows, g.arguments[i], g.arguments[j], half))
        return join(parts)

    def negative_root(self, coefficients: Array, basis_values: Array) -> str:
        """A component whose root, expanded, is negative at over 1% of the (K, points), or ""."""
        wrong = (coefficients[self.roots[0]] @ basis_values < 0).mean(axis=1) > 0.01
        return next(compress(self.root_owners, wrong), "")

    def undefined(self, z: Array) -> Array:
        """Per column of (symbols, samples) values, a component that has no value there, or ""."""
        owners = np.array([*(o for g in self.groups for o in g.owners), *self.root_owners, ""])
        faults = [
            ~np.isfinite(self.values(z)),
            (z[self.roots] < 0).any(axis=0),
            np.ones(z.shape[1], bool),
        ]
        return np.where(np.isfinite(z).all(axis=0), owners[np.vstack(faults).argmax(axis=0)], "")
