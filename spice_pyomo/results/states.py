"""Sampled states, held in memory or evaluated from an expansion, and worked through in blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._memory import require_memory
from spice_pyomo._progress import report
from spice_pyomo._threads import as_they_come, single_threaded_blas
from spice_pyomo.chaos import Basis
from spice_pyomo.results.layout import LOSSES, Block, Layout

# Numbers per array in a block: large enough to hide the interpreter, small enough for the cache.
BLOCK_NUMBERS = 80_000


def chunk_size(rows: int, functions: int = 1) -> int:
    """How many samples of all the state rows to hold at a time: a multiple of 16."""
    wanted = 512 if functions > 500 else 256  # a long matrix product needs wide operands
    return 16 * int(np.clip(10_000_000 // (16 * rows), 1, wanted // 16))


@dataclass(frozen=True, eq=False)
class States:
    """`table` holds the states themselves, or their coefficients in `basis`."""

    layout: Layout
    inputs: Array
    table: Array
    basis: Basis | None = None

    def chunks(self) -> list[slice]:
        size = chunk_size(len(self.table), self.basis.size if self.basis else 1)
        return [slice(start, start + size) for start in range(0, len(self.inputs), size)]

    def chunk(self, samples: slice) -> Array:
        if self.basis is None:
            return np.ascontiguousarray(self.table[:, samples])
        return self.table @ self.basis.evaluate(self.inputs[samples])

    def losses(self) -> Array:
        with single_threaded_blas():
            parts = as_they_come(lambda span: self.layout.losses(self.chunk(span)), self.chunks())
            return np.concatenate(list(parts), axis=1)

    def element(self, name: str, position: int) -> Array:
        """One element's samples."""
        if name == LOSSES:
            return self.losses()[0]
        block = self.layout.block(name, position)
        own = States(self.layout, self.inputs, self.table[block.rows], self.basis)
        return np.concatenate([dict(block.compute(own.chunk(c)))[name][0] for c in own.chunks()])

    def by_element(
        self, names: list[str], reduce: Callable[[str, slice, Array], Array], task: str
    ) -> dict[str, Array]:
        """Apply `reduce(name, elements, values)` to all the samples of a few elements at a time.

        `values` is (elements, samples) and may be overwritten; the results are stacked by row.
        """
        count, size = len(self.inputs), max(1, BLOCK_NUMBERS // len(self.inputs))
        functions = None
        if self.basis is not None:
            require_memory(
                8.0 * count * (self.basis.size + 200),
                f"Evaluating {self.basis.size:,} basis functions at {count:,} samples at once",
                "Take fewer samples, or ask for no quantiles.",
            )
            functions = self.basis.evaluate(self.inputs)
            size = max(size, min(self.basis.size // 50, 64))

        def work(block: Block) -> list[tuple[str, Array]]:
            state = self.table[block.rows]
            values = block.compute(state if functions is None else state @ functions)
            return [(name, reduce(name, block.where, part)) for name, part in values]

        parts: dict[str, list[Array]] = {name: [] for name in names}
        blocks = list(self.layout.blocks(names, size))
        with single_threaded_blas():
            for done, results in enumerate(as_they_come(work, blocks)):
                report(task, done + 1, len(blocks))
                for name, result in results:
                    parts[name].append(result)
        if LOSSES in names:
            parts[LOSSES].append(reduce(LOSSES, slice(0, 1), self.losses()))
        return {name: np.concatenate(found) for name, found in parts.items() if found}
