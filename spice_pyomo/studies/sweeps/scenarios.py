"""Which scenarios a sweep has, and what they are called."""

from collections.abc import Iterable
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import Network
from spice_pyomo.scenarios.changes import BASE, Scenario
from spice_pyomo.scenarios.levels import Level
from spice_pyomo.scenarios.listed import listed_outages
from spice_pyomo.scenarios.outages import require_outages
from spice_pyomo.scenarios.profiles import Profile, distinct, load_factor
from spice_pyomo.uncertainty import Uncertainty


def named_scenarios(
    network: Network,
    branches: Any,
    generators: Any,
    loads: Any,
    profile: Any,
    outages: Any = None,
    uncertainty: Uncertainty | None = None,
) -> dict[str, Scenario]:
    """The base case, and then at each load level the whole grid and each outage."""
    if outages is not None:
        require_outages(outages, network)
        if branches is not None or generators is not None:
            raise InputError(
                "Give outages, or branches and generators. The list can hold them all."
            )
    elif all(given is None for given in (branches, generators, loads, profile)):
        branches = "all"
    listed = listed_outages(network, branches, generators) if outages is None else outages
    lost = {outage.name: (outage.branches, outage.generators) for outage in listed}

    named = [("base", BASE)]
    if loads is None and profile is None:
        named += [(name, Scenario(*rows)) for name, rows in lost.items()]
    levels = [(name, Level(factor)) for name, factor in _levels(loads)]
    if profile is not None:
        periods = Profile(profile, network, uncertainty, lenient=True)
        levels += zip(periods.names, periods.levels, strict=True)
    for label, level in levels:
        named.append((label, Scenario((), (), *level)))
        named += [(f"{label}, {name}", Scenario(*rows, *level)) for name, rows in lost.items()]
    names, scenarios = zip(*named, strict=True)
    return dict(zip(distinct(names), scenarios, strict=True))


def _levels(loads: Any) -> list[tuple[str, float]]:
    if loads is None:
        return []
    if hasattr(loads, "items"):
        return [
            (str(name), load_factor(f"The load factor of {name}", f)) for name, f in loads.items()
        ]
    if isinstance(loads, str) or not isinstance(loads, Iterable):
        raise InputError(f"loads must be a list of factors, as in [0.9, 1.1], not {loads!r}.")
    factors = [load_factor("A factor in loads", factor) for factor in loads]
    return [(f"load {factor:g}", factor) for factor in factors]
