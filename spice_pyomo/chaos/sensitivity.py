"""Which inputs an expansion's variance comes from."""

import numpy as np

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.support import Array


def sobol_indices(basis: Basis, coefficients: Array) -> tuple[Array, Array]:
    """First-order and total Sobol indices, each (rows, n), from (rows, K) coefficients.

    The first is the share of the variance due to an input alone; the total adds every
    interaction that the input takes part in. Constant rows give zeros. Combined functions, which
    belong to no input, are left out.
    """
    from scipy.sparse import csr_array

    factors = basis.factors[1:]
    distinct = (factors >= 0) & (np.diff(factors, axis=1, prepend=-1) != 0)
    function, place = np.nonzero(distinct)
    entries, shape = (function, factors[function, place]), (len(factors), len(basis.marginals))
    alone = csr_array((1.0 * (distinct.sum(axis=1) == 1)[function], entries), shape=shape)
    involved = csr_array((np.ones(len(function)), entries), shape=shape)

    shares = np.abs(np.asarray(coefficients)[:, 1 : 1 + len(factors)]) ** 2.0
    variance = shares.sum(axis=1, keepdims=True)
    shares /= np.where(variance > 0, variance, 1.0)
    return shares @ alone, shares @ involved
