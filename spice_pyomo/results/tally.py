"""Statistics that add up over chunks of samples, so that no sample needs to be kept."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spice_pyomo.network import LOSSES, Layout
from spice_pyomo.results.states import BLOCK_NUMBERS, Reader
from spice_pyomo.support import Array, tolerances

MEAN, SQUARES, LEAST, MOST, BELOW, ABOVE = range(6)


@dataclass(frozen=True)
class Tally:
    """Per quantity, an (elements, 6) table with the columns named above, over `count` samples.

    SQUARES sums the squared distances from the mean; BELOW and ABOVE count passed limits.
    `failing` counts the samples that pass any limit.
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
    """Tallies the quantities `names` in chunks of about `samples` samples."""

    def __init__(self, layout: Layout, names: list[str], samples: int) -> None:
        self._blocks = list(layout.blocks(names, max(1, BLOCK_NUMBERS // samples)))
        self._blocks += [layout.loss_block()] * (LOSSES in names)
        self._limits = {name: passing_limits(layout, name) for name in names}

    def __call__(self, read: Reader, count: int) -> Tally:
        if not count:
            return EMPTY
        failing = np.zeros(count, dtype=bool)
        tables = {name: np.empty((len(limits), 6)) for name, limits in self._limits.items()}
        for block in self._blocks:
            for name, values in block.compute(read(block.rows)):
                limits = self._limits[name][block.where]
                tables[name][block.where] = tally_rows(values, limits, failing)
        return Tally(count, int(failing.sum()), tables)


def passing_limits(layout: Layout, name: str) -> Array:
    """Per element, the values below and above which a limit counts as passed."""
    lower, upper = layout.limits(name)
    tolerance = tolerances.LIMIT * layout.sizes(name)
    return np.column_stack([lower - tolerance, upper + tolerance])


def tally_rows(values: Array, limits: Array, failing: Array) -> Array:
    """A Tally's table. Centres the (elements, samples) values, and marks the `failing`."""
    table = np.zeros((len(values), 6))
    least = table[:, LEAST] = values.min(axis=1)
    most = table[:, MOST] = values.max(axis=1)
    for column, reached, compare, limit in (
        (BELOW, least < limits[:, 0], np.less, limits[:, :1]),
        (ABOVE, most > limits[:, 1], np.greater, limits[:, 1:]),
    ):
        if reached.any():
            passed = compare(values[reached], limit[reached])
            table[reached, column] = passed.sum(axis=1)
            failing |= passed.any(axis=0)
    mean = table[:, MEAN] = values.mean(axis=1)
    values -= mean[:, None]
    table[:, SQUARES] = np.vecdot(values, values)
    return table
