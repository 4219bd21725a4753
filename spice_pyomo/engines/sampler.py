"""True power flows at many inputs."""

from __future__ import annotations

import numpy as np

from spice_pyomo.engines.engine import NewtonEngine, Nominal
from spice_pyomo.engines.models import own_model
from spice_pyomo.engines.nominal import Physics, require_plausible, solve_nominal, with_true_split
from spice_pyomo.engines.reactive_limits import LimitedBatch, Regulators, clip_set_points
from spice_pyomo.engines.system import FlowModel
from spice_pyomo.network import Grid, Network, voltage_floor
from spice_pyomo.solvers import BatchSolver
from spice_pyomo.support import Array, tolerances
from spice_pyomo.uncertainty import Uncertainty


class Sampler:
    """Power flows around `nominal`. Results take their limits from `grid`, by default its own."""

    def __init__(
        self, nominal: Nominal, regulators: Regulators | None = None, grid: Grid | None = None
    ) -> None:
        self._map, self._regulators = nominal.map, regulators
        self.layout = nominal.map.layout(grid or nominal.grid, nominal.point)
        self.rows = len(nominal.state)
        self._floor = np.maximum(voltage_floor(nominal.grid), 0)[:, None] ** 2
        self._solver: BatchSolver | LimitedBatch = BatchSolver(
            nominal.linearised, tolerances.SAMPLE
        )
        if regulators is not None and regulators.buses:
            self._solver = LimitedBatch(
                nominal.system, regulators, BatchSolver(nominal.linearised, 1e-9)
            )

    @staticmethod
    def of(network: Network, uncertainty: Uncertainty, physics: Physics) -> Sampler:
        regulators = None
        if physics.enforce_q_limits:
            model = own_model(network, uncertainty, physics.model, physics.distributed_slack)
            clip_set_points(model, network.grid)
            regulators = Regulators(network.grid, model)
            flow = FlowModel(model, network.grid, [model.v_set[b] for b in regulators.buses])
            nominal = with_true_split(flow.as_it_stands(network), NewtonEngine())
        else:
            nominal = solve_nominal(network, uncertainty, physics, NewtonEngine())[0]
        require_plausible(nominal)
        return Sampler(nominal, regulators)

    def solve(self, inputs: Array) -> tuple[Array, Array]:
        """Which rows of `inputs` have a solution, and those solutions as a (rows, solved) state."""
        state, converged = self._solver.solve(inputs.T, self._map.symbols)
        state *= self._map.scale[:, None]
        real, imaginary = state[: 2 * len(self._floor)].reshape(2, len(self._floor), -1)
        for sample in np.flatnonzero(
            (real * real + imaginary * imaginary < self._floor).any(axis=0)
        ):
            # A collapsed voltage counts only if the grid gets there from its nominal point.
            state[:, sample] = np.nan
            if isinstance(self._solver, BatchSolver):
                state[:, sample] = self._map.state(self._solver.follow(inputs[sample]))
            converged[sample] = np.isfinite(state[0, sample])
        state = state if converged.all() else state[:, converged]
        if self._regulators is not None:
            self._regulators.require_others_within_limits(state)
        return converged, state
