"""What a dispatch costs, at its nominal point and over samples."""

from collections.abc import Iterator
from threading import Lock

import numpy as np

from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.formulations import cost_curves, curve_cost, description
from spice_pyomo.quantities import Where, quantity
from spice_pyomo.results import Solution, States
from spice_pyomo.support import Array


class Costs:
    """The generators' costs, or else the objective of an edited model."""

    def __init__(self, system: FlowSystem) -> None:
        self._grid, objective = system.network.grid, description(system.model.pyomo).objective
        self._curves = {} if objective else cost_curves(system.network)
        self._names, self._own = [objective.name] if objective else ["pg_mw", "qg_mvar"], objective

    def of(self, solution: Solution) -> float:
        parts = solution.values(self._names).items()
        return float(sum(self.mean(name, slice(None), part[:, None]).sum() for name, part in parts))

    def by_sample(self, states: States) -> Array:
        total, lock = np.zeros(len(states.inputs)), Lock()

        def add(name: str, where: Where, values: Array) -> Array:
            costs = sum(own for _, own in self._each(name, where, values))
            with lock:
                np.add(total, costs, out=total)
            return np.empty((len(values), 0))

        priced = {variable for variable, _ in self._curves}
        names = [n for n in self._names if self._own or quantity(n).variable in priced]
        states.by_element(names, add, "Prices")
        return total

    def mean(self, name: str, where: Where, values: Array) -> Array:
        """Per element of a quantity, the mean cost of its row of samples."""
        costs = np.zeros(len(values))
        for i, own in self._each(name, where, values):
            costs[i] = own.mean()
        return costs

    def _each(self, name: str, where: Where, values: Array) -> Iterator[tuple[int, Array]]:
        if name in self._names and self._own:
            yield from enumerate(values)
        elif name in self._names:
            for i, g in enumerate(self._grid.gen[where].tolist()):
                if (curve := self._curves.get((quantity(name).variable or name, g))) is not None:
                    yield i, curve_cost(curve, values[i] / self._grid.base_mva)
