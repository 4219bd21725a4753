"""Statistics that add up over chunks of samples, so that no sample needs to be kept."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spice_pyomo.parallel.threads import single_threaded_blas, threaded_map
from spice_pyomo.quantities import LOSSES, Layout
from spice_pyomo.results.states import BLOCK_NUMBERS, Reader, States
from spice_pyomo.results.statistics import violations
from spice_pyomo.support import Array, report, tolerances

MEAN, SQUARES, LEAST, MOST = range(4)
PASSED, EXCESS, SITTING, COLUMNS = 4, 6, 8, 10  # each of the first three: lower side, upper side


@dataclass(frozen=True)
class Tally:
    """Per quantity, an (elements, COLUMNS) table with the columns named above, over `count`
    samples.

    SQUARES sums the squared distances from the mean; PASSED counts violations, and EXCESS sums
    their sizes; SITTING counts units at a limit that stops them. `failing` counts the samples that
    pass any limit.
    """

    count: int
    failing: int
    tables: dict[str, Array]

    def __add__(self, other: Tally) -> Tally:
        if not (self.count and other.count):
            return self if self.count else other
        count, tables = self.count + other.count, {}
        for name, a in self.tables.items():
            b = other.tables[name]
            gap, merged = b[:, MEAN] - a[:, MEAN], a + b
            merged[:, MEAN] = a[:, MEAN] + gap * (other.count / count)
            merged[:, SQUARES] += gap * gap * (self.count * other.count / count)
            merged[:, LEAST] = np.minimum(a[:, LEAST], b[:, LEAST])
            merged[:, MOST] = np.maximum(a[:, MOST], b[:, MOST])
            tables[name] = merged
        return Tally(count, self.failing + other.failing, tables)


EMPTY = Tally(0, 0, {})


class Tallier:
    """Tallies the quantities `names` in chunks of about `samples` samples; with `only`, just the
    elements that its masks mark."""

    def __init__(
        self, layout: Layout, names: list[str], samples: int, only: dict[str, Array] | None = None
    ) -> None:
        self._blocks = list(layout.blocks(names, max(1, BLOCK_NUMBERS // samples), only))
        self._blocks += [layout.loss_block()] * (LOSSES in names)
        self._limits = {name: passing_limits(layout, name) for name in names}

    def __call__(self, read: Reader, count: int) -> Tally:
        if not count:
            return EMPTY
        failing = np.zeros(count, dtype=bool)
        tables = {name: np.zeros((len(limits), COLUMNS)) for name, limits in self._limits.items()}
        for block in self._blocks:
            for name, values in block.compute(read(block.rows)):
                limits = self._limits[name][block.where]
                tables[name][block.where] = tally_rows(values, limits, failing)
        return Tally(count, int(failing.sum()), tables)


def tally_states(states: States, names: list[str], only: dict[str, Array] | None = None) -> Tally:
    total, chunks = EMPTY, states.chunks()
    tallier = Tallier(states.layout, names, chunks[0].stop, only)

    def work(chunk: slice) -> Tally:
        return tallier(states.reader(chunk), chunk.stop - chunk.start)

    with single_threaded_blas():
        for part in threaded_map(work, chunks):
            total += part
            report("Sampling", total.count, len(states.inputs))
    return total


def passing_limits(layout: Layout, name: str) -> Array:
    """(elements, 2, 3): per side the limit, and the excesses from which it is passed and sat at."""
    tolerance, stopping = tolerances.LIMIT * layout.sizes(name), layout.stops_at(name)
    passed = np.tile(tolerance, (2, 1))
    if name == "pg_mw" and (stops := layout.grid.stops):  # that is a shortage of reserve
        passed[:, stops.slack_units] = np.where(stopping, np.inf, passed)[:, stops.slack_units]
    return np.array([layout.limits(name), passed, np.where(stopping, -tolerance, np.inf)]).T


def tally_rows(values: Array, limits: Array, failing: Array) -> Array:
    """A Tally's table. Centres the (elements, samples) values, and marks the `failing`."""
    table = np.zeros((len(values), COLUMNS))
    table[:, LEAST], table[:, MOST] = values.min(axis=1), values.max(axis=1)
    for side, (sign, furthest) in enumerate(((-1, LEAST), (1, MOST))):
        limit, passed_at, sits_at = limits[:, side].T
        reached = sign * (table[:, furthest] - limit) > np.minimum(passed_at, sits_at)
        if reached.any():
            excess = values[reached] - limit[reached, None]
            excess *= sign
            passed = violations(excess, passed_at[reached], 0)
            table[reached, PASSED + side] = passed.sum(axis=1)
            table[reached, EXCESS + side] = np.vecdot(excess, passed)
            table[reached, SITTING + side] = violations(excess, sits_at[reached], 0).sum(axis=1)
            failing |= passed.any(axis=0)
    mean = table[:, MEAN] = values.mean(axis=1)
    values -= mean[:, None]
    table[:, SQUARES] = np.vecdot(values, values)
    return table
