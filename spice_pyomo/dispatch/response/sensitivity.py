"""How limited quantities follow the inputs, the units and the plants, to first order."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spice_pyomo.dispatch.records import Spread
from spice_pyomo.engines.saturation.linearisation import ShiftedEquations
from spice_pyomo.scenarios.limited import magnitudes, read_entries
from spice_pyomo.support import Array

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A row per entry, in its size. The columns are per input; per unit of power that each
    generator adds; and per unit of P + jQ that each of some buses draws."""

    inputs: Array
    units: Array
    buses: Array


def sensitivity(spread: Spread, entries: Array, buses: list[int]) -> Sensitivity:
    flow = spread.flow
    model, shifted = flow.system.model, ShiftedEquations(flow, changeable=True)
    m, e, inputs = model.pyomo, shifted.equations, model.compiled.inputs
    balances = (balance[b] for balance in (m.active_balance, m.reactive_balance) for b in buses)
    rows = np.array([model.rows.get(id(each), -1) for each in (*m.recourse.values(), *balances)])
    direct = e.slopes_in(np.r_[1 : 1 + inputs, shifted.changers[rows[rows >= 0]]])
    forcing = sparse.csc_array(shifted.linearised.whole_jacobian @ direct).toarray()
    moves = _STEP * flow.map.state(direct.toarray() - e.slope @ shifted.linearised.solved(forcing))
    states = flow.state[:, None] + np.hstack([moves, -moves])
    values = read_entries(spread.limits, flow.layout, states.__getitem__, entries, states.shape[1])
    above, below = np.split(magnitudes(spread.limits, values, entries), 2, axis=1)
    slopes, by_row = (above - below) / (2 * _STEP), np.zeros((len(entries), len(rows)))
    by_row[:, rows >= 0] = slopes[:, inputs:] / model.compiled.row_size[rows[rows >= 0]]
    units, p, q = np.split(by_row, len(m.recourse) + np.array([0, len(buses)]), axis=1)
    return Sensitivity(slopes[:, :inputs], units, p + 1j * q)
