"""pandapower networks. Its own converter gives the physics of `runpp`; limits, costs and fixed
generation come from the network's tables, and what remains is named in notices."""

from spice_pyomo.network.readers.pandapower.read import from_pandapower, read_json

__all__ = ["from_pandapower", "read_json"]
