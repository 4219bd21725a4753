"""The joint distribution of sources that depend on each other, to draw samples from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spice_pyomo.chaos import Marginal
from spice_pyomo.support import Array


@dataclass(frozen=True, eq=False)
class Records:
    """The standardised (records, members) errors, in order of time. Whole rows are drawn."""

    members: Array  # positions among all sources
    rows: Array
    dimensions = 1

    @cached_property
    def _order(self) -> Array:
        """By their sum, so that evenly spread levels give evenly spread rows."""
        return np.argsort(self.rows.sum(axis=1), kind="stable")

    def at(self, levels: Array) -> Array:
        """The standardised sources, from (samples, dimensions) independent uniform levels."""
        return self.rows[self._order[(levels[:, 0] * len(self.rows)).astype(int)]]


@dataclass(frozen=True, eq=False)
class Copula:
    """Each member has its own distribution, at the level of a normal variable. Those have the
    correlation factor × factorᵀ."""

    members: Array
    factor: Array
    marginals: tuple[Marginal, ...]

    @property
    def dimensions(self) -> int:
        return int(self.factor.shape[1])

    def at(self, levels: Array) -> Array:
        from scipy.special import ndtr, ndtri

        joined = np.clip(ndtr(self.factor @ ndtri(np.maximum(levels, 1e-300)).T), 1e-16, 1 - 1e-16)
        return np.column_stack([m.quantile(u) for m, u in zip(self.marginals, joined, strict=True)])


Joint = Records | Copula
