"""The Galerkin projection of any Pyomo model. Knows no grids and solves nothing."""

from spice_pyomo.projection.galerkin import Options, Projection
from spice_pyomo.projection.mirror import by_component
from spice_pyomo.projection.moment_limits import LEAST_DEVIATION
from spice_pyomo.projection.transformation import GalerkinTransformation
