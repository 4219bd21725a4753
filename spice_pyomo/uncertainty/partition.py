"""Dividing a grid into areas of neighbouring buses."""

import numpy as np
from scipy import sparse

from spice_pyomo._arrays import Array
from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid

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
        raise InputError(
            "Dividing a grid into a number of areas needs pymetis, which is not installed and has "
            "no wheel for Windows. Install it (conda-forge has it), or give the areas as 'area', "
            "'zone', a CSV file or a mapping from bus number to label."
        ) from None
    adjacency = pymetis.CSRAdjacency(graph.indptr.tolist(), graph.indices.tolist())
    return np.array(pymetis.part_graph(parts, adjacency, recursive=True)[1], dtype=int)
