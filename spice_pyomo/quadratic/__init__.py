"""Quadratic Pyomo models as arrays. Knows no grids and solves nothing."""
