"""Whether each store may charge or discharge in a period, where it would otherwise do both.

Doing both wastes power, which pays at a negative price and costs nothing at zero. Choosing the
directions is an integer problem. It is solved exactly for a store that does not move the prices,
and the schedule's own cost decides whether that choice is kept.
"""

from collections.abc import Callable, Sequence

import numpy as np

from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.solvers import IpoptResult
from spice_pyomo.support import Array, tolerances
from spice_pyomo.uncertainty import Store

_SAVING = 1e-6  # of the day's cost: what is worth another solve
_SEARCH = {"mip_rel_gap": 1e-3, "node_limit": 2000}  # many equal prices make a proof slow
Ways = dict[tuple[int, int], bool]  # by period and store, whether it may only charge


class Directions:
    """A way is barred by an upper bound of zero in the period's model."""

    def __init__(self, periods: Sequence[DispatchProblem], hours: Array) -> None:
        self._stores, self._grid, self._hours = periods[0].choices.stores, periods[0].grid, hours
        self._blocks = [period.model.stores_ for period in periods if self._stores]

    @property
    def _ways(self) -> Ways:
        return {
            (t, k): bool(own.charge[k].ub)
            for t, own in enumerate(self._blocks)
            for k in own.charge
            if own.charge[k].ub != own.discharge[k].ub
        }

    def solve(self, solve: Callable[[], IpoptResult], prices: Callable[[], Array]) -> IpoptResult:
        """`solve` leaves its solution in the models. `prices` are what one per unit of charging
        then adds to the objective, by period and store."""
        inherited, found = bool(self._ways), self._one_way(solve, self._ways)
        if inherited and not found.converged:  # they were chosen for other rows and margins
            found = self._one_way(solve, {})
        while found.converged and self._ways:
            least = _SAVING * abs(found.objective)
            proposal, saving = self._best_at(now := prices())
            if saving <= least:
                break
            kept = {key: way for key, way in self._ways.items() if now[key] <= 0}
            tried = self._one_way(solve, proposal)
            if not (tried.converged and tried.objective < found.objective - least):
                return self._one_way(solve, kept)
            found = tried
        return found

    def _one_way(self, solve: Callable[[], IpoptResult], ways: Ways) -> IpoptResult:
        """Within these `ways`. A store that still goes both ways keeps its net direction."""
        while True:
            self._impose(ways)
            if not ((found := solve()).converged and (more := self._wasteful())):
                return found
            ways = ways | more

    def _impose(self, ways: Ways) -> None:
        for t, k in self._ways | ways:
            most, charges = self._stores[k].power_mw / self._grid.base_mva, ways.get((t, k))
            self._blocks[t].charge[k].setub(0.0 if charges is False else most)
            self._blocks[t].discharge[k].setub(0.0 if charges else most)

    def _powers(self, k: int) -> Array:
        return np.array([(own.charge[k].value, own.discharge[k].value) for own in self._blocks]).T

    def _wasteful(self) -> Ways:
        ways = {}
        for k, store in enumerate(self._stores):
            charge, discharge = self._powers(k)
            both = np.minimum(charge, discharge) > tolerances.LIMIT * self._grid.power_size
            for t in np.flatnonzero(both & (store.efficiency < 1)).tolist():  # else none is wasted
                ways[t, k] = bool(store.efficiency**2 * charge[t] > discharge[t])
        return ways

    def _best_at(self, prices: Array) -> tuple[Ways, float]:
        """The ways at the negative ones of these prices, and what they would save."""
        ways, saving = Ways(), 0.0
        for k in sorted({k for _, k in self._ways}):
            own, (charge, discharge) = prices[:, k], self._powers(k)
            charges, cost = _price_taker(self._stores[k], self._hours, own / self._grid.base_mva)
            ways |= {(t, k): bool(charges[t]) for t in np.flatnonzero(own < 0).tolist()}
            saving += own @ (charge - discharge) - cost
        return ways, saving


def _price_taker(store: Store, hours: Array, prices: Array) -> tuple[Array, float]:
    """In which periods it charges, and the least cost, with powers c and d in MW:

    min Σ price (c − d),  c ≤ P u,  d ≤ P (1 − u),  0 ≤ energy ≤ E,  u ∈ {0, 1} where price < 0
    """
    from scipy.optimize import LinearConstraint, milp

    count, most, eta = len(hours), store.power_mw, store.efficiency
    each, until = np.eye(count), np.tril(np.ones((count, count))) * hours
    least = np.r_[np.full(count - 1, -store.initial_mwh), 0]
    room = store.energy_mwh - store.initial_mwh
    found = milp(
        np.r_[prices, -prices, 0 * prices],
        constraints=[
            LinearConstraint(np.c_[eta * until, -until / eta, 0 * each], least, room),
            LinearConstraint(np.c_[each, 0 * each, -most * each], ub=0),
            LinearConstraint(np.c_[0 * each, each, most * each], ub=most),
        ],
        integrality=np.r_[np.zeros(2 * count), prices < 0],
        options=dict(_SEARCH),
    )
    if found.x is None:
        return np.zeros(count, dtype=bool), np.inf
    return found.x[2 * count :] > 0.5, float(found.fun)
