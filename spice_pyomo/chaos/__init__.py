"""Polynomial chaos: distributions, bases, products and moments. Knows no grids."""

from spice_pyomo.chaos.basis import Basis
from spice_pyomo.chaos.classical import Beta, Gamma, Normal, Uniform
from spice_pyomo.chaos.combined import Combined
from spice_pyomo.chaos.cutoff import small_coefficients
from spice_pyomo.chaos.distributions import marginal, named
from spice_pyomo.chaos.indexing import basis_size, count_of_degree
from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.chaos.moments import square_moments
from spice_pyomo.chaos.quadrature import projector
from spice_pyomo.chaos.selection import heaviest_basis, needed_for
from spice_pyomo.chaos.sensitivity import sobol_indices
from spice_pyomo.chaos.tabulated import Tabulated, clipped
from spice_pyomo.chaos.tensor import ProductTensor, product_tensor, tensor_size
