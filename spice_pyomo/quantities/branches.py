"""The currents and powers at branch ends. formulations/flows.py has the same in Pyomo."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spice_pyomo.network import columns as c
from spice_pyomo.network.grid import Grid
from spice_pyomo.support import Array

# A model's adjustable branches: its variables for their flows, and for their parameters with the
# column of each in the case and what one of the model's units is there.
OWN_FLOWS = {f"{part}_{end}": f"{part}_{end}_" for end in ("from", "to") for part in "pq"}
BRANCH_PARAMETERS = {
    "resistance": (c.BR_R, 1.0),
    "reactance": (c.BR_X, 1.0),
    "charging": (c.BR_B, 1.0),
    "tap": (c.TAP, 1.0),
    "phase_shift": (c.SHIFT, 180 / np.pi),
}


@dataclass(frozen=True, eq=False)
class BranchEnds:
    """One end of some branches, where I = own × V[near] + across × V[far] flows in."""

    near: Array
    far: Array
    own: Array
    across: Array

    @staticmethod
    def of(grid: Grid, end: str, which: Array | slice | int = slice(None)) -> "BranchEnds":
        if end == "from":
            parts = grid.from_bus, grid.to_bus, grid.yff, grid.yft
        else:
            parts = grid.to_bus, grid.from_bus, grid.ytt, grid.ytf
        return BranchEnds(*(part[which] for part in parts))


class EndFlows:
    """Works on tables x whose rows are Re V and then Im V of the sorted `buses`. A column is a
    sample, or the coefficient of a basis function."""

    def __init__(self, ends: BranchEnds, buses: Array) -> None:
        near, far = np.searchsorted(buses, [ends.near, ends.far])
        own, across, count = ends.own, ends.across, len(near)
        columns = np.column_stack([near, far, near + len(buses), far + len(buses)])
        real = np.column_stack([own.real, across.real, -own.imag, -across.imag])
        imaginary = np.column_stack([own.imag, across.imag, own.real, across.real])
        entries = np.r_[real, imaginary].ravel(), np.r_[columns, columns].ravel()
        self.rows = np.r_[near, near + len(buses)]  # of x: Re V and Im V at this end
        self.admittance = sparse.csr_array(  # from x to Re I and Im I
            (*entries, np.arange(0, 8 * count + 1, 4)), (2 * count, 2 * len(buses))
        )

    def power(
        self, x: Array, times: Callable[[Array, Array], Array] = np.multiply
    ) -> tuple[Array, Array]:
        """P + jQ = V conj(I)"""
        (vr, vi), (ir, ii) = np.split(x[self.rows], 2), np.split(self.admittance @ x, 2)
        p, q = times(vr, ir), times(vi, ir)
        p += times(vi, ii)
        q -= times(vr, ii)
        return p, q

    def derivatives(self, x: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """dP / dx and dQ / dx at one column x."""
        count, pick = len(self.rows) // 2, sparse.eye_array(len(x), format="csr")[self.rows]
        vr, vi, ir, ii = map(sparse.diags_array, np.split(np.r_[pick @ x, self.admittance @ x], 4))
        dvr, dvi, dir_, dii = (m[s] for m in (pick, self.admittance) for s in np.s_[:count, count:])
        return (
            ir @ dvr + vr @ dir_ + ii @ dvi + vi @ dii,
            ir @ dvi + vi @ dir_ - ii @ dvr - vr @ dii,
        )

    def quadratic_form(self, active: Array, reactive: Array) -> sparse.csr_array:
        """M, for which Σ (active × P + reactive × Q) = xᵀM x."""
        a, r = sparse.diags_array(active), sparse.diags_array(reactive)
        pick = sparse.eye_array(self.admittance.shape[1], format="csr")[self.rows]
        return sparse.csr_array(pick.T @ sparse.block_array([[a, -r], [r, a]]) @ self.admittance)
