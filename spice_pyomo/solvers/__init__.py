"""IPOPT, block Newton and batched Newton on quadratic systems. Knows no grids."""
