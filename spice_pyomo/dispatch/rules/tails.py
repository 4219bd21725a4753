"""Sharing one risk out among many limits, from the samples that lie furthest out at each."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.records import Spread
from spice_pyomo.support import Array

_TIE = 1e-11  # per unit


@dataclass(frozen=True, eq=False)
class Tails:
    """A row per limit, with its furthest samples in order: their numbers, and their values,
    signed so that larger is worse."""

    samples: Array
    values: Array

    @staticmethod
    def among(values: Array, depth: int) -> "Tails":
        samples = np.argpartition(-values, depth)[:, :depth]
        order = np.argsort(-np.take_along_axis(values, samples, 1), kind="stable")
        samples = np.take_along_axis(samples, order, 1)
        return Tails(samples, np.take_along_axis(values, samples, 1))

    @staticmethod
    def of(spread: Spread, marked: Array, depth: int) -> "Tails":
        def furthest(values: Array, side: int, entries: Array) -> Array:
            tails = Tails.among(values, depth)
            return np.hstack([tails.samples, tails.values + spread.error[side, entries, None]])

        found = spread.limits.each(spread.samples.states, marked, furthest).reshape(-1, 2 * depth)
        return Tails(found[:, :depth].astype(int), found[:, depth:])

    def failing(self, counts: Array) -> int:
        """How many samples fail some limit, if each limit's first `counts` do."""
        return len(np.unique(self.samples[np.arange(self.samples.shape[1]) < counts[:, None]]))

    def scaled(self, weights: Array, most: Array, binding: Array, target: float) -> Array:
        """The counts in proportion to `weights` at which `target` samples fail or lie on an edge.

        A limit that does not bind cannot fail in more than its `most` samples.
        """
        depth = self.samples.shape[1] - 1
        # Samples that tie with the one at the limit, as at a plant's capacity, do not pass it.
        steps = np.diff(self.values, axis=1, prepend=np.inf) < -_TIE
        passing = np.maximum.accumulate(steps * np.arange(depth + 1), axis=1)
        low, high = 0.0, (depth + 1) / weights.min(initial=np.inf)
        for _ in range(30):
            counts = np.minimum((low + high) / 2 * weights, depth).astype(int)
            counts = passing[np.arange(len(counts)), counts]
            if (
                self.failing(np.where(binding, counts + tuning.EDGE, np.minimum(counts, most)))
                > target
            ):
                high = (low + high) / 2
            else:
                low = (low + high) / 2
        return np.minimum(low * weights, depth).astype(int)

    def weights(self, prices: Array, most: Array, binding: Array, target: float) -> Array:
        """Each binding limit's cheapest count of failures, as a multiple of an even share."""
        even = self.scaled(np.ones(len(most)), most, binding, target).max()
        return np.where(binding, (self.cheapest(prices, target) + 0.5) / (even + 0.5), 1)

    def cheapest(self, prices: Array, target: float) -> Array:
        """The counts that save most when about `target` samples may fail.

        Letting a limit's first k samples fail saves price × (first value − next value). With a
        charge for each failing sample, the best choice is a minimum cut. So limits that fail
        together pool their prices. Counts come in growing blocks, which keeps luck out of it.
        """
        rows, depth = np.flatnonzero(prices > 0), self.samples.shape[1] - 1
        ends = np.unique(np.r_[0, np.geomspace(2, depth, 24).astype(int), depth])
        savings = prices[rows, None] * -np.diff(self.values[rows][:, ends], axis=1)
        counts = np.zeros(len(prices), dtype=int)
        if not savings.sum() > 0:
            return counts
        savings *= 1e9 / savings.sum()  # the flow is in whole numbers
        blocks = 2 + np.arange(savings.size).reshape(savings.shape)
        distinct, own = np.unique(self.samples[rows, :depth], return_inverse=True)
        samples = 2 + blocks.size + np.arange(len(distinct))
        # Source to blocks, blocks to the one before and to their samples, samples to sink.
        starts = np.r_[
            0 * blocks.ravel(),
            blocks[:, 1:].ravel(),
            np.repeat(blocks, np.diff(ends), 1).ravel(),
            samples,
        ]
        stops = np.r_[blocks.ravel(), blocks[:, :-1].ravel(), samples[own.ravel()], 0 * samples + 1]
        capacity = np.full(len(starts), 1_000_000_001, dtype=np.int32)
        capacity[: blocks.size] = savings.ravel()
        low, high, best = 1e6 / target, 2e9 / target, np.inf
        for _ in range(9):
            capacity[-len(samples) :] = charge = min((low * high) ** 0.5, 1e9)
            graph = sparse.csr_array((capacity, (starts, stops)), (samples[-1] + 1,) * 2)
            left = (graph - maximum_flow(graph, 0, 1).flow) > 0
            taken = np.isin(blocks, breadth_first_order(left, 0, return_predecessors=False))
            trial = np.zeros_like(counts)
            trial[rows] = ends[taken.sum(axis=1)]
            failing = self.failing(trial)
            low, high = (charge, high) if failing > target else (low, charge)
            if (miss := abs(np.log((failing + 1) / target))) < best:
                counts, best = trial, miss
        return counts
