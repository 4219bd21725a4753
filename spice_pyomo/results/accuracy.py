"""An expansion's error against true power flows."""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.quantities import RATED, Layout, quantity, slices
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.samples import Samples
from spice_pyomo.results.shown import Shown
from spice_pyomo.results.states import States
from spice_pyomo.results.tables import frame
from spice_pyomo.support import Array, DataFrame

# An element is doubted when its rms error is over this share of its deviation, or its deviation
# is off by the second share, and the error is more than harmless.
_DOUBTFUL_SHARE, _DOUBTFUL_DEVIATION = 0.1, 0.03
_HARMLESS, _HARMLESS_POWER = 1e-4, 5e-3  # of an element's size
_SQUARES, _LARGEST, _SUM, _SUM_OF_SQUARES, _ESTIMATED_SQUARES = range(5)


@dataclass(frozen=True, eq=False)
class Accuracy(Shown):
    """`errors` has the `rms` and `max` error of each limited quantity over `samples` true power
    flows, `unsolved` of which had no solution. `doubts` says why not to trust the expansion.
    Where sources were reduced, those are of the kept components, and `reduction` has the doubts
    that power flows at the sources' whole errors raise."""

    errors: DataFrame
    samples: int
    unsolved: int
    doubts: tuple[str, ...]
    unsolved_extremes: int = 0
    reduction: tuple[str, ...] = ()
    _view = "accuracy"

    @property
    def trusted(self) -> bool:
        return not self.doubts


def compare(
    expansion: Expansion, truth: Samples, extremes: Samples | None, weight: float
) -> Accuracy:
    """The accuracy on `truth`. Each of the `extremes` stands for the probability `weight`."""
    layout, count = expansion.layout, int(truth.converged.sum())
    doubts: list[str] = []
    for samples, which in ((truth, "inputs"), (extremes, "extreme inputs")):
        if samples is not None and samples.unsolved and not doubts:
            doubts.append(
                f"{samples.unsolved} of {len(samples)} {which} have no power flow "
                "solution, though the expansion gives one"
            )
    totals = _totals(expansion, truth.states)
    tails = totals if extremes is None else _totals(expansion, extremes.states)
    weight *= extremes is not None

    rows = dict.fromkeys(totals, (np.nan, np.nan))
    for name, total in totals.items():
        if not (count and total.size):
            continue
        rows[name] = np.sqrt(total[_SQUARES].mean() / count), total[_LARGEST].max()
        mean = total / count + weight * tails[name]
        rms, overall = np.sqrt(mean[_SQUARES]), np.sqrt(mean[_SQUARES].mean())
        deviation = np.sqrt(np.maximum(mean[_SUM_OF_SQUARES] - mean[_SUM] ** 2, 0))
        # What the tails add to the variance, over what they should, is twice the deviation's error.
        surplus = weight * np.abs(tails[name][_ESTIMATED_SQUARES] - tails[name][_SUM_OF_SQUARES])
        misjudged = np.sqrt(deviation**2 + surplus) - deviation
        harmless = _harmless(layout, name)
        ratio = np.maximum(
            rms / np.maximum(_DOUBTFUL_SHARE * deviation, harmless),
            misjudged / np.maximum(_DOUBTFUL_DEVIATION * deviation, harmless / 100),
        )
        if ratio[worst := int(np.argmax(ratio))] > 1:
            doubts.append(
                f"{name} of {layout.describe(name, worst)} is off by {rms[worst]:.2g} rms, "
                f"beside a standard deviation of {deviation[worst]:.2g}"
            )
        elif name == "vm_pu" and expansion.limit_response and overall > _tolerable(deviation):
            doubts.append(f"the voltages are off by {overall:.2g} p.u. rms")
    errors = frame(list(rows.values()), list(rows), "quantity", columns=["rms", "max"])
    return Accuracy(
        errors, len(truth), len(truth) - count, tuple(doubts), extremes.unsolved if extremes else 0
    )


def exact(flows: Samples) -> Accuracy:
    """The accuracy of true power flows, in the form of an expansion's."""
    errors = frame(0.0, flows.layout.limited, "quantity", columns=["rms", "max"])
    return Accuracy(errors, len(flows), flows.unsolved, ())


def _tolerable(deviation: Array) -> float:
    """The rms error over all voltages that an expansion with switches may have. Its linear
    response fails in a few samples and at many buses, which no single element need show."""
    return max(1.5e-5, 5e-3 * float(np.sqrt(np.mean(deviation**2))))


def _harmless(layout: Layout, name: str) -> Array:
    if not (quantity(name).is_power or name in RATED):
        return _HARMLESS * layout.sizes(name)
    lower, upper = layout.limits(name)
    span = upper - (0 if name in RATED else lower)
    span = np.where(layout.stops_at(name).all(axis=0), 10 * span, span)  # no violation is at stake
    return _HARMLESS_POWER * np.minimum(layout.sizes(name), np.where(span > 0, span, np.inf))


def _totals(expansion: Expansion, truth: States) -> dict[str, Array]:
    """Per quantity, the sums named above, of values less the expansion's at the mean input."""
    layout, inputs = expansion.layout, truth.inputs
    totals = {name: np.zeros((5, len(layout.elements(name)))) for name in layout.limited}
    ours = expansion.states(inputs)[1]
    at_mean = States(layout, np.zeros((1, inputs.shape[1])), ours.table, ours.basis).reader(
        slice(None)
    )
    blocks = list(zip(*(s.layout.blocks(layout.limited, 2048) for s in (ours, truth)), strict=True))
    for chunk in slices(len(inputs), 128):
        read_ours, read_true = ours.reader(chunk), truth.reader(chunk)
        for block, twin in blocks:
            centres = dict(block.compute(at_mean(block.rows)))
            trues = dict(twin.compute(read_true(twin.rows)))
            for name, values in block.compute(read_ours(block.rows)):
                estimate, true = values - centres[name], trues[name] - centres[name]
                error, total = np.abs(estimate - true), totals[name][:, block.where]
                total[_SQUARES] += np.vecdot(error, error)
                total[_LARGEST] = np.maximum(total[_LARGEST], error.max(axis=1))
                total[_SUM] += true.sum(axis=1)
                total[_SUM_OF_SQUARES] += np.vecdot(true, true)
                total[_ESTIMATED_SQUARES] += np.vecdot(estimate, estimate)
    return totals
