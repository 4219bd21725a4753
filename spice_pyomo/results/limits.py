"""Every limit of a grid, as one flat list."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.quantities import SIDES, Layout, Where, quantity
from spice_pyomo.results.solution import Solution
from spice_pyomo.results.states import States
from spice_pyomo.support import Array, listing

INWARD = np.array([[1.0], [-1.0]])  # per side, the direction that narrows the limits


@dataclass(frozen=True)
class Shortfall:
    """By how much, in the quantity's unit, a limit would have to give way."""

    quantity: str
    position: int
    what: str
    amount: float
    relative: float  # the amount as a share of the element's size
    period: int = 0
    remedy: str = ""  # of a ramp or a store, of which `what` then says all


class Limits:
    """An entry per limited element. Arrays of shape (2, entries) hold the lower and upper sides.

    Values are shares of each element's size, and magnitudes even where the model bounds squares.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.names = [name for name in layout.limited if len(layout.elements(name))]
        counts = [len(layout.elements(name)) for name in self.names]
        self.quantity = np.repeat(np.array(self.names, dtype=object), counts)
        self._starts = np.cumsum(counts)[:-1]
        self.entries = self.by_name(np.arange(sum(counts)))
        self.position = np.concatenate([np.arange(count) for count in counts])
        self.scale = np.concatenate([layout.sizes(name) for name in self.names])
        self.per_unit = self.scale / np.repeat([layout.scale(name) for name in self.names], counts)
        self.true = np.hstack([layout.limits(name) for name in self.names]) / self.scale
        # Units stop at some limits, which then need no margin.
        self.need_margins = np.isfinite(self.true) & ~np.hstack([*map(layout.stops_at, self.names)])
        limits = [quantity(name).limit for name in self.names]
        self.squared = np.repeat([bool(limit and limit.squared) for limit in limits], counts)
        self.is_voltage = np.repeat([name == "vm_pu" for name in self.names], counts)
        self.is_flow = np.repeat([layout.kind(name) == "branch" for name in self.names], counts)

    def by_name(self, per_entry: Array) -> dict[str, Array]:
        return dict(zip(self.names, np.split(per_entry, self._starts), strict=True))

    def describe(self, entry: Any) -> str:
        name = self.quantity[entry]
        return f"{name} of {self.layout.describe(name, self.position[entry])}"

    def row(self, side: int, entry: int) -> tuple[Any, ...]:
        """A limit as tables show it: its quantity, element, place, side and value."""
        name, position = self.quantity[entry], self.position[entry]
        where = self.layout.elements(name)[position], self.layout.describe(name, position)
        return name, *where, SIDES[side], self.true[side, entry] * self.scale[entry]

    def excess(self, reach: Array) -> Array:
        """By how much these values pass the limits that need a margin."""
        return np.where(self.need_margins, INWARD * (self.true - reach), -np.inf)

    def each(
        self, states: States, marked: Array, work: Callable[[Array, int, Array], Array]
    ) -> Array:
        """Stack `work(values, side, entries)` over the limits that the (2, entries) mask marks.
        The values are their samples, signed so that larger is worse."""
        found: dict[tuple[int, int], Array] = {}

        def reduce(name: str, where: Where, values: Array) -> Array:
            for side, rows in enumerate(marked[:, self.entries[name][where]]):
                if len(own := self.entries[name][where][rows]):
                    outward = values[rows] * (-INWARD[side] / self.scale[own, None])
                    found.update(
                        zip(
                            ((side, i) for i in own.tolist()), work(outward, side, own), strict=True
                        )
                    )
            return np.empty((len(values), 0))

        states.by_element(self.names, reduce, "Margins", ({}, self.by_name(marked[0] | marked[1])))
        return np.array([found[key] for key in sorted(found)])

    def require_ordered(self) -> None:
        grid = self.layout.grid
        impossible = (grid.angmin > np.minimum(grid.angmax, 2 * np.pi)) | (grid.angmax < -2 * np.pi)
        if impossible.any():
            named = [f"branch {row}" for row in grid.branch[impossible]]
            raise InputError(
                f"No angle meets ANGMIN and ANGMAX of {listing(named)}. Correct the case."
            )
        if len(crossed := np.flatnonzero(self.true[0] > self.true[1])):
            named = [self.describe(i) for i in crossed]
            raise InputError(
                f"The lower limit lies above the upper for {listing(named)}. Correct the case."
            )

    def flat(self, by_quantity: dict[str, Array]) -> Array:
        """Values in the quantities' own units, an entry per row, as (..., entries) in sizes."""
        return np.concatenate([by_quantity[name] for name in self.names]).T / self.scale

    def at(self, point: Solution) -> Array:
        return self.flat(point.values(self.names))

    def in_model(self, bounds: Array) -> Array:
        """Bounds as the model's variables take them."""
        bounds = bounds * self.per_unit
        return np.where(self.squared, np.where(bounds > 0, bounds**2, -np.inf), bounds)

    def shortfall(self, entry: Any, what: str, relative: float) -> Shortfall:
        amount = float(relative * self.scale[entry])
        return Shortfall(self.quantity[entry], int(self.position[entry]), what, amount, relative)
