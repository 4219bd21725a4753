"""Newton's method on a square system, and its linearisation for the batched solvers."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from spice_pyomo.algebra import Functions, Terms
from spice_pyomo.errors import SolveError
from spice_pyomo.solvers.kernels import LANES
from spice_pyomo.solvers.programs import (
    Program,
    assign,
    linear_terms,
    sequence,
    solve_program,
    workspace,
)
from spice_pyomo.solvers.reduced import Reduced
from spice_pyomo.support import Array

_MOST_STEPS = 35
_GOOD_CONTRACTION = 0.05
_NEAR = 1e-2
_SHORTEST_STEP = 1 / 64


@dataclass(frozen=True)
class Outcome:
    """A converged solve. `values` is (symbols,) or, for an expansion, (symbols, K)."""

    values: Array
    iterations: int
    residual: float
    lu: SuperLU | None = None  # factors from so near the solution that they serve as its own


class Equations(Reduced):
    """As many equations as unknowns.

    Its programs run on a table with a row per symbol, then a row per equation (`residuals`), then
    a row per unknown (`steps`). `phasors` are (2, n) symbols that are the real and imaginary parts
    of complex numbers, which steps turn and stretch: a straight step would change their size too.
    """

    def __init__(
        self,
        terms: Terms,
        defines: Array,
        free: Array,
        phasors: Array,
        functions: Functions,
        ranks: tuple[Array, Array],
    ) -> None:
        super().__init__(terms, defines, free, free, functions, ranks)
        self.phasors = phasors[:, np.isin(phasors, self.unknowns).all(axis=0)]
        self.count = len(self.unknowns)
        self.residuals = slice(self.size, self.size + self.count)
        self.steps = slice(self.size + self.count, self.size + 2 * self.count)
        product = self.terms.second > 0
        self._curved = np.r_[
            self.terms.first[product], self.terms.second[product], self._slopes.first
        ]
        self.derivatives = self.with_slopes(self.terms.derivatives(), self.rows)
        self._jacobian = self.jacobian(self.derivatives, self.count)

    def matrix(self, z: Array) -> sparse.csc_array:
        """The Jacobian."""
        return self._jacobian.matrix(self.extended(z))

    def with_coefficients(self, terms: Terms) -> Equations | None:
        """These equations with new coefficients, or None if their Jacobian would change too."""
        varies = np.zeros(self.size, dtype=bool)
        varies[np.concatenate([symbols for _, symbols in self.levels] + [self.unknowns])] = True
        changed = terms.select(terms.coefficient != self.all_terms.coefficient)
        if varies[changed.first].any() or varies[changed.second].any():
            return None
        other = copy.copy(self)
        other.take(terms)
        for program in ("_quadratic", "evaluate_linear"):
            vars(other).pop(program, None)
        return other

    def table(self, columns: int) -> Array:
        return workspace(self.steps.stop, columns)

    def evaluation(self, terms: Terms) -> Program:
        """The program that fills in the defined symbols, and then `terms` as the residuals."""
        symbols = np.arange(self.size)
        defined = [
            (targets, linear_terms(matrix, symbols))
            for (_, targets), matrix in zip(self.levels, self.definitions, strict=True)
        ]
        return sequence(*defined, (np.r_[self.residuals], terms))

    @cached_property
    def _quadratic(self) -> Program:
        return self.evaluation(self.terms)

    def evaluate(self, table: Array) -> None:
        """Fill in the defined symbols and the residuals, with a sample in each column."""
        self._quadratic.run(table)
        if len(self.function_rows):
            table[self.size + self.function_rows] -= self.functions.values(table)

    @cached_property
    def evaluate_linear(self) -> Program:
        return self.evaluation(self.terms.select(self.terms.second == 0))

    @cached_property
    def advance(self) -> Program:
        """unknowns −= steps"""
        return Program(*assign(self.unknowns, (1, self.unknowns, 0), (-1, np.r_[self.steps], 0)))

    def factorise(self, z: Array) -> SuperLU:
        try:
            # Grids have no dense blocks worth gathering into supernodes.
            return splu(
                self.matrix(z),
                permc_spec="NATURAL" if self.ordered else "COLAMD",
                diag_pivot_thresh=1e-3 if self.ordered else 0.1,
                relax=1,
                panel_size=1,
            )
        except RuntimeError:
            raise SolveError("the Jacobian is singular") from None

    @np.errstate(all="ignore")  # a trial step may overflow, and is then not taken
    def solve(self, start: Array, tolerance: float) -> Outcome:
        """Damped Newton steps from `start`, which also holds the symbols that are given."""
        z = self.with_calls(start)
        residual = self.residual(z)
        if not np.isfinite(residual).all():
            self.require_defined(z)
        tolerances = self.tolerances(z, tolerance)
        lu, factorised_at = None, z
        for iteration in range(_MOST_STEPS):
            if (np.abs(residual) <= tolerances).all():
                self.require_defined(z)
                near = np.abs(z - factorised_at)[self._curved].max(initial=0) < _NEAR
                return Outcome(
                    z, iteration, float(np.abs(residual).max(initial=0)), lu if near else None
                )
            if lu is not None:  # a step with the last factors costs a tenth of new ones
                trial, left = self._trial_step(z, lu.solve(residual))
                if np.linalg.norm(left) < _GOOD_CONTRACTION * np.linalg.norm(residual):
                    z, residual = trial, left
                    continue
            lu, factorised_at = self.factorise(z), z
            z, residual = self._damped_step(z, residual, lu)
        raise SolveError(f"a mismatch of {np.abs(residual).max():.2g} is left after every step")

    def require_defined(self, z: Array) -> None:
        if owner := self.functions.undefined(z[:, None])[0]:
            raise SolveError(f"a function in {owner} is outside its domain")

    def _trial_step(self, z: Array, step: Array) -> tuple[Array, Array]:
        trial = z.copy()
        trial[self.unknowns] -= step
        old, new = (part[self.phasors[0]] + 1j * part[self.phasors[1]] for part in (z, trial))
        ratio = new / old
        turned = old * ratio.real * np.exp(1j * ratio.imag)
        trial[self.phasors] = turned.real, turned.imag
        self.complete(trial)
        return trial, self.residual(trial)

    def _damped_step(self, z: Array, residual: Array, lu: SuperLU) -> tuple[Array, Array]:
        step, length, norm = lu.solve(residual), 1.0, np.linalg.norm
        while length >= _SHORTEST_STEP:
            trial, left = self._trial_step(z, length * step)
            # The second test ignores the rows' scales, which span many orders of magnitude.
            if norm(left) < norm(residual) or norm(lu.solve(left)) < norm(step):
                return trial, left
            length /= 2
        if self.functions.groups:  # short steps cannot pass a jump, but a whole one can
            trial = self.with_calls(self._trial_step(z, step)[0])
            if np.isfinite(left := self.residual(trial)).all():
                return trial, left
        raise SolveError(f"Newton's method stalls at a mismatch of {np.abs(residual).max():.2g}")


def determinant_sign(lu: SuperLU) -> int:
    """The signs on U's diagonal, and one more for each swap in the two permutations."""
    size = lu.shape[0]
    links = sparse.csr_array((np.ones(size), (lu.perm_r, lu.perm_c)), (size, size))
    swaps = size - connected_components(links, directed=False)[0]
    return 1 - 2 * int((swaps + (lu.U.diagonal() < 0).sum()) % 2)


class Linearised:
    """Equations with their Jacobian factorised at one point."""

    def __init__(self, equations: Equations, point: Array, lu: SuperLU | None = None) -> None:
        self.equations, self.point = equations, point
        self.lu = equations.factorise(point) if lu is None else lu
        self._rows = np.r_[equations.residuals], np.r_[equations.steps]
        self.solve = solve_program(self.lu, *self._rows)  # steps = J⁻¹ residuals

    @cached_property
    def solve_transposed(self) -> Program:
        """residuals = J⁻ᵀ steps"""
        return solve_program(self.lu, *self._rows[::-1], transpose=True)

    @cached_property
    def whole_jacobian(self) -> sparse.csr_array:
        """d residuals / d symbols, before the definitions are substituted."""
        e, d = self.equations, self.equations.derivatives
        entries = d.coefficient * e.extended(self.point)[d.second], (d.row, d.first)
        return sparse.csr_array(entries, (e.count, e.size))

    def solved(self, right: Array, *, transpose: bool = False) -> Array:
        """J⁻¹ right, or J⁻ᵀ right, for many columns."""
        e, found = self.equations, np.empty_like(right)
        into, out_of = (e.steps, e.residuals) if transpose else (e.residuals, e.steps)
        table = e.table(LANES)
        for first in range(0, right.shape[1], LANES):
            part = right[:, first : first + LANES]
            table[into, : part.shape[1]] = part
            (self.solve_transposed if transpose else self.solve).run(table)
            found[:, first : first + LANES] = table[out_of, : part.shape[1]]
        return found
