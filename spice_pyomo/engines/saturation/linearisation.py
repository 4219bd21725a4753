"""A model's equations with a shift u added to each output that can switch.

With output = offset + slope × argument + u, any piece can be had from the nominal ones by a choice
of u alone. So one Jacobian serves every sample, whichever of its units are at their limits.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import Terms, join
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.engines.saturation.active_sets import sensitivities
from spice_pyomo.solvers import Linearised, Response
from spice_pyomo.support import Array


class ShiftedEquations:
    """`shifts` are new symbols, for the buses and then the units, in units of `size`. `arguments`
    are the symbols of the buses' wanted outputs and then of the islands' changes.

    If the equations are `changeable`, each gets one more symbol, in `changers`.
    """

    def __init__(self, flow: Nominal, *, changeable: bool = False) -> None:
        model, self.size = flow.system.model, flow.system.model.size
        rows, self.arguments = model.switched
        changed = np.arange(len(model.compiled.constraints) * changeable)
        symbols = len(flow.point) + np.arange(len(rows) + len(changed))
        self.shifts, self.changers = np.split(symbols, [len(rows)])
        sizes = np.r_[self.size / model.compiled.row_size[rows], np.ones(len(changed))]
        added = Terms(np.r_[rows, changed], symbols, np.zeros_like(symbols), -sizes)
        self.equations = model.new_equations(join([flow.system.terms, added]), given=len(symbols))
        self.point, self._lu = np.r_[flow.point, np.zeros(len(symbols))], flow.linearised.lu

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.equations, self.point, self._lu)

    @cached_property
    def response(self) -> Response:
        """To shifts in per unit."""
        e, whole = self.equations, self.linearised.whole_jacobian
        return Response(whole @ e.slope, whole @ e.slopes_in(self.shifts) / self.size)

    def readout(self, symbols: Array, scale: Array | float) -> sparse.csr_array:
        """The matrix that takes a response to the change in symbols × scale."""
        e = self.equations
        slopes = sparse.hstack([e.slope, e.slopes_in(self.shifts) / self.size], format="csr")
        return sparse.csr_array(sparse.diags_array(scale * np.ones(len(symbols))) @ slopes[symbols])

    def sensitivities(self) -> Array:
        return sensitivities(self.response, self.readout(self.arguments, self.size))

    def input_slopes(self, count: int) -> Array:
        """The (arguments, inputs) first-order effects of the first `count` inputs."""
        at, e = self.linearised, self.equations
        forcing = at.whole_jacobian @ e.slopes_in(1 + np.arange(count))
        return -(e.slope[self.arguments] @ at.solved(forcing.toarray()))
