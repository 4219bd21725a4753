"""A dispatch for each of several periods, which ramps and stores join."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.results.chance import ChanceResult, Round, Validation
from spice_pyomo.results.shown import Shown
from spice_pyomo.results.solution import Solution
from spice_pyomo.results.tables import frame
from spice_pyomo.support import Array, DataFrame, defaults, whole_number
from spice_pyomo.support.files import prepare_directory
from spice_pyomo.uncertainty import Store


@dataclass(frozen=True, eq=False)
class ScheduleValidation(Shown):
    """`periods` has each one's Validation, and `table` its verdict and its worst limit. `holds` is
    False if some period fails by more than chance explains, at 95% confidence over them all."""

    periods: Sequence[Validation]
    table: DataFrame
    _view = "schedule_validation"

    @property
    def holds(self) -> bool:
        return all(period.holds for period in self.periods)


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Shown):
    """`periods` has a ChanceResult for each, or without uncertainty a Solution. Their costs and
    prices are per hour, and each has a `network` and an `uncertainty` for other studies. The costs
    here are those of all the hours together. The stores are each network's last fixed injections.
    `names` and `hours` are the periods' names and lengths."""

    periods: Sequence[Any]
    names: Sequence[str]
    hours: Array
    stores: Sequence[Store]
    history: Sequence[Round]
    _view = "schedule"

    def __repr__(self) -> str:
        return f"<Schedule: {len(self.periods)} periods, cost {self.cost:,.2f}>"

    @property
    def is_uncertain(self) -> bool:
        return isinstance(self.periods[0], ChanceResult)

    @property
    def solutions(self) -> list[Solution]:
        return [period.solution if self.is_uncertain else period for period in self.periods]

    def _total(self, name: str) -> Any:
        costs = [getattr(period, name, None) for period in self.periods]
        return None if None in costs else float(self.hours @ costs)

    @property
    def cost(self) -> float:
        return float(self._total("cost"))

    @property
    def expected_cost(self) -> float:
        return float(self._total("expected_cost" if self.is_uncertain else "cost"))

    @property
    def deterministic_cost(self) -> float | None:
        """Under uncertainty, the cost of the schedule with neither errors nor outages."""
        return self._total("deterministic_cost")

    @property
    def rounds(self) -> DataFrame:
        return frame([asdict(each) for each in self.history]).set_index("round")

    @property
    def table(self) -> DataFrame:
        """Each period's length, load and generation, its cost per hour, and its buses' prices."""
        rows = []
        for hours, period, own in zip(self.hours, self.periods, self.solutions, strict=True):
            grid, prices = own.source.grid, own.buses["price_mw"]
            weights = np.maximum(grid.pd, 0) + 1e-12
            rows.append(
                {
                    "hours": hours,
                    "load_mw": grid.pd.sum() * grid.base_mva,
                    "generation_mw": own.generators["pg_mw"].sum(),
                    "plants_mw": own.plants["p_mw"].sum(),
                    "stores_mw": self._store_powers(own).sum(),
                    "cost": period.cost,
                    "expected_cost": period.expected_cost if self.is_uncertain else period.cost,
                    "price_mw": np.average(prices, weights=weights),
                    "lowest_price_mw": prices.min(),
                    "highest_price_mw": prices.max(),
                }
            )
        return frame(rows, self.names, "period")

    def _stacked(self, name: str) -> DataFrame:
        import pandas as pd

        tables = [getattr(solution, name) for solution in self.solutions]
        return pd.concat(tables, keys=self.names, names=["period"])

    @property
    def generators(self) -> DataFrame:
        """By period and generator. `generators["pg_mw"].unstack()` has a column for each unit."""
        return self._stacked("generators")

    @property
    def buses(self) -> DataFrame:
        return self._stacked("buses")

    @property
    def plants(self) -> DataFrame:
        return self._stacked("plants")

    @property
    def outages(self) -> DataFrame | None:
        return None if self.solutions[0].outages is None else self._stacked("outages")

    def _store_powers(self, solution: Solution) -> Array:
        """They are the network's last fixed injections."""
        table = solution.source.fixed_injection
        return table[-len(self.stores) :, 1] if table is not None and self.stores else np.zeros(0)

    @property
    def storage(self) -> DataFrame:
        """By period and store: `charge_mw`, `discharge_mw`, and `energy_mwh` at its end."""
        rows, energy = [], [store.initial_mwh for store in self.stores]
        for name, hours, solution in zip(self.names, self.hours, self.solutions, strict=True):
            for k, power in enumerate(self._store_powers(solution).tolist()):
                store, charge, discharge = self.stores[k], max(0.0, -power), max(0.0, power)
                energy[k] += hours * (store.efficiency * charge - discharge / store.efficiency)
                rows.append((name, store.name, store.bus, charge, discharge, energy[k]))
        columns = ["period", "store", "bus", "charge_mw", "discharge_mw", "energy_mwh"]
        table = frame([dict(zip(columns, row, strict=True)) for row in rows])
        return table.reindex(columns=columns).set_index(columns[:2])

    def save(self, directory: Any) -> list[Path]:
        """Write each period's dispatch as a MATPOWER case, from dispatch_01.m on."""
        folder, digits = prepare_directory(directory), max(2, len(str(len(self.periods))))
        paths = [folder / f"dispatch_{t + 1:0{digits}}.m" for t in range(len(self.periods))]
        for period, path in zip(self.periods, paths, strict=True):
            period.network.save(path)
        return paths

    def validate(
        self,
        samples: int | Any = defaults.SAMPLES,
        *,
        seed: int = 1,
        workers: int | None = None,
        scheduler: Any = None,
    ) -> ScheduleValidation:
        """Count each period's violations in true power flows, as `ChanceResult.validate` does.
        `samples` is a count, or a list with an array of inputs for each period."""
        from spice_pyomo.dispatch.validation import validate

        if not self.is_uncertain:
            raise InputError("This schedule has no uncertainty to sample. Give `schedule` one.")
        count, seed = len(self.periods), whole_number("seed", seed, 0)
        given = [samples] * count if np.isscalar(samples) else samples
        if not isinstance(given, list | tuple) or len(given) != count:
            raise InputError(f"samples must be a count, or a list of {count} arrays of inputs.")
        found = [
            validate(period, own, seed + t, workers, scheduler, tests=count)
            for t, (period, own) in enumerate(zip(self.periods, given, strict=True))
        ]
        worst = ["where", "quantity", "side", "delta", "rate", "rate_low", "rate_high"]
        rows = [
            {"holds": own.holds, "any_rate": own.any_rate, "unsolved": own.unsolved}
            | next(iter(own.limits[worst].head(1).to_dict("records")), {})
            for own in found
        ]
        return ScheduleValidation(found, frame(rows, self.names, "period"))
