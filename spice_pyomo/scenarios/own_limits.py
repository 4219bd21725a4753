"""Which of an edited model's own limits an outage leaves without meaning."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spice_pyomo.engines.model.system import FlowModel
from spice_pyomo.formulations import EQUATIONS, OUTAGES, SWITCHES, VARIABLES
from spice_pyomo.network import Grid, Loss
from spice_pyomo.quantities import Extra
from spice_pyomo.support import Array


class OwnLimits:
    """An added variable concerns the buses and units that the added equations tie it to."""

    def __init__(self, model: FlowModel, grid: Grid) -> None:
        self._extras, self._grid = model.map.extras, grid
        if self._extras:
            self._buses, self._units = _concerned(model, grid)

    def after(self, loss: Loss) -> dict[str, Extra]:
        if not self._extras:
            return self._extras
        grid, buses, units = self._grid, self._buses, self._units
        counts, of_units = buses.sum(axis=1), units.sum(axis=1)
        lost = buses[:, loss.buses].sum(axis=1) + units[:, loss.units].sum(axis=1)
        lifted = (lost > 0) & (lost == counts + of_units)
        labels = np.array(
            [each for extra in self._extras.values() for each in extra.labels], object
        )
        ends = np.sort([grid.from_bus, grid.to_bus], axis=0)
        for i in np.unique(loss.ends[1]):
            across = (buses[:, ends[:, i]].sum(axis=1) == 2) & (counts == 2) & (of_units == 0)
            parallel = np.setdiff1d(
                np.flatnonzero((ends == ends[:, [i]]).all(axis=0)), loss.branches
            )
            lifted |= across & ((labels == grid.branch[i]) | (not len(parallel)))
        parts = np.split(lifted, np.cumsum([len(e.labels) for e in self._extras.values()])[:-1])
        return {
            name: replace(
                e, lower=np.where(part, -np.inf, e.lower), upper=np.where(part, np.inf, e.upper)
            )
            for (name, e), part in zip(self._extras.items(), parts, strict=True)
        }


def _concerned(model: FlowModel, grid: Grid) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Marks each added variable's buses, and its units."""
    m, compiled, t = model.pyomo, model.compiled, model.compiled.terms.terms
    own = [
        c.parent_component().name not in EQUATIONS
        and c.parent_block().name not in (OUTAGES, SWITCHES)
        for c in compiled.constraints
    ]
    calls = compiled.functions.slope_terms(len(compiled.symbols))
    rows, symbols = np.r_[t.row, t.row, calls.row], np.r_[t.first, t.second, calls.first]
    shape = len(own) + 1, len(compiled.symbols)
    holds = sparse.csr_array((np.r_[own, False][rows] * 1.0, (rows, symbols)), shape)
    added = [
        i > compiled.inputs and s.parent_component().name not in VARIABLES
        for i, s in enumerate(compiled.symbols)
    ]
    ties = holds @ sparse.diags_array(np.array(added, dtype=float))
    group = connected_components((ties.T @ ties) > 0, directed=False)[1]
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    first = 2 * (len(grid.bus) + len(grid.gen))
    tied = (members @ ties.T @ holds)[group[model.map.symbols[first:]]]
    number = compiled.numbers()

    def marked(*names: str) -> sparse.csc_array:
        columns: list[Array] = [
            np.array([number.get(id(v), -1) for v in m.component(n).values()]) for n in names
        ]
        return sparse.csc_array(sum(tied[:, c].multiply(c > 0) for c in columns) > 0, dtype=int)

    return marked("vr", "vi", "ir", "ii"), marked("pg", "qg")
