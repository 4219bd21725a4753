"""One study over many outages and load levels."""

from spice_pyomo.studies.sweeps.run import sweep

__all__ = ["sweep"]
