"""What is uncertain in a grid, and which generators respond: areas, sources and study files."""

from spice_pyomo.uncertainty.areas import load_areas
from spice_pyomo.uncertainty.model import Demand, Uncertainty
from spice_pyomo.uncertainty.participation import participation_factors
from spice_pyomo.uncertainty.study import read_uncertainty

__all__ = ["Demand", "Uncertainty", "load_areas", "participation_factors", "read_uncertainty"]
