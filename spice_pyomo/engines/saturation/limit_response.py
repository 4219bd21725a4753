"""How an expansion follows the generators' switches, without solving power flows.

The polynomials hold the nominal pieces. At each input, the shifts that put every unit on its true
piece come from `ActiveSets`, and the grid's linear response to them is added.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from spice_pyomo.chaos import Basis
from spice_pyomo.engines.model.switches import Switches
from spice_pyomo.engines.saturation.active_sets import ActiveSets, alike, sensitivities
from spice_pyomo.parallel.threads import single_threaded_blas, threaded_map
from spice_pyomo.quantities import slices
from spice_pyomo.support import Array, report, require_memory

if TYPE_CHECKING:
    from scipy import sparse

    from spice_pyomo.solvers import Response

# Small groups spend their time in Python's calls, and in large ones the samples switch less alike.
_GROUP_NUMBERS, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**18, 256, 4096


@dataclass(frozen=True, eq=False)
class LimitResponse:
    """`arguments` has the (arguments, K) coefficients of the switches' arguments. The readouts take
    a response to the change in those, and in the rows of a `PolynomialLayout`."""

    switches: Switches
    arguments: Array
    response: Response
    argument_readout: sparse.csr_array
    readout: sparse.csr_array

    @cached_property
    def _matrix(self) -> Array:
        return sensitivities(self.response, self.argument_readout)

    def shifts(self, basis: Basis, inputs: Array) -> tuple[Array, Array]:
        """Which inputs have an active set, and the (shifts, inputs) shifts."""
        work = f"Following the generators' limits in {len(inputs):,} samples"
        require_memory(8.0 * len(inputs) * len(self._matrix), work, "Take fewer samples.")
        found = np.empty(len(inputs), dtype=bool)
        shifts = np.empty((len(inputs), len(self._matrix)))

        def follow(part: Array) -> int:
            t = basis.evaluate(inputs[part]).T @ self.arguments.T
            sets = ActiveSets(self.switches, self._matrix, len(t))
            with np.errstate(all="ignore"):
                found[part] = sets.follow(t, np.arange(len(t)), precisely=True)
            shifts[part] = np.where(found[part, None], sets.shifts, 0.0)
            return len(part)

        width = max(len(self._matrix), self.arguments.shape[1])
        size = int(np.clip(_GROUP_NUMBERS // width, _FEWEST_SAMPLES, _MOST_SAMPLES))
        with single_threaded_blas():
            order = alike(inputs, self.arguments[:, 1 : 1 + inputs.shape[1]], size)
            groups = [order[part] for part in slices(len(order), size)]
            for done in accumulate(threaded_map(follow, groups)):
                report("Generator limits", done, len(inputs))
        return found, shifts.T
