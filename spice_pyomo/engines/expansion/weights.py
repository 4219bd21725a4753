"""How much each second-degree function matters, estimated before any is solved for.

With S the degree-1 coefficients, the second-degree part of an output o(z) is the quadratic form

    ξᵀ Sᵀ (W + Σ λᵣ Fᵣ) S ξ,    Jᵀ λ = −∇o,

where W and Fᵣ are the quadratic parts of o and of equation r. For a random mix of outputs, the
square of an entry of that matrix estimates the sum of that function's squared coefficients. So a
few mixes rank all the functions, in memory that is the grid times the inputs, or the inputs
squared.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import join
from spice_pyomo.chaos import Marginal
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.parallel.threads import threaded_map
from spice_pyomo.quantities import BranchEnds, EndFlows
from spice_pyomo.support import Array, report

# By kind of output, the number of mixes, to which its say is in proportion.
_MIXES = {"voltages": 8, "flows": 4, "generators": 4}


def second_degree_weights(nominal: Nominal, slopes: Array, marginals: Sequence[Marginal]) -> Array:
    """(n, n), from the (symbols, n) degree-1 coefficients. The upper triangle counts."""
    e, lu = nominal.system.equations, nominal.linearised.lu
    calls = e.functions.curvature_terms
    calls = replace(
        calls, coefficient=calls.coefficient * e.functions.derivatives(2, nominal.point)
    )
    calls = replace(calls, row=e.positions(e.rows)[calls.row])
    products, single = join([e.terms.select(e.terms.second > 0), calls]), slopes.astype(np.float32)

    def form(job: tuple[str, int]) -> Array:
        quadratic, linear = _mix(nominal, job[0], np.random.default_rng(job[1]))
        gradient = linear + (quadratic + quadratic.T) @ nominal.point
        adjoint = -lu.solve(e.slope.T @ gradient, "T")
        entries = adjoint[products.row] * products.coefficient, (products.first, products.second)
        whole = sparse.csr_array(entries, quadratic.shape) + quadratic
        rows = np.flatnonzero(np.diff(whole.indptr))
        half = single[rows].T @ (whole[rows] @ slopes).astype(np.float32)
        return np.square(half + half.T, dtype=float)

    weights = np.zeros((slopes.shape[1],) * 2)
    for kind, count in _MIXES.items():
        report("Choosing the basis")
        total = sum(threaded_map(form, [(kind, seed) for seed in range(count)]), 0 * weights)
        weights += count * total / max(total.sum(), 1e-30)
    # ξ² is b₂ p₂(ξ) and lower terms, and the symmetric form counts it twice.
    b2 = np.array([distribution.recurrence(2)[1][2] for distribution in marginals])
    np.fill_diagonal(weights, weights.diagonal() * b2**2 / 4)
    return weights


def _mix(
    nominal: Nominal, kind: str, random: np.random.Generator
) -> tuple[sparse.csr_array, Array]:
    """A sum of outputs with random signs, as zᵀW z + gᵀz in the symbols z."""
    grid, rows, size = nominal.grid, nominal.map, len(nominal.point)
    buses = len(grid.bus)
    entries = rows.scale, (np.arange(len(rows.symbols)), rows.symbols)
    state = sparse.csr_array(entries, (len(rows.symbols), size))

    def signs(count: int) -> Array:
        return random.choice([-1.0, 1.0], count)

    if kind == "generators":  # and any added variables
        others = rows.symbols[2 * buses :]
        return sparse.csr_array((size, size)), np.bincount(others, signs(len(others)), size)
    if kind == "voltages":
        form = sparse.diags_array(np.tile(signs(buses), 2))
    else:
        flows = EndFlows(BranchEnds.of(grid, "from"), np.arange(buses))
        form = flows.quadratic_form(signs(len(grid.branch)), signs(len(grid.branch)))
    return sparse.csr_array(state[: 2 * buses].T @ form @ state[: 2 * buses]), np.zeros(size)
