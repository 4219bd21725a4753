"""Spreading independent tasks over local processes or a Dask cluster. Knows no grids."""

from spice_pyomo.studies.workers.spread import Lost, Workers

__all__ = ["Lost", "Workers"]
