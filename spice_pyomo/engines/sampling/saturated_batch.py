"""Power flows at many inputs, with generators that stop at their limits."""

from dataclasses import replace

import numpy as np

from spice_pyomo.engines.model.switches import Switches
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.power_flow.engine import NewtonEngine, Nominal
from spice_pyomo.engines.saturation.active_sets import ActiveSets, alike
from spice_pyomo.engines.saturation.linearisation import ShiftedEquations
from spice_pyomo.engines.saturation.switching import switch_until_consistent, with_pieces
from spice_pyomo.errors import NoPowerFlow, SolveError
from spice_pyomo.solvers import WAYS, BatchSolver
from spice_pyomo.support import Array, tolerances

# In the first steps, since more would be spent on sides that the next step changes. That can alter
# which samples near collapse converge by chord steps, but the others get full solves.
_EARLY_PIVOTS = (2, 2, 1, 1)


class SaturatedBatch:
    """As BatchSolver. The shifts are set anew after each chord step, so that one factorisation
    serves all samples. One that does not converge in that way gets full solves."""

    def __init__(self, nominal: Nominal, switches: Switches) -> None:
        self._nominal, self._switches, self._shifted = nominal, switches, ShiftedEquations(nominal)
        self._matrix = self._shifted.sensitivities()
        self._batch = BatchSolver(self._shifted.linearised, tolerances.SAMPLE)

    def order(self, inputs: Array, size: int) -> Array:
        """An order of the rows of `inputs` in which runs of that `size` are solved soonest."""
        return alike(inputs, self._shifted.input_slopes(inputs.shape[1]), size)

    def solve(self, given: Array, wanted: Array) -> tuple[Array, Array]:
        sets, shifted = ActiveSets(self._switches, self._matrix, given.shape[1]), self._shifted
        early = iter(_EARLY_PIVOTS)

        def steer(arguments: Array, samples: Array, near: Array) -> tuple[Array, Array]:
            may_end = sets.steer(arguments * shifted.size, samples, near, next(early, 0))
            return sets.shifts[samples] / shifted.size, may_end

        values, done = self._batch.steered(given, wanted, shifted.arguments, shifted.shifts, steer)
        for i in np.flatnonzero(~done):
            for way in WAYS:
                values[:, i] = self._solve_fully(given[:, i], way)[wanted]
                if np.isfinite(values[0, i]):
                    done[i] = True
                    break
        return values, done

    def follow(self, given: Array) -> Array:
        """The symbols at one sample, reached in short stages. NaN if that fails."""
        return self._solve_fully(given, WAYS[-1])

    def _solve_fully(self, given: Array, way: tuple[float, ...]) -> Array:
        flow, switches = self._nominal, self._switches
        for share in way:
            if not switches.lets_go:
                switches = replace(switches, sides=np.zeros_like(switches.sides))
            start = flow.point.copy()
            start[1 : 1 + len(given)] = share * given
            try:
                flow = switch_until_consistent(
                    _solve(with_pieces(flow.system, switches, start)), switches, _solve
                )
            except NoPowerFlow:
                return np.full(len(start), np.nan)
            switches = flow.switches or switches
        return flow.point


def _solve(system: FlowSystem) -> Nominal:
    assert system.start is not None
    try:
        return NewtonEngine().solve_from(system, system.start)
    except SolveError as cause:
        raise NoPowerFlow(str(cause)) from None
