"""The ramps and the stores of a schedule, as a part of its OPF."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from spice_pyomo.algebra import Scaled, compile_model, scaled
from spice_pyomo.dispatch.opf.lazy import carried
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.formulations import add_elastic_limits, add_ramp, link_model
from spice_pyomo.results import Shortfall
from spice_pyomo.solvers import IpoptResult
from spice_pyomo.support import Array, tolerances

# In a diagnosis these give way before the limits of the periods, even where one MW more in a period
# takes two ramps, or a store's way in and out. A store's power gives way before its energy, which
# it could otherwise not recover.
_BLAME = 0.25


class Links:
    """`ramps` has each running unit's, in per unit an hour. `watched` marks, by step and unit,
    those that the model holds."""

    def __init__(self, periods: Sequence[DispatchProblem], hours: Array, ramps: Array) -> None:
        self._periods, self._models = periods, [period.model for period in periods]
        self._grid, self._stores, self._hours = periods[0].grid, periods[0].choices.stores, hours
        self._most = hours[:-1, None] * ramps
        self.watched = self._most >= self._grid.pmax - self._grid.pmin  # those cannot bind
        self.model = link_model(self._models, hours.tolist(), self._stores, self._grid.base_mva)
        self.compiled = self._compile()
        self.last: IpoptResult | None = None

    def _compile(self, *, elastic: bool = False) -> Scaled:
        """The periods' variables keep their sizes."""
        m, sizes = self.model, dict[int, float]()
        for period in self._periods:
            stores = period.model.stores_ if period.choices.stores else None
            shared = (period.model.pg, *((stores.charge, stores.discharge) if stores else ()))
            sizes |= {id(v): period.grid.power_size for own in shared for v in own.values()}
        for own in (m.energy, m.lack, m.change):
            sizes |= dict.fromkeys(map(id, own.values()), self._grid.power_size)
        if elastic:
            sizes |= dict.fromkeys(map(id, m.elastic_limits.give.values()), 1.0)
        return scaled(compile_model(m, linking=True), sizes)

    def past(self, values: Sequence[Array], share: float) -> Array:
        """The unwatched ramps of which the periods' `values` use more than that share."""
        outputs = [
            period.map.state(own)[period.layout.state_rows("pg_mw")]
            for period, own in zip(self._periods, values, strict=True)
        ]
        return (np.abs(np.diff(outputs, axis=0)) > share * self._most) & ~self.watched

    def watch(self, ramps: Array) -> None:
        if not (new := ramps & ~self.watched).any():
            return
        parts: list[Any] = [self, *self._periods]
        for part in parts:
            if part.last is not None:
                part.compiled.load(part.last.values)
        for step, unit in np.argwhere(new).tolist():
            row, most = int(self._grid.gen[unit]), float(self._most[step, unit])
            add_ramp(self.model, self._models, row, step + 1, most)
        self.watched = self.watched | new
        before, self.compiled = self.compiled, self._compile()
        self.last = self.last and carried(self.last, before, self.compiled)

    def store_prices(self) -> Array:
        """By period and store, what one per unit of charging adds to the objective. That is what
        the energy's row and the bounds balance, and so it counts the rows after outages too."""
        compiled, last = self.compiled, self.last
        assert last is not None
        number, rows = compiled.numbers(), {id(c): i for i, c in enumerate(compiled.constraints)}
        bounds = (last.lower_duals + last.upper_duals) / compiled.symbol_size
        prices = np.zeros((len(self._models), len(self._stores)))
        for (k, t), stored in self.model.stored.items():
            own, eta, row = self._models[t].stores_, self._stores[k].efficiency, rows[id(stored)]
            worth = self._hours[t] * last.duals[row] / compiled.row_size[row]
            if own.charge[k].ub:
                prices[t, k] = bounds[number[id(own.charge[k])]] - worth * eta
            else:
                prices[t, k] = -bounds[number[id(own.discharge[k])]] - worth / eta
        return prices

    def _store_powers(self) -> Iterator[tuple[int, int, Any]]:
        """By store and period, the variable of each direction that is not barred."""
        for k, t in self.model.stored:
            own = self._models[t].stores_
            yield from ((k, t, power) for power in (own.charge[k], own.discharge[k]) if power.ub)

    @contextmanager
    def made_elastic(self) -> Iterator[Scaled]:
        m, size = self.model, self._grid.power_size
        limits = [(v, v.ub, size) for v in m.change.values()]
        limits += [(v, 0.0, size * float(self._hours[t])) for (_, t), v in m.lack.items()]
        sides = [(sign * v - most, own, _BLAME) for v, most, own in limits for sign in (-1, 1)]
        powers = [(power, power.ub) for *_, power in self._store_powers()]
        add_elastic_limits(m, sides + [(power - most, size, _BLAME / 2) for power, most in powers])
        try:
            for variable, *_ in limits:
                variable.bounds = None, None
            for power, _ in powers:
                power.setub(None)
            yield self._compile(elastic=True)
        finally:
            m.del_component(m.elastic_limits)
            for variable, most, _ in limits:
                variable.bounds = -most, most
            for power, most in powers:
                power.setub(most)

    def shortfalls(self) -> Iterator[Shortfall]:
        assert self.last is not None
        self.compiled.load(self.last.values)
        m, grid, layout = self.model, self._grid, self._periods[0].layout
        for (row, t), change in m.change.items():
            if (short := abs(change.value) - change.ub) > tolerances.LIMIT * grid.power_size:
                where = layout.describe("pg_mw", int(np.searchsorted(grid.gen, row)))
                way = "up" if change.value > 0 else "down"
                what = f"{where}: ramp {way} is short by {short * grid.base_mva:.3g} MW"
                yield Shortfall("", 0, what, short, short / grid.power_size, t, "Raise ramp.")
        for (k, t), lack in m.lack.items():
            if (short := abs(lack.value)) > tolerances.LIMIT * grid.power_size:
                need = "energy" if lack.value > 0 else "room"
                what = f"{self._stores[k].name}: {need} is short by {short * grid.base_mva:.3g} MWh"
                remedy = "Enlarge it, or give it more time to recover."
                yield Shortfall("", 0, what, short, short / grid.power_size, t, remedy)
        for k, t, power in self._store_powers():
            if (short := power.value - power.ub) > tolerances.LIMIT * grid.power_size:
                what = f"{self._stores[k].name}: power is short by {short * grid.base_mva:.3g} MW"
                yield Shortfall("", 0, what, short, short / grid.power_size, t, "Raise power_mw.")
