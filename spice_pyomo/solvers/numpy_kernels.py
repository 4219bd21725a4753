"""What the two kernels compute, in NumPy: their specification, and their stand-in where nothing
can be compiled. Each function prepares one that changes a table in place."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import Terms
from spice_pyomo.chaos import ProductTensor
from spice_pyomo.support import Array

Kernel = Callable[[Array], None]
_BLOCK = 2**16  # products held at a time


def steps(targets: Array, terms: Terms) -> Kernel:
    """For i = 0, 1, ... in turn, over the terms of row i, which are sorted by row:

    table[targets[i]] = Σ coefficient * table[first] * (table[second] if second else 1)
    """
    stage = _stages(targets, terms)
    stage_of_term, stages = stage[terms.row], []
    for number in np.unique(stage):
        rows, t = np.flatnonzero(stage == number), terms.select(stage_of_term == number)
        entries = np.searchsorted(rows, t.row), np.arange(len(t.row))
        sums = sparse.csr_array((t.coefficient, entries), shape=(len(rows), len(t.row)))
        product = np.flatnonzero(t.second)
        stages.append((targets[rows], sums, t.first, product, t.second[product]))

    @np.errstate(all="ignore")
    def run(table: Array) -> None:
        for written, sums, first, product, second in stages:
            values = table.take(first, axis=0)
            if len(product):
                values[product] *= table[second]
            table[written] = sums @ values

    return run


def _stages(targets: Array, terms: Terms) -> Array:
    """Number the steps so that those of one number can be taken at once, reading before writing."""
    bounds = np.searchsorted(terms.row, np.arange(len(targets) + 1))
    first, second = terms.first.tolist(), terms.second.tolist()
    written: dict[int, int] = {}  # the last stage to write each row of the table
    read: dict[int, int] = {}
    stages = []
    for target, start, stop in zip(targets.tolist(), bounds, bounds[1:], strict=False):
        sources = {*first[start:stop], *filter(None, second[start:stop])}
        stage = max(read.get(target, 0), *(written.get(row, 0) + 1 for row in (target, *sources)))
        read.update((row, max(stage, read.get(row, 0))) for row in sources)
        written[target] = stage
        stages.append(stage)
    return np.array(stages, dtype=int)


def products(targets: Array, terms: Terms, tensor: ProductTensor) -> Kernel:
    """For every term, and every entry of the tensor. No target may be a `first` or a `second`.

    table[targets[row], k] += coefficient * value * table[first, a] * table[second, b]
    """
    size, count = int(tensor.k.max(initial=0)) + 1, len(tensor.k)
    project = sparse.csr_array((tensor.value, (tensor.k, np.arange(count))), shape=(size, count))
    step = 1 + _BLOCK // (1 + count)
    blocks = np.split(np.arange(len(terms.row)), range(step, len(terms.row), step))

    @np.errstate(all="ignore")
    def run(table: Array) -> None:
        for t in map(terms.select, blocks):
            pairs = table[t.first].T[tensor.a] * table[t.second].T[tensor.b]
            np.add.at(table[:, :size], targets[t.row], (t.coefficient * (project @ pairs)).T)

    return run
