"""The chance-constrained OPF in which the probability that any limit fails is δ.

Each limit may fail in a count of the round's samples, in proportion to its weight. The counts are
scaled until δ of the samples fail some limit. The weights are equal at first, and then follow from
the limits' prices.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spice_pyomo.network import SIDES
from spice_pyomo.results import BINDING_COLUMNS, frame, with_bus_names
from spice_pyomo.studies.chance.assessment import Assessment, Assessor
from spice_pyomo.studies.chance.sharing import Tails
from spice_pyomo.studies.chance.tightening import Hastener, Narrower, Step, assess
from spice_pyomo.studies.opf.limits import INWARD
from spice_pyomo.studies.opf.prices import limit_prices
from spice_pyomo.studies.opf.problem import DispatchProblem
from spice_pyomo.support import Array, DataFrame, tolerances

PRICED_ROUNDS = (1, 2)  # whose prices set the weights. After them, only the scale moves
_ENOUGH = 0.93  # of δ
_PATIENT_ROUNDS = 10


def tighten_jointly(problem: DispatchProblem, assessor: Assessor, delta: float) -> Iterator[Step]:
    """Rounds, until the joint rate is just under δ, or no limit binds."""
    limits, narrower = problem.limits, Narrower(problem)
    margins, weights = np.zeros_like(limits.true), np.ones_like(limits.true)
    hastener, correction, rounds = Hastener(margins), 0.0, 0
    while True:
        found, rounds = assess(problem, assessor, narrower.values), rounds + 1
        tails, count = found.tails, found.count
        assert tails is not None
        at, outward = (tails.side, tails.entry), -INWARD[tails.side, 0]
        binds = np.abs(found.nominal - narrower.bounds) < tolerances.BINDING
        binding, prices = binds[at], limit_prices(problem)[tails.entry]
        beyond = tails.values > (outward * limits.true[at])[:, None] + tolerances.LIMIT
        passed = beyond.sum(axis=1)
        failing = tails.failing(passed) + found.unsolved
        rate = (failing + tails.edge(passed, binding) * (rounds > 1)) / count
        aim = delta - math.sqrt(delta * (1 - delta) / count)
        if rounds > max(PRICED_ROUNDS, default=0) + 1:  # where margins miss their counts, aim off
            correction = float(np.clip(correction + (aim - rate) / 2, -delta / 2, delta / 4))
        target = max((aim + correction) * count - found.unsolved, 1)

        if rounds in PRICED_ROUNDS and not narrower.shortfalls and binding.any():
            weights[:] = 1  # a limit with no price yet keeps an even share
            weights[at] = _priced_weights(tails, prices, passed, binding, target)
        counts = tails.scaled(weights[at], passed, binding, target) if len(passed) else passed
        quantiles = found.quantiles.copy()
        quantiles[at] = outward * tails.values[np.arange(len(counts)), counts]
        found = replace(found, quantiles=quantiles, safe=quantiles)
        shares = _shares(problem, found, passed, prices * binding)
        yield Step(found, any_rate=failing / count, shares=shares)
        priced = rounds > min(PRICED_ROUNDS, default=0) and (margins[at] * binding).any()
        cautious = priced and rate < _ENOUGH * delta and rounds < _PATIENT_ROUNDS
        if rate <= delta and not (cautious or narrower.shortfalls):
            return

        # Only a limit that fails far more often than its count is stuck.
        stuck = np.zeros_like(binds)
        stuck[at] = binding & (passed > 2 * counts + 10)
        hastener.update(margins, np.where(stuck, np.maximum(found.excess(limits), 0), 0))
        margins = np.maximum(INWARD * (found.nominal - quantiles), hastener.floor)
        margins = np.where(limits.need_margins, margins, 0)
        narrower.solve(margins, found.holds(limits))


def _priced_weights(
    tails: Tails, prices: Array, passed: Array, binding: Array, target: float
) -> Array:
    """Each binding limit's cheapest count of failures, as a multiple of an even share."""
    even = tails.scaled(np.ones(len(passed)), passed, binding, target).max()
    return np.where(binding, (tails.cheapest(prices * binding, target) + 0.5) / (even + 0.5), 1)


def _shares(problem: DispatchProblem, found: Assessment, passed: Array, prices: Array) -> DataFrame:
    """A row per limit that binds or fails, the one with most risk first."""
    limits, tails, rows = problem.limits, found.tails, []
    assert tails is not None
    for row in np.lexsort((-prices, -passed))[: np.count_nonzero((passed > 0) | (prices > 0))]:
        side, i = tails.side[row], tails.entry[row]
        name, position, scale = limits.quantity[i], limits.position[i], limits.scale[i]
        where = limits.layout.elements(name)[position], limits.layout.describe(name, position)
        numbers = limits.true[side, i] * scale, prices[row] / scale, passed[row] / found.count
        rows.append((name, *where, SIDES[side], *numbers))
    return with_bus_names(frame(rows, columns=[*BINDING_COLUMNS, "probability"]), limits.layout)
