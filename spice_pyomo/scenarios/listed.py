"""Outages from the rows of a case, and what they are called."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import Network
from spice_pyomo.scenarios.outages import Element, Outage, buses_in_service, element_name
from spice_pyomo.scenarios.profiles import distinct
from spice_pyomo.support import whole_number


def listed_outages(network: Network, branches: Any, generators: Any) -> list[Outage]:
    """Each of `branches` and `generators` is None, "all", or rows and groups of rows."""
    buses = buses_in_service(network.grid)
    groups = [
        *_groups(network, "branches", "branch", branches, buses),
        *_groups(network, "generators", "generator", generators, buses),
    ]
    return list(dict.fromkeys(outage_of(group, buses) for group in groups))


def outage_of(
    elements: Iterable[Element], buses: Mapping[Element, tuple[int, ...]], name: str = ""
) -> Outage:
    """Without a `name` it is called after its elements."""
    lost = sorted(set(elements))
    return Outage(
        name or " + ".join(element_name(element, buses[element]) for element in lost),
        tuple(row for kind, row in lost if kind == "branch"),
        tuple(row for kind, row in lost if kind == "generator"),
    )


def uniquely_named(outages: Iterable[Outage]) -> list[Outage]:
    """An exact repeat counts once. Other outages that share a name get "#2", "#3" and so on."""
    unique = list(dict.fromkeys(outages))
    names = distinct(outage.name for outage in unique)
    return [replace(outage, name=name) for outage, name in zip(unique, names, strict=True)]


def _groups(
    network: Network, option: str, kind: str, given: Any, in_service: Mapping[Element, Any]
) -> list[list[Element]]:
    if given is None:
        return []
    if isinstance(given, str) and given == "all":
        # Neither the source inside a pandapower equivalent nor a converter is a unit of its own.
        sources = {e[:2] for e in network.source_elements if (e[0], e[2]) == ("generator", "xward")}
        sources |= {("generator", row) for row in network.grid.gen[network.grid.dc_line >= 0]}
        return [[e] for e in in_service if e[0] == kind and e not in sources]
    if not _is_list(given):
        raise InputError(f"{option} must be 'all' or a list of rows, as in [3, 7], not {given!r}.")
    items = (item if _is_list(item) else [item] for item in given)
    groups = [[(kind, whole_number(f"A row in {option}", r, 1)) for r in rows] for rows in items]
    if not all(groups):
        raise InputError(f"A group in {option} is empty. Give it rows, as in [(3, 7)].")
    if unknown := [element for group in groups for element in group if element not in in_service]:
        raise InputError(
            f"Row {unknown[0][1]} of the {option} does not exist or is already out of service. "
            "Use the rows of the case's table, counted from 1."
        )
    return groups


def _is_list(given: Any) -> bool:
    is_one_value = isinstance(given, str | bytes) or getattr(given, "ndim", 1) == 0
    return isinstance(given, Iterable) and not is_one_value
