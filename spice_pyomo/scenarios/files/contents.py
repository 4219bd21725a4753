"""What a reader finds in a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from spice_pyomo.errors import InputError
from spice_pyomo.scenarios.outages import Element


@dataclass(frozen=True)
class Contents:
    """`outages` are names, which may be empty, with their elements, in service or not."""

    outages: list[tuple[str, list[Element]]] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def begin(self, name: str) -> list[Element]:
        """Add an outage, and return its list of elements for the reader to fill."""
        self.outages.append((name, []))
        return self.outages[-1][1]

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Record a fault at this place in the file, so that the reader can go on."""
        try:
            yield
        except InputError as error:
            self.faults.append(f"{place}: {error}")
