"""Where a solved file's transformers have their magnetising admittance.

PSS/E has it all at the first winding. Other tools write a transformer's charging in its place, and
store the voltages that they found with half at each end.
"""

from dataclasses import replace

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.psse.case import Case
from spice_pyomo.support import Array

_CLEARLY = 10  # times less mismatch


def as_solved(case: Case, network: Network) -> Network:
    """With half at each end, if the stored voltages clearly say so."""
    kinds = [table for kind, _, table, *_ in case.elements if kind == "branch"]
    branch = network.branch.copy()
    rows = np.flatnonzero(np.isin(kinds, "transformer"))
    rows = rows[branch[rows][:, [c.BR_G, c.BR_B]].any(axis=1)] if len(rows) else rows
    if not (case.solved and len(rows)):
        return network
    for own, more in ((c.BR_G, c.BR_G_ASYM), (c.BR_B, c.BR_B_ASYM)):
        branch[rows, own] /= 2
        branch[rows, more] = branch[rows, own] * (branch[rows, c.TAP] ** -2.0 - 1)
    halved, ends = replace(network, branch=branch), branch[rows][:, [c.F_BUS, c.T_BUS]]
    if not _CLEARLY * _mismatch(halved, ends) < _mismatch(network, ends):
        return network
    for row in rows:
        case.note(
            "puts half the magnetising admittance of the transformers from {} at each end, as its "
            "stored voltages do, and not all at the first winding, as PSS/E would: {} MVAr",
            branch[row, c.F_BUS],
            abs(branch[row, c.BR_B]) * case.base_mva,
        )
    return halved


def _mismatch(network: Network, buses: Array) -> float:
    """Of reactive power at these buses, with the stored voltages and outputs."""
    g = network.grid
    voltages = g.vm * np.exp(1j * g.va)
    load = g.qd * (1 + (g.zip_shares[1] * [g.vm - 1, g.vm**2 - 1]).sum(axis=0))
    supplied = np.bincount(g.gen_bus, g.qg, len(g.bus)) + g.q_fixed - load
    error = (voltages * (g.ybus @ voltages).conj()).imag - supplied
    return float(np.abs(error[np.isin(g.bus, buses)]).sum())
