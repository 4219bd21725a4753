"""Exact moments of squared magnitudes, such as V² and I², from coefficients."""

import numpy as np

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.chaos.indexing import basis_size
from spice_pyomo.chaos.triples import count_triples, skewed_inputs, triples
from spice_pyomo.support import Array, require_memory

_BLOCK = 2**18  # Products held at a time.


def square_moments(basis: Basis, coefficients: Array) -> tuple[Array, Array]:
    """Mean and variance of |x|², each (rows,), from (rows, K) real or complex coefficients.

    |x|² is a polynomial of twice the degree. Its variance is the sum of its squared
    coefficients in that larger basis, so no large numbers are subtracted. The variance is
    infinite in rows that need a moment which one of the inputs does not have.
    """
    from scipy.sparse import csr_array

    x = np.asarray(coefficients)
    n, top = len(basis.marginals), 2 * basis.degree
    count = count_triples(n, len(skewed_inputs(basis)), basis.degree, pair=top, top=top)
    require_memory(
        (60.0 + 50 * top) * count,
        f"Computing exact moments at degree {basis.degree} in {n} inputs",
        "Estimate them from samples, or use fewer inputs.",
    )
    batches = []
    for k, a, b, value in triples(basis, pair=top, top=top):
        half = (a <= b) & (k > 0)
        batches.append((k[half], a[half], b[half], np.where(a == b, value, 2 * value)[half]))
    k, a, b, value = map(np.concatenate, zip(*batches, strict=True))
    project = csr_array((value, (k, np.arange(len(k)))), shape=(basis_size(n, top), len(k)))

    parts = (x.real, x.imag) if np.iscomplexobj(x) else (x,)
    variance = np.empty(len(x))
    step = max(1, _BLOCK // max(1, len(k)))
    for first in range(0, len(x), step):
        rows = slice(first, first + step)
        columns = (np.ascontiguousarray(part[rows].T) for part in parts)
        square = project @ sum(c.take(a, axis=0) * c.take(b, axis=0) for c in columns)
        variance[rows] = np.einsum("kr,kr->r", square, square)
    variance[x[:, _without_fourth_moment(basis)].any(axis=1)] = np.inf
    return np.vecdot(x, x).real, variance


def _without_fourth_moment(basis: Basis) -> Array:
    """(K,) marks the functions whose fourth power has no finite mean."""
    heavy = np.zeros(basis.size, dtype=bool)
    for i, distribution in enumerate(basis.marginals):
        for power in range(1, basis.degree + 1):
            if not distribution.has_moment(4 * power):
                heavy |= (basis.factors == i).sum(axis=1) == power
    return heavy
