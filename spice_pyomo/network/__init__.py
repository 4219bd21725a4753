"""Grid data: case readers, checks and admittances."""

from spice_pyomo.network.grid import Grid
from spice_pyomo.network.network import Network
from spice_pyomo.network.read import read_case

__all__ = ["Grid", "Network", "read_case"]
