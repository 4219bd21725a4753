"""A list of outages, and the limits that hold after one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid, Network, emergency_ratings, emergency_voltages
from spice_pyomo.network import columns as c
from spice_pyomo.support import count, instance_of, listing

RATINGS = {"A": c.RATE_A, "B": c.RATE_B, "C": c.RATE_C}

Element = tuple[str, int]  # "branch" or "generator", and its row in the case


@dataclass(frozen=True)
class Outage:
    """The rows of the case that are lost together, in ascending order."""

    name: str = ""
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()

    @property
    def kind(self) -> str:
        lost = ["branch"] * len(self.branches) + ["generator"] * len(self.generators)
        return "group" if len(lost) > 1 else "".join(lost) or "none"

    @property
    def row(self) -> int | None:
        rows = self.branches + self.generators
        return rows[0] if len(rows) == 1 else None

    @property
    def elements(self) -> list[Element]:
        branches = [("branch", row) for row in self.branches]
        return branches + [("generator", row) for row in self.generators]


def buses_in_service(grid: Grid) -> dict[Element, tuple[int, ...]]:
    """The bus numbers of each branch and generator that is in service."""
    ends = zip(grid.bus[grid.from_bus].tolist(), grid.bus[grid.to_bus].tolist(), strict=True)
    sites = zip(grid.gen.tolist(), grid.bus[grid.gen_bus].tolist(), strict=True)
    return {
        **{("branch", row): pair for row, pair in zip(grid.branch.tolist(), ends, strict=True)},
        **{("generator", row): (bus,) for row, bus in sites},
    }


def element_name(element: Element, buses: tuple[int, ...]) -> str:
    kind, row = element
    where = f"({buses[0]}-{buses[1]})" if kind == "branch" else f"at bus {buses[0]}"
    return f"{kind} {row} {where}"


@dataclass(frozen=True, eq=False, repr=False)
class Outages:
    """What `outages` makes. It goes by rows, so it serves the same case at any dispatch."""

    listed: tuple[Outage, ...]
    rating: str
    rating_factor: float
    voltage_band: float
    # Where the elements are in the case that the list was made for.
    buses: Mapping[Element, tuple[int, ...]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.listed)

    def __iter__(self) -> Iterator[Outage]:
        return iter(self.listed)

    def __repr__(self) -> str:
        limits = f"{self.rating_factor:g} × rating {self.rating}, band {self.voltage_band:g} p.u."
        return f"<Outages: {count(len(self), 'outage')}, {limits}>"

    def require_fitting(self, network: Network) -> None:
        """Raise `InputError` unless each row is in service, at the buses where it was listed."""
        present, faults = buses_in_service(network.grid), []
        sizes = {"branch": len(network.branch), "generator": len(network.gen)}
        for element in dict.fromkeys(e for outage in self for e in outage.elements):
            (kind, row), listed = element, self.buses.get(element)
            name = element_name(element, listed) if listed else f"{kind} {row}"
            if element not in present:
                state = "does not exist" if row > sizes[kind] else "is out of service"
                faults.append(f"{name} {state}")
            elif listed and sorted(listed) != sorted(present[element]):
                faults.append(f"{name} is {element_name(element, present[element])}")
        if faults:
            raise InputError(
                f"The outages do not fit case {network.name}, in which {listing(faults, 5)}. "
                "Make the list for this case, with outages(network, ...)."
            )

    def emergency_limits(self, network: Network, grid: Grid) -> Grid:
        """`grid`, which is the network's but for any lifted limits, with those after an outage."""
        rate = emergency_ratings(network, grid, RATINGS[self.rating])
        vmin, vmax = emergency_voltages(network, grid, self.voltage_band)
        return replace(grid, rate=self.rating_factor * rate, vmin=vmin, vmax=vmax)


def require_outages(given: Any, network: Network) -> None:
    """Raise `InputError` unless the option `outages` is a list that fits the network."""
    instance_of("outages", given, Outages, "outages")
    given.require_fitting(network)
