"""Dividing a grid into areas of neighbouring buses."""

import warnings

import numpy as np
from scipy import sparse

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Grid
from spice_pyomo.support import Array

# Asked for smaller parts than this, METIS leaves some empty and complains on standard output.
_BUSES_PER_PART = 3


def partition(grid: Grid, loaded: Array, count: int) -> Array:
    """The area, from 0, of each bus. Every area holds at least one of the `loaded` buses."""
    if count > (loads := int(loaded.sum())):
        raise InputError(
            f"{count:,} areas cannot each hold a load, as the network has only {loads:,}. "
            f"Ask for at most {loads:,}."
        )
    graph = _bus_graph(grid)
    area = _metis(graph, min(count, len(loaded) // _BUSES_PER_PART))
    held = np.bincount(area[loaded], minlength=count)
    if not held.all():
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        # This order keeps neighbours together, so cutting an area along it gives compact halves.
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        for empty in np.flatnonzero(held == 0):
            fullest = int(held.argmax())
            members = order[area[order] == fullest]
            held[empty] = held[fullest] // 2
            held[fullest] -= held[empty]
            area[members[np.cumsum(loaded[members]) > held[fullest]]] = empty
    return area


def _bus_graph(grid: Grid) -> sparse.csr_array:
    apart = grid.from_bus != grid.to_bus
    f, t, size = grid.from_bus[apart], grid.to_bus[apart], len(grid.bus)
    ends = np.concatenate([f, t]), np.concatenate([t, f])
    return sparse.csr_array((np.ones(2 * len(f)), ends), shape=(size, size)).sorted_indices()


def _metis(graph: sparse.csr_array, parts: int) -> Array:
    """Recursive bisection. METIS starts every call from the same seed, so the result repeats."""
    if parts <= 1:
        return np.zeros(graph.shape[0], dtype=int)
    try:
        import pymetis
    except ImportError:
        warnings.warn(
            "pymetis is not installed, so the grid is divided by spectral bisection, and the "
            "areas differ from METIS's. For the same areas on every machine, install pymetis "
            "(conda-forge has it), or give them as a CSV file or a mapping.",
            SpiceWarning,
            stacklevel=2,
        )
        return _bisect(graph, parts)
    adjacency = pymetis.CSRAdjacency(graph.indptr.tolist(), graph.indices.tolist())
    return np.array(pymetis.part_graph(parts, adjacency, recursive=True)[1], dtype=int)


def _bisect(graph: sparse.csr_array, parts: int) -> Array:
    """Split the buses along the graph's Fiedler vector, and then each side in turn."""
    from scipy.sparse.csgraph import laplacian
    from scipy.sparse.linalg import splu

    size = graph.shape[0]
    area = np.zeros(size, dtype=int)
    if parts == 1:
        return area
    # Inverse iteration from a fixed start repeats, where an eigensolver may pick any of a tie.
    lu = splu(sparse.csc_array(laplacian(graph) + 1e-3 * sparse.eye_array(size)))
    fiedler = np.arange(size, dtype=float)
    for _ in range(30):
        fiedler = lu.solve(fiedler - fiedler.mean())
        fiedler /= np.abs(fiedler).max()
    order = np.argsort(fiedler.round(9), kind="stable")
    half = parts // 2
    near, far = np.split(order, [size * half // parts])
    area[near] = _bisect(graph[near][:, near], half)
    area[far] = half + _bisect(graph[far][:, far], parts - half)
    return area
