"""True power flows at many inputs."""

from __future__ import annotations

from collections import Counter

import numpy as np

from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.nominal import require_plausible, solve_nominal
from spice_pyomo.engines.power_flow.engine import NewtonEngine, Nominal
from spice_pyomo.engines.sampling.saturated_batch import SaturatedBatch
from spice_pyomo.engines.saturation.generator_limits import require_others_within_limits
from spice_pyomo.network import Grid, Network, voltage_floor
from spice_pyomo.solvers import BatchSolver
from spice_pyomo.support import Array, tolerances
from spice_pyomo.uncertainty import Uncertainty


class Sampler:
    """Power flows around `nominal`. Results take their limits from `grid`, by default its own."""

    def __init__(self, nominal: Nominal, grid: Grid | None = None) -> None:
        self._nominal, self.rows = nominal, len(nominal.state)
        self.layout = nominal.layout_on(grid or nominal.grid)
        self._floor = np.maximum(voltage_floor(nominal.grid), 0)[:, None] ** 2
        self._solver: BatchSolver | SaturatedBatch
        if nominal.switches is None:
            self._solver = BatchSolver(nominal.linearised, tolerances.SAMPLE)
        else:
            self._solver = SaturatedBatch(nominal, nominal.switches)

    @staticmethod
    def of(network: Network, uncertainty: Uncertainty, physics: Physics) -> Sampler:
        nominal = solve_nominal(network, uncertainty, physics, NewtonEngine())
        require_plausible(nominal)
        return Sampler(nominal)

    def undefined(self, inputs: Array) -> Counter[str]:
        """How many of these inputs take a function of each component out of its domain."""
        if not self._nominal.system.model.compiled.lifts:
            return Counter()
        solver = BatchSolver(self._nominal.linearised, tolerances.SAMPLE)
        return Counter(filter(None, solver.undefined(inputs.T)))

    def order(self, inputs: Array, size: int) -> Array:
        """The order in which to solve the rows of `inputs`, in chunks of that `size`."""
        if isinstance(self._solver, SaturatedBatch) and len(inputs) > size:
            return self._solver.order(inputs, size)
        return np.arange(len(inputs))

    def solve(self, inputs: Array) -> tuple[Array, Array]:
        """Which rows of `inputs` have a solution, and those solutions as a (rows, solved) state."""
        rows = self._nominal.map
        state, converged = self._solver.solve(inputs.T, rows.symbols)
        state *= rows.scale[:, None]
        real, imaginary = state[: 2 * len(self._floor)].reshape(2, len(self._floor), -1)
        collapsed = (real * real + imaginary * imaginary < self._floor).any(axis=0)
        for sample in np.flatnonzero(collapsed):
            # A collapsed voltage counts only if the grid gets there from its nominal point.
            state[:, sample] = rows.state(self._solver.follow(inputs[sample]))
            converged[sample] = np.isfinite(state[0, sample])
        state = state if converged.all() else state[:, converged]
        require_others_within_limits(self._nominal, state)
        return converged, state
