"""The paper's uncertainty model: all loads of an area move together."""

import os
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from spice_pyomo.chaos import Marginal, marginal
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Grid, Network
from spice_pyomo.support import defaults, instance_of, listing, number_in
from spice_pyomo.uncertainty.areas.labels import Label, area_labels, loaded_buses, sorted_labels
from spice_pyomo.uncertainty.assemble import assemble
from spice_pyomo.uncertainty.model import Uncertainty
from spice_pyomo.uncertainty.participation import UNSTATED, Participation
from spice_pyomo.uncertainty.sources import Source

MAX_EPSILON = 100.0


def load_areas(
    network: Network,
    areas: int | str | os.PathLike[str] | Mapping[int, Any] = defaults.AREAS,
    epsilon: float = defaults.EPSILON,
    distribution: Any = defaults.DISTRIBUTION,
    *,
    participation: Participation = UNSTATED,
) -> Uncertainty:
    """One independent input ξ per area, with every load in it at nominal × (1 + epsilon ξ).

    Args:
        areas: A count (METIS divides the grid), "area" or "zone" for the case's own, a mapping
            from bus number to label, or the path of a CSV file of bus and area. Inputs are
            ordered by sorted label. Loads in no area stay fixed.
        epsilon: The standard deviation of each load, as a fraction of its nominal value.
        distribution: "uniform", "normal", a frozen scipy.stats distribution or an array of recorded
            values. Only its shape counts: ξ has mean 0 and variance 1.
        participation: How generators share the change in demand: "equal", "capacity", "range",
            or a mapping from generator row to factor. By default, the factors that a dispatch
            holds, or else equal ones.
    """
    instance_of("network", network, Network, "read_case")
    epsilon, distribution = number_in("epsilon", epsilon, 0, MAX_EPSILON), marginal(distribution)
    labels = area_labels(network, areas)
    sources = area_sources(network.grid, labels, distribution, epsilon)
    return assemble(network, sources, participation=participation, areas=labels)


def area_sources(
    grid: Grid, labels: Mapping[int, Label], distribution: Marginal, epsilon: float | None
) -> list[Source]:
    """A source for each area that holds a load, in order of label."""
    loaded = loaded_buses(grid).nonzero()[0]
    members = defaultdict(list)
    for position, bus in zip(loaded.tolist(), grid.bus[loaded].tolist(), strict=True):
        if bus in labels:
            members[labels[bus]].append(position)
    if not members:
        raise InputError("None of the areas holds a load. Put at least one load bus in an area.")
    if empty := sorted_labels(set(labels.values()) - members.keys()):
        warnings.warn(
            f"These areas hold no load and get no input: {listing(empty)}.",
            SpiceWarning,
            stacklevel=3,
        )
    load = (grid.pd + 1j * grid.qd) * grid.base_mva
    sources = []
    for label in sorted_labels(members):
        at = members[label]
        sources.append(Source(f"area {label}", grid.bus[at], load[at], distribution, epsilon, True))
    return sources
