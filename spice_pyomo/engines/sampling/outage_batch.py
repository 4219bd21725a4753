"""True power flows of many outages at once, on the factors of the intact grid.

A row that an outage changes acts as one more switch: its shift equals its argument in the samples
that have the outage, and is zero in the others. So the active sets solve for both together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spice_pyomo.algebra import Terms
from spice_pyomo.engines.model.switches import NO_SWITCHES, Switches
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.engines.saturation.active_sets import ActiveSets
from spice_pyomo.engines.saturation.linearisation import ShiftedEquations
from spice_pyomo.solvers import BatchSolver, Changes
from spice_pyomo.support import Array, tolerances


@dataclass(frozen=True, eq=False)
class Variant:
    """What an outage adds to the equations, its switches if they differ, and its (M, n) inputs."""

    terms: Terms
    switches: Switches | None
    inputs: Array


class OutageBatch:
    def __init__(self, nominal: Nominal) -> None:
        self._switches, self._count = nominal.switches or NO_SWITCHES, len(nominal.point)
        self._shifted = ShiftedEquations(nominal, changeable=True)
        self._batch = BatchSolver(self._shifted.linearised, tolerances.SAMPLE)
        self._matrix = self._shifted.sensitivities()

    def solve(self, variants: Sequence[Variant]) -> tuple[Array, Array]:
        """The symbols' values, with a column for each variant's each input, and which converged."""
        shifted, base = self._shifted, self._switches
        of = np.repeat(np.arange(len(variants)), [len(variant.inputs) for variant in variants])
        changes = Changes(shifted.linearised, [v.terms for v in variants], shifted.changers)
        rank, own = len(changes.owner), [variant.switches or base for variant in variants]

        has = changes.owner == np.arange(len(variants))[:, None]
        lower = np.hstack([np.where(has, -np.inf, 0), [switches.lower for switches in own]])
        upper = np.hstack([np.where(has, np.inf, 0), [switches.upper for switches in own]])
        nominal = replace(
            base,
            lower=np.r_[np.zeros(rank), base.lower],
            upper=np.r_[np.zeros(rank), base.upper],
            sides=np.r_[np.ones(rank, dtype=np.int8), base.sides],
        )
        varied = _Varied(nominal, lower, upper, own, of)
        sets = ActiveSets(nominal, self._with(changes), len(of), varied.of)
        sets.sides[:, :rank] = 1
        sets.sides[np.isinf(lower[of]) & np.isinf(upper[of])] = 0

        def steer(arguments: Array, samples: Array, near: Array) -> tuple[Array, Array]:
            sets.shifts[samples, :rank] = 0  # these are steps, since each u is set anew
            may_end = sets.steer(arguments * shifted.size, samples, near)
            return sets.shifts[samples] / shifted.size, may_end

        given, wanted = np.vstack([v.inputs for v in variants]).T, np.arange(self._count)
        read, written = shifted.arguments, shifted.shifts
        return self._batch.steered(given, wanted, read, written, steer, (changes, of))

    def _with(self, changes: Changes) -> Array:
        """The switches' sensitivities, after those of the changes' rows."""
        at, (readout, forcing) = self._shifted.linearised, self._of_switches
        moved = -at.solved(changes.forcing.toarray())
        adjoints = at.solved(changes.slopes.T.toarray(), transpose=True)
        return np.block(
            [
                [(changes.slopes @ moved).T, (readout @ moved).T],
                [-(forcing.T @ adjoints), self._matrix],
            ]
        )

    @cached_property
    def _of_switches(self) -> tuple[Array, Array]:
        """d arguments / d unknowns, and d residuals / d shifts."""
        shifted, e = self._shifted, self._shifted.equations
        forcing = shifted.linearised.whole_jacobian @ e.slopes_in(shifted.shifts)
        return e.slope[shifted.arguments], forcing


@dataclass(frozen=True, eq=False)
class _Varied:
    """Limits with a row per variant, each variant's `own` switches, and each sample's `variant`."""

    nominal: Switches
    lower: Array
    upper: Array
    own: list[Switches]
    variant: Array

    def of(self, samples: Array) -> Switches:
        variants, usual = self.variant[samples], self.nominal.reserve
        reserves = {v: self.own[v].reserve for v in np.unique(variants).tolist()}
        others = tuple((variants == v, own) for v, own in reserves.items() if own is not usual)
        return replace(
            self.nominal, lower=self.lower[variants], upper=self.upper[variants], others=others
        )
