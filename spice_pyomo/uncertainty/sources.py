"""The quantities that vary: a load area, a single load, a wind farm or a solar plant."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spice_pyomo.chaos import Marginal, clipped
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array, folded


@dataclass(frozen=True, eq=False)
class Source:
    """One source as its user described it. Its forecast error is `bias + std z`, z standardised.

    Powers are complex, MW + j MVAr. With `relative`, errors are fractions of `nominal_mw`;
    otherwise they are in MW.
    """

    name: str
    bus: Array
    shape: Array  # A load's nominal power at each bus; an injection's power per MW.
    distribution: Marginal
    std: float | None  # None until recorded errors supply it.
    relative: bool
    bias: float = 0.0
    forecast_mw: float | None = None  # None marks a load.
    capacity_mw: float | None = None
    replaced_mva: complex = 0  # The network's own injection that a plant stands for.
    freedom: tuple[float, float, float] = (0, 0, 0)  # Whether to curtail; least and most MVAr.

    @property
    def error_range_mw(self) -> tuple[float, float]:
        if self.capacity_mw is None:
            return -np.inf, np.inf
        return -self.nominal_mw, self.capacity_mw - self.nominal_mw

    def within_capacity(self) -> "Source":
        """With the distribution, mean and size that are left once its output is clipped."""
        if self.capacity_mw is None or not self.std or not self.unit_mw:
            return self
        low, high = (np.array(self.error_range_mw) / self.unit_mw - self.bias) / self.std
        own = clipped(self.distribution, low, high)
        return replace(
            self, distribution=own, std=self.std * own.std, bias=self.bias + self.std * own.mean
        )

    @property
    def nominal_mw(self) -> float:
        return float(self.shape.real.sum()) if self.forecast_mw is None else self.forecast_mw

    @property
    def unit_mw(self) -> float:
        """The MW in one unit of error."""
        return self.nominal_mw if self.relative else 1.0

    def demand_per_error(self) -> Array:
        if self.forecast_mw is not None:
            return -self.shape * self.unit_mw
        if self.relative:
            return self.shape
        if abs(self.nominal_mw) <= 1e-9 * abs(self.shape).sum():
            raise InputError(
                f"{self.name} has no net active demand, so an error in MW cannot be spread at "
                "constant power factor. Give its size as a fraction, with epsilon."
            )
        return self.shape / self.nominal_mw


@dataclass(frozen=True, eq=False)
class Sources:
    """All sources of a study, as flat arrays. An entry is one source at one bus."""

    names: tuple[str, ...]
    std_mw: Array  # (sources,) MW per unit of z. Negative where the nominal load is.
    bias_mw: Array  # (sources,) mean forecast error.
    scales: Array  # (sources,) whether it grows in proportion to the load.

    source: Array  # (entries,) positions in `names`.
    bus: Array  # (entries,) bus numbers.
    slope_mva: Array  # (entries,) complex rise in demand per unit of z.
    forecast_mva: Array  # (entries,) complex mean injection.
    error_range_mw: Array | None = None  # (sources, 2), if some plant has a capacity.
    replaced_mva: Array | None = None  # (entries,) already taken off `forecast_mva`, if any is.
    freedom: Array | None = None  # (sources, 3), if an optimiser may decide on some plant.

    @classmethod
    def of(cls, sources: Sequence[Source]) -> "Sources":
        std = np.array([s.std for s in sources], dtype=float)
        bias = np.array([s.bias for s in sources])
        unit_mw = np.array([s.unit_mw for s in sources])
        source = np.repeat(np.arange(len(sources)), [len(s.bus) for s in sources])
        per_error = np.concatenate([s.demand_per_error() for s in sources])
        forecast = np.concatenate([s.shape * (s.forecast_mw or 0.0) for s in sources])
        replaced = np.array([s.replaced_mva for s in sources], dtype=complex)[source]
        return cls(
            names=tuple(s.name for s in sources),
            std_mw=std * unit_mw,
            bias_mw=bias * unit_mw,
            scales=np.array([s.relative and s.forecast_mw is None for s in sources]),
            source=source,
            bus=np.concatenate([s.bus for s in sources]).astype(np.int64),
            slope_mva=per_error * std[source],
            forecast_mva=forecast - replaced - per_error * bias[source],
            freedom=np.array([s.freedom for s in sources], dtype=float)
            if any(any(s.freedom) for s in sources)
            else None,
            replaced_mva=replaced if replaced.any() else None,
            error_range_mw=np.array([s.error_range_mw for s in sources])
            if any(s.capacity_mw is not None for s in sources)
            else None,
        )

    @property
    def is_plant(self) -> Array:
        """(sources,) Every name begins with its kind, which is all that saved files hold of it."""
        kinds = [folded(name).partition(" ")[0] for name in self.names]
        return np.isin(kinds, ("wind", "solar"))

    @property
    def plants(self) -> Array:
        """The entries that are plants."""
        return np.flatnonzero(self.is_plant[self.source])

    @property
    def available_mva(self) -> Array:
        """Per entry, the mean injection with all that it replaces."""
        return self.forecast_mva + (0 if self.replaced_mva is None else self.replaced_mva)

    def settings(self, table: Array) -> Array:
        """A row of a network's `plant_setting` for each plant. One that has none runs freely.
        Those at one bus are numbered in the order of their names."""
        given, seen = {(b, n): row for b, n, *row in table.tolist()}, Counter[int]()
        plants = self.plants.tolist()
        rows: dict[int, Any] = dict.fromkeys(plants, ())
        for i in sorted(plants, key=lambda i: folded(self.names[self.source[i]])):
            seen[bus := int(self.bus[i])] += 1
            rows[i] = bus, seen[bus], *given.get((bus, seen[bus]), (1, 0))
        return np.array([*rows.values()], dtype=float).reshape(-1, 4)

    def set_beyond_freedom(self, table: Array) -> list[str]:
        """The plants with a setting that no optimiser could have chosen for them."""
        sources, (share, mvar) = self.source[self.plants], self.settings(table)[:, 2:].T
        free = np.zeros((len(self.names), 3)) if self.freedom is None else self.freedom
        curtail, least, most = free[sources].T
        beyond = ((share != 1) & (curtail == 0)) | (abs(mvar - np.clip(mvar, least, most)) > 1e-6)
        return [self.names[i] for i in sources[beyond]]

    def as_set(self, table: Array) -> "Sources":
        """With what the plants inject at these settings. The errors' sizes stay those of what is
        available."""
        if not len(table):
            return self
        share, added = np.ones(len(self.bus)), np.zeros(len(self.bus), dtype=complex)
        share[self.plants], added.imag[self.plants] = self.settings(table)[:, 2:].T
        forecast = self.forecast_mva + (share - 1) * self.available_mva + added
        return replace(self, slope_mva=share * self.slope_mva, forecast_mva=forecast)

    def plant_rows(self, table: Array) -> Iterator[dict[str, Any]]:
        injected = self.as_set(table).available_mva
        for i, (bus, _, share, _) in zip(self.plants, self.settings(table), strict=True):
            yield {
                "plant": self.names[self.source[i]],
                "bus": bus,
                "available_mw": self.available_mva[i].real,
                "share": share,
                "p_mw": injected[i].real,
                "q_mvar": injected[i].imag,
            }

    def scaled(self, factor: float | Array) -> "Sources":
        growth = np.where(self.scales, factor, 1.0)
        return replace(
            self.widened(growth),
            bias_mw=self.bias_mw * growth,
            forecast_mva=self.forecast_mva * growth[self.source],
        )

    def with_those_of(self, other: "Sources", names: Sequence[str]) -> "Sources":
        """With these sources as in another reading of the same study."""
        own = np.isin(self.names, names)
        marks = dict.fromkeys(("std_mw", "bias_mw"), own)
        marks |= dict.fromkeys(("slope_mva", "forecast_mva"), own[self.source])
        mixed: Any = {
            k: np.where(new, getattr(other, k), getattr(self, k)) for k, new in marks.items()
        }
        return replace(other, **mixed)

    def widened(self, factors: Array) -> "Sources":
        """With each source's deviation times its factor, and its mean as it is."""
        return replace(
            self, std_mw=self.std_mw * factors, slope_mva=self.slope_mva * factors[self.source]
        )
