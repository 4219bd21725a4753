"""What a dispatch costs, at its nominal point and over samples."""

import numpy as np

from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.formulations import cost_curves, curve_cost, description
from spice_pyomo.quantities import Where, quantity
from spice_pyomo.results import Solution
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

    def mean(self, name: str, where: Where, values: Array) -> Array:
        """Per element of a quantity, the mean cost of its row of samples."""
        costs = np.zeros(len(values))
        if name in self._names and self._own:
            return values.mean(axis=1)
        for i, g in enumerate(self._grid.gen[where].tolist() if name in self._names else ()):
            if (curve := self._curves.get((quantity(name).variable or name, g))) is not None:
                costs[i] = curve_cost(curve, values[i] / self._grid.base_mva).mean()
        return costs
