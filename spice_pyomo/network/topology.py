"""Split a case into islands and give each one a slack."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spice_pyomo.network import columns as c
from spice_pyomo.network.checks import refuse
from spice_pyomo.support import Array, listing, name_buses


@dataclass(frozen=True)
class Topology:
    """Arrays with an entry for every row of the bus table."""

    live: Array
    kind: Array
    island: Array
    notices: list[str]


def find_topology(
    name: str, bus: Array, ends: tuple[Array, Array], powered: Array, loaded: Array
) -> Topology:
    """`ends` are the bus rows of closed branches; `powered` and `loaded` are masks of bus rows."""
    number, declared = bus[:, c.BUS_I], bus[:, c.BUS_TYPE].astype(np.int64)
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(bus), len(bus)))
    count, island = connected_components(links, directed=False)

    def anywhere(mask: Array) -> Array:
        """For each bus, whether `mask` holds somewhere on its island."""
        return (np.bincount(island[mask], minlength=count) > 0)[island]

    live, present = anywhere(powered), declared != c.NONE
    if not live.any():
        raise refuse(name, ["no generator is in service; set GEN_STATUS to 1 for at least one"])
    stranded = np.unique(island[present & loaded & ~live])
    if len(stranded):
        faults = [
            f"the island of {name_buses(number[island == label])} has load or injections but no "
            "running generator; connect it, start a generator, or set BUS_TYPE to 4 (isolated). "
            "A DC line cannot feed an island alone"
            for label in stranded
        ]
        raise refuse(name, [listing(faults, 10, "\n  ", "\n  ... ")], len(stranded))

    notices = []
    if (idle := present & ~live).any():
        notices.append(f"left out {name_buses(number[idle])}, with no path to a load or generator")

    kind = np.where(powered, declared, c.PQ)
    for candidates in (kind == c.PV, powered):
        rows = np.flatnonzero(candidates & ~anywhere(kind == c.REF))
        kind[rows[np.unique(island[rows], return_index=True)[1]]] = c.REF
    if (promoted := (kind == c.REF) & (declared != c.REF)).any():
        notices.append(
            f"took {name_buses(number[promoted])} as slack, since each island needs a bus of "
            "type 3 with a running generator"
        )
    return Topology(live, kind, island, notices)
