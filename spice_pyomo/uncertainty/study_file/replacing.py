"""The fixed generation and storage of a network that a study's plants stand for."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Network, rows_of
from spice_pyomo.support import element_number, folded, listing, name_buses, suggestion


class FixedInjections:
    """The rows of `fixed_injection`, from 0. Each can be replaced once."""

    def __init__(self, network: Network) -> None:
        self._bus, p, q = rows_of(network, "fixed_injection").T
        self._power, self._taken = p + 1j * q, np.zeros(len(p), dtype=bool)
        self._labels = [str(row + 1) for row in range(len(p))]
        self._names = self._labels.copy()
        for kind, row, table, index, name in network.source_elements:
            if kind == "injection" and row <= len(p):
                self._labels[row - 1], self._names[row - 1] = f"{table} {index}", name

    def replaced_by(self, plant: Mapping[str, Any]) -> tuple[int, complex]:
        """The plant's bus, and the MW + j MVAr that it stands for."""
        bus = element_number("bus", plant["bus"]) if "bus" in plant else None
        given = plant.get("replaces")
        if given is None:
            rows = self._unnamed(bus, plant.get("forecast_mw"))
        else:
            listed = given if isinstance(given, list | tuple) else [given]
            rows = [self._row(name) for name in listed if name is not False]
        buses = {int(b) for b in self._bus[rows]} | ({bus} if bus is not None else set())
        if len(buses) != 1:
            raise InputError(
                f"A plant stands at one bus, but this one and what it replaces are at "
                f"{name_buses(sorted(buses))}. Make it several plants."
                if buses
                else "A plant needs bus. Add what is missing."
            )
        for row in rows:
            if self._taken[row]:
                raise InputError(f"{self._labels[row]} is replaced twice. Name it once.")
            self._taken[row] = True
        return buses.pop(), complex(self._power[rows].sum())

    def _row(self, name: Any) -> int:
        """By its table and index, its row, or a name that no other has."""
        rows = [str(row + 1) for row in range(len(self._bus))]
        for known in (self._labels, rows, self._names):
            found = [row for row, own in enumerate(known) if own and folded(own) == folded(name)]
            if len(found) == 1:
                return found[0]
        raise InputError(
            f"replaces names {name!r:.60}, which is not one of the network's fixed injections. "
            f"{suggestion(name, self._labels)}"
            + (f"Choose from {listing(self._labels)}." if rows else "It has none: leave that out.")
        )

    def _unnamed(self, bus: int | None, forecast_mw: Any) -> list[int]:
        """A plant with just the output of its bus's fixed injections is taken to mean them."""
        rows = np.flatnonzero((self._bus == bus) & ~self._taken & (self._power != 0)).tolist()
        if not rows:
            return []
        mw, labels = self._power[rows].sum().real, [self._labels[row] for row in rows]
        same = isinstance(forecast_mw, int | float) and mw > 0 and bool(np.isclose(mw, forecast_mw))
        warnings.warn(
            f"The plant at bus {bus} {'stands for' if same else 'adds to'} the {mw:.6g} MW that "
            f"{listing(labels)} inject{'s' * (len(rows) == 1)} there. To say which you mean, give "
            f"it replaces = {labels[:5]!r} or replaces = false.",
            SpiceWarning,
            stacklevel=7,
        )
        return rows * same
