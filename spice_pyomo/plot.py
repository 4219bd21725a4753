"""Plots of results. Each draws on `ax`, or on a new pyplot figure, and returns the Axes.

An `Expansion` is plotted from `expansion.sample()`: 10,000 samples with seed 0. For other samples,
pass the `Samples`. Buses go by their number, generators and branches by their row.
"""

from spice_pyomo.views.plots.bands import branch_loading, voltage_profile
from spice_pyomo.views.plots.distribution import distribution
from spice_pyomo.views.plots.drivers import drivers
from spice_pyomo.views.plots.outages import outages
from spice_pyomo.views.plots.rounds import rounds

__all__ = ["branch_loading", "distribution", "drivers", "outages", "rounds", "voltage_profile"]
