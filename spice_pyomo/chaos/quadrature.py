"""Points and weights that project any function of the inputs on a basis."""

from functools import reduce

import numpy as np

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.support import Array, require_memory


def projector(basis: Basis) -> tuple[Array, Array]:
    """The (K, Q) basis functions at Q points, and the (Q, K) matrix that takes values there to
    coefficients. The rule is Gauss's if few inputs allow that, and otherwise least squares."""
    budget, inputs = 4 * basis.size + 100, len(basis.marginals)
    require_memory(
        32.0 * budget * basis.size,
        "Projecting a function that is no polynomial",
        "Use fewer inputs.",
    )
    count = min(int(budget ** (1 / max(inputs, 1)) + 1e-9), basis.degree + 4)
    if count > basis.degree and all(m.has_moment(2 * count) for m in basis.marginals):
        points, weights = zip(
            *(_gauss(*m.recurrence(count - 1)) for m in basis.marginals), strict=True
        )
        values = basis.evaluate(
            np.stack(np.meshgrid(*points, indexing="ij"), -1).reshape(-1, inputs)
        )
        return values, (values * reduce(np.multiply.outer, weights).ravel()).T
    random = np.random.default_rng(0)  # a Latin hypercube
    levels = ((random.permutation(budget) + 0.5) / budget for _ in basis.marginals)
    values = basis.evaluate(
        np.column_stack([m.quantile(at) for m, at in zip(basis.marginals, levels, strict=True)])
    )
    return values, values.T @ np.linalg.pinv(values @ values.T, hermitian=True)


def _gauss(a: Array, b: Array) -> tuple[Array, Array]:
    """Golub and Welsch's points and weights, from the recurrence."""
    size = 1 + np.count_nonzero(b[1:])
    points, vectors = np.linalg.eigh(np.diag(a[:size]) + np.diag(b[1:size], -1))
    return points, vectors[0] ** 2
