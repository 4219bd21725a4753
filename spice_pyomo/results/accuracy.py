"""An expansion's error against true power flows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spice_pyomo.results.display import notebook_html
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.layout import slices
from spice_pyomo.results.states import States
from spice_pyomo.results.tables import frame

if TYPE_CHECKING:
    from pandas import DataFrame

# An element is doubted when its rms error is over this share of its deviation, and also more
# than the small amount below, in per unit.
_DOUBTFUL_SHARE = 0.1
_HARMLESS = {"vm_pu": 1e-4}
_HARMLESS_POWER = 5e-3


@dataclass(frozen=True, eq=False)
class Accuracy:
    """`errors` has the `rms` and `max` error of each limited quantity over `samples` true power
    flows, `unsolved` of which had no solution. `doubts` says why not to trust the expansion."""

    errors: DataFrame
    samples: int
    unsolved: int
    doubts: tuple[str, ...]

    def _repr_html_(self) -> str:
        return notebook_html(self)

    @property
    def trusted(self) -> bool:
        return not self.doubts


def compare(expansion: Expansion, truth: States, unsolved: int) -> Accuracy:
    """The accuracy on the solved samples `truth`."""
    layout, count = expansion._layout, len(truth.inputs)
    # Per element: squared error, largest error, and the truth's sum and sum of squares.
    totals = {name: np.zeros((4, len(layout.elements(name)))) for name in layout.limited}
    both = States(layout, truth.inputs, expansion._outputs, expansion._basis), truth
    blocks = list(zip(*(s.layout.blocks(layout.limited, 2048) for s in both), strict=True))
    for chunk in slices(count, 128):
        read_ours, read_true = (states.reader(chunk) for states in both)
        for block, twin in blocks:
            estimates = block.compute(read_ours(block.rows))
            pairs = zip(estimates, twin.compute(read_true(twin.rows)), strict=True)
            for (name, estimate), (_, true) in pairs:
                error, total = np.abs(estimate - true), totals[name][:, block.where]
                total[[0, 2, 3]] += np.vecdot(error, error), true.sum(1), np.vecdot(true, true)
                total[1] = np.maximum(total[1], error.max(axis=1))

    doubts = []
    if unsolved:
        doubts.append(
            f"{unsolved} of {count + unsolved} inputs have no power flow solution, "
            "though the expansion gives one"
        )
    rows = dict.fromkeys(totals, (np.nan, np.nan))
    for name, (squares, largest, first, second) in totals.items():
        if not (count and len(squares)):
            continue
        rows[name] = np.sqrt(squares.mean() / count), largest.max()
        rms = np.sqrt(squares / count)
        deviation = np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))
        harmless = _HARMLESS.get(name, _HARMLESS_POWER) * layout.scale(name)
        ratio = rms / np.maximum(_DOUBTFUL_SHARE * deviation, harmless)
        if ratio[worst := int(np.argmax(ratio))] > 1:
            doubts.append(
                f"{name} of {layout.describe(name, worst)} is off by {rms[worst]:.2g} rms, "
                f"beside a deviation of {deviation[worst]:.2g}"
            )
    errors = frame(list(rows.values()), list(rows), "quantity", columns=["rms", "max"])
    return Accuracy(errors, count + unsolved, unsolved, tuple(doubts))
