"""The plots behind `spice_pyomo.plot`. matplotlib is imported only to make a new figure."""
