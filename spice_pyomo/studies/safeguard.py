"""The safeguard on the cutoff: which dropped coefficients matter after all.

The yardstick is the mismatch that the expansion leaves anyway, because its degree is finite.
Dropping coefficients may add only a small share of that.
"""

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.solvers.block_newton import ProjectedEquations

_BUDGET = 0.1  # of the unavoidable mismatch; errors add in quadrature
_ALARM = 0.2
_ROUNDING = 1e-8
PROBES = 16


def _unavoidable(projected: ProjectedEquations, coefficients: Array, probes: Array) -> float:
    """The root mean square, over the probe inputs, of the 2-norm of the true mismatch."""
    e = projected.equations
    values = e.complete(coefficients @ projected.basis.evaluate(probes))
    return float(np.sqrt(np.mean([np.square(e.residual(z)).sum() for z in values.T])))


def negligible(projected: ProjectedEquations, start: Array, dropped: Array, probes: Array) -> Array:
    """The `dropped` (symbols, K) coefficients that may stay so, judged by one step from `start`."""
    e = projected.equations
    projected.load(start)
    step = projected.newton_step()
    estimate = projected.table[: e.size, : projected.basis.size].copy()
    estimate[e.unknowns] -= step

    jacobian = e.derivative.matrix(projected.linearised.point)
    weight = np.zeros(e.size)
    weight[e.unknowns] = np.sqrt((jacobian * jacobian).sum(axis=0))
    rows, columns = np.nonzero(dropped)
    harm = np.square(weight[rows] * estimate[rows, columns])  # the mismatch from zeroing each
    order = np.argsort(harm)
    budget = _BUDGET * _unavoidable(projected, estimate, probes)
    stay = order[np.cumsum(harm[order]) <= budget**2]
    result = np.zeros_like(dropped)
    result[rows[stay], columns[stay]] = True
    return result


def spoilt(projected: ProjectedEquations, solution: Array, probes: Array) -> bool:
    """Whether the dropped coefficients have left a residual that shows in the accuracy."""
    projected.load(solution)
    residual = float(np.linalg.norm(projected.residuals()))
    return residual > max(_ALARM * _unavoidable(projected, solution, probes), _ROUNDING)
