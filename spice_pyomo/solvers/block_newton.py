"""The projected equations, solved with the deterministic Jacobian's one factorisation.

In an orthonormal basis the projected system's Jacobian is close to the deterministic one repeated
for each basis function. Where the difference slows the steps, Anderson mixing makes up for it.
"""

from contextlib import suppress

import numpy as np

from spice_pyomo.chaos import Basis, ProductTensor, projector
from spice_pyomo.errors import SolveError
from spice_pyomo.solvers.least_squares import Restriction
from spice_pyomo.solvers.newton import Linearised, Outcome
from spice_pyomo.solvers.programs import GalerkinProducts
from spice_pyomo.support import Array, report, tolerances

_SLOW = 0.25  # mixing costs as much as a step, so it begins when steps shrink less than this
_CONVERGING = 0.5
HISTORY = 5
_MOST_STEPS = 150
# Steps that grow this much diverge. Where a call is flat at the nominal point, they grow further
# before they shrink, as its value passes on to the equations that use it.
_GROWTH, _GROWTH_WITH_CALLS = 1e4, 1e12


class ProjectedEquations:
    """The Galerkin projection of square equations whose first symbols are the basis's inputs."""

    def __init__(self, linearised: Linearised, basis: Basis, tensor: ProductTensor) -> None:
        self.linearised, self.basis = linearised, basis
        e = self.equations = linearised.equations
        product = e.terms.second > 0
        self._linear = e.evaluate_linear
        self._products = GalerkinProducts(np.r_[e.residuals], e.terms.select(product), tensor)
        self.table = e.table(basis.size)
        self._columns = slice(basis.size)
        self._projector = projector(basis) if e.functions.groups else None

    def load(self, coefficients: Array) -> None:
        """Start from the (symbols, K) coefficients of this degree or a lower one."""
        inputs = np.arange(1, 1 + len(self.basis.marginals))
        self.table[: self.equations.size] = 0
        self.table[: len(coefficients), : coefficients.shape[1]] = coefficients
        self.table[inputs, inputs] = 1.0

    def residuals(self) -> Array:
        self._linear.run(self.table)
        self._products.run(self.table)
        if self._projector:
            self._subtract_calls(*self._projector)
        return self.table[self.equations.residuals, self._columns]

    def _subtract_calls(self, at_points: Array, weights: Array) -> None:
        e, table = self.equations, self.table[:, self._columns]
        rows = e.size + e.positions(e.rows)
        for calls in e.functions.groups:
            values = calls.derivative(0, table[calls.arguments] @ at_points)[0]
            if not (defined := np.isfinite(values).all(axis=1)).all():
                raise SolveError(
                    f"a function in {calls.owners[defined.argmin()]} leaves its domain"
                )
            table[rows[calls.rows]] -= values @ weights

    def newton_step(self) -> Array:
        """What to subtract from the unknowns, as (unknowns, K), if no coefficient is dropped."""
        self.residuals()
        self.linearised.solve.run(self.table)
        return self.table[self.equations.steps, self._columns]

    def approach(self, start: Array, steps: int) -> Array:
        """Coefficients nearer to the solution, by at most so many steps. One counts only if the
        next is much shorter, so where they do not converge, this is `start`."""
        e, nearest, last = self.equations, start, np.inf
        self.load(start)
        with suppress(SolveError):  # a function has left its domain
            for _ in range(steps + 1):
                if not (size := _largest(self.newton_step())) < _CONVERGING * last:
                    break
                nearest, last = self.table[: e.size, self._columns].copy(), size
                e.advance.run(self.table)
        return nearest

    def solve(self, start: Array, dropped: Array) -> Outcome:
        """Solve with the `dropped` (unknowns, K) coefficients at zero, by least squares if any."""
        e = self.equations
        self.load(start)
        restriction = Restriction(self.linearised, dropped) if dropped.any() else None
        unknowns, steps = (e.unknowns, self._columns), self.table[e.steps, self._columns]
        if restriction:
            self.table[unknowns] = np.where(dropped, 0.0, self.table[unknowns])
        tolerance = e.tolerances(self.linearised.point, tolerances.STEP).max(
            initial=tolerances.STEP
        )
        mixer, least = None, np.inf
        growth = _GROWTH_WITH_CALLS if self._projector else _GROWTH
        for iteration in range(1, _MOST_STEPS):
            report(f"Degree {self.basis.degree}", iteration)
            self.newton_step()
            if restriction:
                steps[:] = restriction.restrict(self.table, steps)
            size = _largest(self.table[e.steps])
            if not size < growth * least:
                break
            if mixer is None and size > _SLOW * least:
                mixer = _Anderson(steps.size)
            least = min(least, size)
            if mixer is None or size <= tolerance:
                e.advance.run(self.table)
            else:
                mixed = mixer.advance(self.table[unknowns].ravel(), steps.flatten())
                self.table[unknowns] = mixed.reshape(steps.shape)
            if size <= tolerance:
                residual = _largest(self.residuals())
                return Outcome(self.table[: e.size, self._columns].copy(), iteration, residual)
        raise SolveError(f"the steps do not shrink below {least:.2g}")


def _largest(values: Array) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


class _Anderson:
    """Extrapolates the iteration x ← x − step(x) from its last few steps.

    The history is in single precision: it only corrects a step, and its rounding shrinks with it.
    """

    def __init__(self, size: int) -> None:
        self._step_changes = np.empty((HISTORY, size), dtype=np.float32)
        self._target_changes = np.empty((HISTORY, size), dtype=np.float32)
        self._gram = np.zeros((HISTORY, HISTORY))
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def advance(self, x: Array, step: Array) -> Array:
        target = x - step
        last, self._last = self._last, (step, target)
        if last is None:
            return target
        slot = self._count % HISTORY
        self._count += 1
        used = min(self._count, HISTORY)
        changes = self._step_changes[:used]
        np.subtract(step, last[0], out=changes[slot])
        np.subtract(target, last[1], out=self._target_changes[slot])
        self._gram[slot, :used] = self._gram[:used, slot] = changes @ changes[slot]
        gram = self._gram[:used, :used]
        scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
        weights = np.linalg.lstsq(
            gram * np.outer(scale, scale), scale * (changes @ step.astype(np.float32)), 1e-6
        )[0]
        return target - (scale * weights).astype(np.float32) @ self._target_changes[:used]
