"""The calls w = F(arguments) of a compiled model, evaluated together where they share a form."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from spice_pyomo.algebra.forms import Form, form_derivatives
from spice_pyomo.algebra.lifting import Lift
from spice_pyomo.algebra.terms import NO_TERMS, Terms, join
from spice_pyomo.support import Array, tolerances

_SERIES_ERROR = 0.03  # of a call's standard deviation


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

    @staticmethod
    def of(form: Form, by_row: dict[int, Lift], number: dict[int, int]) -> Calls:
        calls = by_row.values()
        arguments = np.array([[number[id(v)] for v in call.arguments] for call in calls], int).T
        return Calls(
            form=form,
            owners=[call.owner for call in calls],
            rows=np.array(list(by_row)),
            targets=np.array([number[id(call.variable)] for call in calls]),
            arguments=arguments,
            constants=np.array([call.constants for call in calls]).T,
            sizes=np.ones(arguments.shape),
            divisor=np.ones(len(calls)),
        )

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

    groups: list[Calls]
    roots: Array
    root_owners: list[str]
    quadratic_rows: Array
    quadratic_targets: Array

    @staticmethod
    def of(lifts: list[Lift], first_row: int, number: dict[int, int]) -> Functions:
        by_form: dict[Form | None, dict[int, Lift]] = defaultdict(dict)
        for row, lift in enumerate(lifts, first_row):
            by_form[lift.form][row] = lift
        quadratic = by_form[None]
        roots = [lift for lift in quadratic.values() if lift.arguments]
        pairs = [(number[id(r.variable)], number[id(r.arguments[0])]) for r in roots]
        return Functions(
            groups=[Calls.of(form, calls, number) for form, calls in by_form.items() if form],
            roots=np.array(pairs, int).reshape(-1, 2).T,
            root_owners=[r.owner for r in roots],
            quadratic_rows=np.array(list(quadratic), int),
            quadratic_targets=np.array([number[id(q.variable)] for q in quadratic.values()], int),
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

    @np.errstate(all="ignore")
    def are_nearly_quadratic(self, coefficients: Array, basis_values: Array) -> bool:
        """Whether each call follows its second-order series about the mean, at the (K, points)."""
        for g in self.groups:
            mean, given = coefficients[g.arguments, :1], coefficients[g.arguments] @ basis_values
            change, (i, j) = given - mean, np.triu_indices(len(mean))
            products = change[i] * change[j] * np.where(i == j, 0.5, 1.0)[:, None, None]
            series = (g.derivative(1, mean) * change).sum(axis=0)
            series += (g.derivative(2, mean) * products).sum(axis=0)
            values = g.derivative(0, given)[0]
            allowed = _SERIES_ERROR * values.std(axis=1) + tolerances.CONSTANT
            if not ((values - series).std(axis=1) <= allowed).all():
                return False
        return True

    def undefined(self, z: Array) -> Array:
        """Per column of (symbols, samples) values, a component that has no value there, or ""."""
        owners = np.array([*(o for g in self.groups for o in g.owners), *self.root_owners, ""])
        faults = [
            ~np.isfinite(self.values(z)),
            (z[self.roots] < 0).any(axis=0),
            np.ones(z.shape[1], bool),
        ]
        return np.where(np.isfinite(z).all(axis=0), owners[np.vstack(faults).argmax(axis=0)], "")
