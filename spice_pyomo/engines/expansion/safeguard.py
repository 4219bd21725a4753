"""The safeguard on the cutoff: which dropped coefficients matter after all.

The yardstick is the error that the expansion has anyway, because its degree is finite. Dropping
coefficients may add only a small share of that to any one variable. Both errors are estimated by
solves with the deterministic Jacobian.
"""

import numpy as np

from spice_pyomo.solvers import ProjectedEquations, Restriction
from spice_pyomo.support import Array

PROBES = 16
# Shares of the unavoidable error: to aim for before the solve, and to accept after it. They are
# small because magnitudes and flows come out up to a hundred times better than the variables do.
_AIM, _ACCEPTED = 0.002, 0.006
_HARMLESS = 1e-8 / _AIM  # of a symbol's size, once the share is taken


def _unavoidable_error(
    projected: ProjectedEquations, coefficients: Array, probes: Array
) -> tuple[float, Array]:
    """The rms, over the probe inputs, of the true mismatch's norm and of each symbol's error."""
    e = projected.equations
    table = e.table(len(probes))
    table[: e.size, : len(probes)] = coefficients @ projected.basis.evaluate(probes)
    e.evaluate(table)
    projected.linearised.solve.run(table)
    mismatch = np.linalg.norm(table[e.residuals]) / np.sqrt(len(probes))
    error = np.linalg.norm(e.slope @ table[e.steps], axis=1) / np.sqrt(len(probes))
    return float(mismatch), error + _HARMLESS


def negligible_coefficients(
    projected: ProjectedEquations, start: Array, dropped: Array, probes: Array
) -> tuple[Array, Array]:
    """The `dropped` (symbols, K) coefficients that may stay so, and the estimate that says it:
    one Newton step from `start`."""
    e = projected.equations
    projected.load(np.where(dropped[:, : start.shape[1]], 0.0, start))
    step = projected.newton_step()
    estimate = projected.table[: e.size, : projected.basis.size].copy()
    estimate[e.unknowns] -= step
    mismatch, error = _unavoidable_error(projected, estimate, probes)

    # First each coefficient alone, by its size and by the mismatch that zeroing it would leave.
    jacobian = e.matrix(projected.linearised.point)
    weight = np.sqrt((jacobian * jacobian).sum(axis=0))
    rows, columns = np.nonzero(dropped[e.unknowns])
    small = np.abs(step[rows, columns]) <= _AIM * error[e.unknowns[rows]]
    rows, columns = rows[small], columns[small]
    harmless = _within(weight[rows] * step[rows, columns], _AIM * mismatch)
    rows, columns = rows[harmless], columns[harmless]

    # Then those of each basis function together, by how far they displace the solution.
    result = np.zeros_like(dropped)
    if len(rows):
        functions, column = np.unique(columns, return_inverse=True)
        candidates = np.zeros((e.count, len(functions)), dtype=bool)
        candidates[rows, column] = True
        newton = step[:, functions]
        restricted = Restriction(projected.linearised, candidates).restrict(
            projected.table[:, functions], newton
        )
        shares = (np.abs(e.slope @ (restricted - newton)) / error[:, None]).max(axis=0)
        stay = _within(shares, _AIM)[column]
        result[e.unknowns[rows[stay]], columns[stay]] = True
    return result, estimate


def _within(sizes: Array, budget: float) -> Array:
    """Marks as many of the smallest sizes as fit in the budget, added in quadrature."""
    order = np.argsort(np.abs(sizes))
    marked = np.zeros(len(sizes), dtype=bool)
    marked[order] = np.cumsum(np.square(sizes[order])) <= budget**2
    return marked


def displaced(projected: ProjectedEquations, solution: Array, probes: Array) -> bool:
    """Whether the dropped coefficients have displaced some variable noticeably after all."""
    projected.load(solution)
    displacement = np.linalg.norm(projected.equations.slope @ projected.newton_step(), axis=1)
    return bool(
        (displacement > _ACCEPTED * _unavoidable_error(projected, solution, probes)[1]).any()
    )
