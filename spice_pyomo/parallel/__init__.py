"""Threads, local processes and Dask. Knows no grids."""
