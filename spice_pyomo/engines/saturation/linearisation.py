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
from spice_pyomo.formulations import SWITCHES
from spice_pyomo.solvers import Linearised, Response
from spice_pyomo.support import Array


class ShiftedEquations:
    """`shifts` are new symbols, for the buses and then the units, in units of `size`. `arguments`
    are the symbols of the buses' wanted outputs and then of the islands' changes."""

    def __init__(self, flow: Nominal) -> None:
        model, self.size = flow.system.model, flow.system.model.size
        block = model.pyomo.component(SWITCHES)
        row = {id(equation): i for i, equation in enumerate(model.compiled.constraints)}
        equations = [
            *block.reactive_output.values(),
            *(model.pyomo.recourse[g] for g in block.units),
        ]
        rows = np.array([row[id(equation)] for equation in equations], dtype=int)
        self.shifts = len(flow.point) + np.arange(len(rows))
        self.arguments = np.r_[model.switch_symbols("wanted"), model.switch_symbols("change")]
        added = Terms(
            rows, self.shifts, np.zeros_like(rows), -self.size / model.compiled.row_size[rows]
        )
        self.equations = model.new_equations(join([flow.system.terms, added]), given=len(rows))
        self.point, self._lu = np.r_[flow.point, np.zeros(len(rows))], flow.linearised.lu

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.equations, self.point, self._lu)

    @cached_property
    def response(self) -> Response:
        """To shifts in per unit."""
        e, d = self.equations, self.equations.derivatives
        entries = d.coefficient * e.extended(self.point)[d.second], (d.row, d.first)
        whole = sparse.csr_array(entries, (e.count, e.size))
        return Response(whole @ e.slope, whole @ e.slopes_in(self.shifts) / self.size)

    def readout(self, symbols: Array, scale: Array | float) -> sparse.csr_array:
        """The matrix that takes a response to the change in symbols × scale."""
        e = self.equations
        slopes = sparse.hstack([e.slope, e.slopes_in(self.shifts) / self.size], format="csr")
        return sparse.csr_array(sparse.diags_array(scale * np.ones(len(symbols))) @ slopes[symbols])

    def sensitivities(self) -> Array:
        return sensitivities(self.response, self.readout(self.arguments, self.size))
