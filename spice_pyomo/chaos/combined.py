"""Second-degree functions that each combine all the products that a sparse basis leaves out.

With many inputs, those products are tiny one by one, but they add up: the losses, say, follow the
square of a sum of all the loads. So function m is

    φₘ = Σ Qₘ[i, j] ξᵢ ξⱼ,    Qₘ = W Cₘ Wᵀ,

over the i ≠ j whose product is not in the basis. W has a few orthonormal directions in the inputs.
Whatever the distributions are, φₘ is orthogonal to the basis, and E[φₘ φₗ] = 2 Σ Qₘ[i, j] Qₗ[i, j].
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spice_pyomo.support import Array

_ROUNDING = 1e-6  # of a form's squared norm: what is left of one that the basis holds already
_BLOCK = 2**16  # Numbers handled at a time, to stay in cache.


@dataclass(frozen=True, eq=False)
class Combined:
    directions: Array  # W, (n, r)
    forms: Array  # C, (functions, r, r) and symmetric
    pairs: Array  # the (count, 2) inputs i < j of the products that the basis has

    def __len__(self) -> int:
        return len(self.forms)

    @cached_property
    def _excluded(self) -> tuple[Array, Array]:
        """The entries of each Q that its function lacks: the diagonal, and those of `pairs`."""
        w, (i, j) = self.directions, self.pairs.T
        left = w @ self.forms
        return np.vecdot(left, w), np.array([np.vecdot(one[i], w[j]) for one in left])

    def orthonormal(self) -> Combined | None:
        """Functions that span the same, or None if the basis leaves nothing of them."""
        whole, (diagonal, paired) = self.forms.reshape(len(self), -1), self._excluded
        gram = 2 * (whole @ whole.T - diagonal @ diagonal.T - 2 * paired @ paired.T)
        variances, mixes = np.linalg.eigh(gram)
        used = np.flatnonzero(variances > _ROUNDING * np.vecdot(whole, whole).max())[::-1]
        forms = np.tensordot((mixes[:, used] / np.sqrt(variances[used])).T, self.forms, 1)
        return replace(self, forms=forms) if len(used) else None

    def evaluate(self, xi: Array) -> Array:
        """As (functions, M), at (M, n) inputs."""
        return self._bilinear(xi, xi)

    def project(self, x: Array, y: Array) -> Array:
        """E[(x · ξ)(y · ξ) φ], as (rows, functions), from (rows, n) first-degree coefficients."""
        return 2 * self._bilinear(x, y).T

    def _bilinear(self, x: Array, y: Array) -> Array:
        """Σ Q[i, j] xᵢ yⱼ over the functions' i and j, for each row."""
        same, (diagonal, paired) = x is y, self._excluded
        x = np.ascontiguousarray(x.T)
        y = x if same else np.ascontiguousarray(y.T)
        total = ((self.forms @ (self.directions.T @ x)) * (self.directions.T @ y)).sum(axis=1)
        total -= diagonal @ (x * y)
        step = max(1, _BLOCK // max(1, x.shape[1]))
        for first in range(0, len(self.pairs), step):
            i, j = self.pairs[first : first + step].T
            products = x[i] * y[j]
            products += products if same else x[j] * y[i]
            total -= paired[:, first : first + step] @ products
        return total
