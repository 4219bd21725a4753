"""What a sparse basis needs to know of the second degree, estimated before it is solved for.

With S the degree-1 coefficients, the second-degree part of an output o(z) is the quadratic form

    ξᵀ Sᵀ (W + Σ λᵣ Fᵣ) S ξ,    Jᵀ λ = −∇o,

where W and Fᵣ are the quadratic parts of o and of equation r. For a random mix of outputs, the
square of an entry of that matrix estimates the sum of that function's squared coefficients. So a
few mixes rank all the functions, in memory that is the grid times the inputs, or the inputs
squared. What the chosen functions leave of those mixes makes the combined functions.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import Terms, join
from spice_pyomo.chaos import Basis, Combined, Marginal
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.parallel.threads import single_threaded_blas, threaded_map
from spice_pyomo.quantities import BranchEnds, EndFlows, slices
from spice_pyomo.solvers import Equations
from spice_pyomo.support import Array, report

# By kind of output, the number of mixes, to which its say is in proportion.
_MIXES = {"voltages": 8, "flows": 4, "generators": 4}
_DIRECTIONS = 32  # of the combined functions. On case2869_pegase, 16 do a tenth worse; 64 no better


class Curvature:
    """The mixes' quadratic forms in the inputs, from the (symbols, n) degree-1 coefficients."""

    def __init__(self, nominal: Nominal, slopes: Array) -> None:
        e, lu = nominal.system.equations, nominal.linearised.lu
        products, self._slopes = _products(e, nominal.point), slopes

        def form(kind: str, seed: int) -> sparse.csr_array:
            quadratic, linear = _mix(nominal, kind, np.random.default_rng(seed))
            gradient = linear + (quadratic + quadratic.T) @ nominal.point
            adjoint = -lu.solve(e.slope.T @ gradient, "T")
            weights = adjoint[products.row] * products.coefficient
            entries = weights, (products.first, products.second)
            return sparse.csr_array(entries, quadratic.shape) + quadratic

        # By kind, each W + Σ λᵣ Fᵣ.
        self._forms = [[form(kind, seed) for seed in range(n)] for kind, n in _MIXES.items()]

    def weights(self, marginals: Sequence[Marginal]) -> Array:
        """(n, n): how much each second-degree function matters. The upper triangle counts."""
        single = self._slopes.astype(np.float32)

        def squares(form: sparse.csr_array) -> Array:
            rows = np.flatnonzero(np.diff(form.indptr))
            half = single[rows].T @ (form[rows] @ self._slopes).astype(np.float32)
            return np.square(half + half.T, dtype=float)

        weights = np.zeros((len(marginals),) * 2)
        for forms in self._forms:
            report("Choosing the basis")
            total = sum(threaded_map(squares, forms), 0 * weights)
            weights += len(forms) * total / max(total.sum(), 1e-30)
        # ξ² is b₂ p₂(ξ) and lower terms, and the symmetric form counts it twice.
        b2 = np.array([distribution.recurrence(2)[1][2] for distribution in marginals])
        np.fill_diagonal(weights, weights.diagonal() * b2**2 / 4)
        return weights

    def combined(self, basis: Basis) -> Combined | None:
        """The mixes in their common leading directions, which a random sketch finds."""
        slopes, forms, sketches = self._slopes, [], []
        probes = slopes @ np.random.default_rng(0).standard_normal((slopes.shape[1], _DIRECTIONS))
        for own in self._forms:
            own = [form + form.T for form in own]
            sketch = slopes.T @ np.hstack([form @ probes for form in own])
            scale = np.sqrt(len(own)) / max(float(np.linalg.norm(sketch)), 1e-30)
            forms += [scale * form for form in own]
            sketches.append(scale * sketch)
        directions = np.linalg.svd(np.hstack(sketches), full_matrices=False)[0][:, :_DIRECTIONS]
        along = slopes @ directions
        within = np.array([along.T @ (form @ along) for form in forms])
        return Combined(directions.copy(), within, basis.pairs).orthonormal()


def combined_coefficients(e: Equations, values: Array, combined: Combined) -> Array:
    """Their (symbols, functions) coefficients, from the others' `values`.

    The equations' projection on such a function is linear in its coefficients. Their effect on the
    others is of the third order, and is left out.
    """
    mean, slopes = values[:, 0].copy(), values[:, 1 : 1 + len(combined.directions)]
    t = _products(e, mean)

    def projected(part: slice) -> Array:
        return combined.project(slopes[t.first[part]], slopes[t.second[part]])

    with single_threaded_blas():
        each = np.vstack(list(threaded_map(projected, slices(len(t.row), 128))))
    into_rows = sparse.csr_array(
        (t.coefficient, (t.row, np.arange(len(each)))), (e.count, len(each))
    )
    return -(e.slope @ e.factorise(mean).solve(into_rows @ each))


def _products(e: Equations, point: Array) -> Terms:
    """The equations' quadratic parts, with those of their functions at that point."""
    calls = e.functions.curvature_terms
    calls = replace(
        calls,
        row=e.positions(e.rows)[calls.row],
        coefficient=calls.coefficient * e.functions.derivatives(2, point),
    )
    return join([e.terms.select(e.terms.second > 0), calls])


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
