"""Polynomial chaos: input laws, orthonormal bases, products and moments. Knows no grids."""

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.chaos.cutoff import small_coefficients
from spice_pyomo.chaos.indexing import basis_size
from spice_pyomo.chaos.laws import marginal
from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.chaos.moments import square_moments
from spice_pyomo.chaos.sensitivity import sobol_indices
from spice_pyomo.chaos.tensor import ProductTensor, product_tensor, tensor_size

__all__ = [
    "Basis",
    "Marginal",
    "ProductTensor",
    "basis_size",
    "marginal",
    "product_tensor",
    "small_coefficients",
    "sobol_indices",
    "square_moments",
    "tensor_size",
]
