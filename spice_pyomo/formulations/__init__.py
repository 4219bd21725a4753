"""Pyomo models of the grid, and the Galerkin projection of any quadratic model. Solves nothing."""
