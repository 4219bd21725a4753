"""Sampled states, held in memory or evaluated from an expansion, and worked through in blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.chaos import Basis
from spice_pyomo.engines.saturation.limit_response import LimitResponse
from spice_pyomo.parallel.threads import single_threaded_blas, threaded_map
from spice_pyomo.quantities import LOSSES, Block, Layout, Where, slices
from spice_pyomo.support import Array, report, require_memory

# Numbers per array in a block: large enough to hide the interpreter, small enough for the cache.
BLOCK_NUMBERS = 100_000
Reader = Callable[[Array], Array]  # table rows -> their (rows, samples) values, as a new array


def chunk_size(rows: int) -> int:
    """How many samples of all the state rows to hold at a time: a multiple of 16."""
    return 16 * int(np.clip(10_000_000 // (16 * rows), 1, 16))


@dataclass(frozen=True, eq=False)
class States:
    """`table` holds the states themselves, or their coefficients in `basis`. To those,
    `limit_response` adds the response to the (shifts, samples) `shifts`."""

    layout: Layout
    inputs: Array
    table: Array
    basis: Basis | None = None
    limit_response: LimitResponse | None = None
    shifts: Array | None = None

    def of(self, samples: Array | slice) -> "States":
        """The states at some of the inputs."""
        shifts = None if self.shifts is None else self.shifts[:, samples]
        table = self.table if self.basis else self.table[:, samples]
        return replace(self, inputs=self.inputs[samples], table=table, shifts=shifts)

    def chunks(self) -> list[slice]:
        return slices(len(self.inputs), 1024 if self.basis else chunk_size(len(self.table)))

    def reader(self, samples: slice, *, few: bool = False) -> Reader:
        """`few` says that few of the rows will be read."""
        if self.basis is None:
            return self.table[:, samples].__getitem__
        functions = self.basis.evaluate(self.inputs[samples])
        if self.limit_response is None or self.shifts is None:
            return lambda rows: self.table[rows] @ functions
        readout, shifts = self.limit_response.readout, self.shifts[:, samples]
        if few := few and len(shifts) < shifts.shape[1]:  # the response to each shift, not sample
            used = np.flatnonzero(shifts.any(axis=1))
            amounts, shifts = shifts.T.take(used, axis=1).T, np.eye(len(shifts))[:, used]
        work = f"Following the generators' limits in {functions.shape[1]:,} samples at once"
        require_memory(8.0 * readout.shape[1] * shifts.shape[1], work, "Take fewer samples.")
        moved = self.limit_response.response(shifts)

        def read(rows: Array) -> Array:
            values = readout[rows] @ moved @ amounts if few else readout[rows] @ moved
            values += self.table[rows] @ functions
            return values

        return read

    def _in_chunks(self, name: str, block: Block) -> Array:
        def work(samples: slice) -> Array:
            return dict(block.compute(self.reader(samples)(block.rows)))[name]

        with single_threaded_blas():
            return np.concatenate(list(threaded_map(work, self.chunks())), axis=1)

    def element(self, name: str, position: int) -> Array:
        """One element's samples."""
        return self._in_chunks(name, self.layout.block(name, position))[0]

    def by_element(
        self,
        names: list[str],
        reduce: Callable[[str, Where, Array], Array],
        task: str,
        revised: tuple[dict[str, Array], dict[str, Array]] | None = None,
    ) -> dict[str, Array]:
        """Apply `reduce(name, elements, values)` to all the samples of a few elements at a time.

        `values` is (elements, samples) and may be overwritten; the results are stacked by row.
        `revised` has earlier results, and masks for the elements in them to work out again.
        """
        count, size = len(self.inputs), max(1, 2 * BLOCK_NUMBERS // len(self.inputs))
        if self.basis is not None:
            # A long product needs many rows to be efficient.
            size = max(size, min(self.basis.size // 100, 32), 24 * (self.shifts is not None))
            require_memory(
                8.0 * count * (self.basis.size + 50 * size),
                f"Evaluating {self.basis.size:,} basis functions at {count:,} samples at once",
                "Take fewer samples, or ask for no quantiles.",
            )
        found, only = revised or ({}, None)
        blocks = list(self.layout.blocks(names, size, only))
        few = only is not None or 10 * sum(block.rows.size for block in blocks) < len(self.table)
        read = self.reader(slice(None), few=few)

        def work(block: Block) -> list[tuple[str, Array]]:
            values = block.compute(read(block.rows))
            return [(name, reduce(name, block.where, part)) for name, part in values]

        with single_threaded_blas():
            for done, results in enumerate(threaded_map(work, blocks)):
                report(task, done + 1, len(blocks))
                for name, result in results:
                    if name not in found:
                        found[name] = np.empty((len(self.layout.elements(name)), *result.shape[1:]))
                    found[name][blocks[done].where] = result
        if LOSSES in names:
            found[LOSSES] = reduce(LOSSES, slice(0, 1), self.element(LOSSES, 0)[None])
        return found
