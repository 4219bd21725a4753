"""Making a list of outages."""

import os
from collections.abc import Iterable

from spice_pyomo.errors import InputError
from spice_pyomo.network import Network
from spice_pyomo.scenarios.files.read import read_outages
from spice_pyomo.scenarios.listed import listed_outages, uniquely_named
from spice_pyomo.scenarios.outages import RATINGS, Outages, buses_in_service
from spice_pyomo.support import instance_of, number_in, one_of

# Beyond these, a percentage was meant.
_HIGHEST_FACTOR = 20
_WIDEST_BAND = 0.5


def outages(
    network: Network,
    *,
    branches: str | Iterable[int | Iterable[int]] | None = None,
    generators: str | Iterable[int | Iterable[int]] | None = None,
    file: str | os.PathLike[str] | None = None,
    rating: str = "C",
    rating_factor: float = 1.0,
    voltage_band: float = 0.0,
) -> Outages:
    """A list of outages, with the limits that hold after one. See docs/outage-lists.md.

    `branches` and `generators` are "all" or rows of the case, counted from 1. A tuple among the
    rows is a group that fails together. `file` adds those of a MATPOWER change table, a PSS/E .con
    file or a CSV file. With none of the three, each branch is an outage.

    After an outage a branch may carry its `rating`, "A", "B" or "C" but at least RATE_A, times
    `rating_factor`. Voltage limits widen by `voltage_band` p.u., or are the case's emergency ones.
    """
    instance_of("network", network, Network, "read_case")
    rating = one_of("rating", rating, RATINGS)
    factor = number_in("rating_factor", rating_factor)
    if not 0 < factor <= _HIGHEST_FACTOR:
        raise InputError(
            f"rating_factor is {factor:g}, but must be above 0 and at most {_HIGHEST_FACTOR}. It "
            "multiplies the ratings: write 1.2 for 120%."
        )
    band = number_in("voltage_band, in p.u.,", voltage_band, 0, _WIDEST_BAND)
    if branches is None and generators is None and file is None:
        branches = "all"
    listed = listed_outages(network, branches, generators)
    if file is not None:
        listed = uniquely_named(listed + read_outages(network, file))
    buses = buses_in_service(network.grid)
    lost = {element: buses[element] for outage in listed for element in outage.elements}
    return Outages(tuple(listed), rating, factor, band, lost)
