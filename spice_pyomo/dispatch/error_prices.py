"""What one more MW of each source's standard deviation would cost.

Let a source z grow in proportion. A margin then grows by the mean of z ∂y/∂z over the samples of y
at its aim, and the expected cost C by the mean of z ∂C/∂z over all. The slopes come from
regressions on the samples, which see the kinks where units stop. A measure other than the quantile
is applied to samples that are moved along those slopes.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spice_pyomo.dispatch.rules.rule import EachLimit, Rule
from spice_pyomo.results import largest, mean_at, quantile
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Uncertainty

_FEW_INPUTS = 40  # with more, the samples of a tail are too few, and sums are nearly normal
_LEAST_TAIL, _KNOTS, _STEP = 200, 16, 0.05


@dataclass(frozen=True, eq=False)
class PricedSamples:
    """Of a limit that binds. The `values` and their `aim` are signed so that larger is worse."""

    price: float
    values: Array
    aim: float
    entry: int
    scale: float  # of the values, in the quantity's unit


def error_prices(
    uncertainty: Uncertainty,
    inputs: Array,
    limits: Iterable[PricedSamples],
    costs: Array,
    imbalances: Array,
    rule: Rule,
) -> Array:
    """Per source, or NaN if it has no size or is reduced to principal components. `costs` are those
    of the samples at the `inputs`, and `imbalances` has each island's slopes in those."""
    sources, unmixing = uncertainty.mixing @ inputs.T, uncertainty.unmixing
    growth, limits = _of_costs(inputs, costs, imbalances, sources, unmixing), list(limits)
    if inputs.shape[1] <= _FEW_INPUTS:
        for limit in limits:
            slopes = _slopes_in_the_tail(inputs, limit) @ unmixing
            growth += limit.price * _of_margin(limit, slopes, sources, rule)
    elif limits:
        slopes = _fit(inputs, np.array([limit.values for limit in limits]).T).T
        margins = np.array([limit.price * (limit.aim - limit.values.mean()) for limit in limits])
        parts = (slopes @ unmixing) * (uncertainty.mixing @ slopes.T).T
        growth += margins / np.maximum(np.vecdot(slopes, slopes), 1e-300) @ parts
    size = np.abs(uncertainty.source_table.std_mw)
    whole = (uncertainty.mixing * unmixing.T).sum(axis=1) > 1 - 1e-6
    return np.divide(growth, size, out=np.full(len(size), np.nan), where=(size > 0) & whole)


def _of_margin(limit: PricedSamples, slopes: Array, sources: Array, rule: Rule) -> Array:
    if not isinstance(rule, EachLimit) or rule.function is quantile:
        return slopes * mean_at(limit.values, limit.aim, sources.T)
    change, entries = _STEP * slopes[:, None] * sources, np.full(len(slopes), limit.entry)
    wider, narrower = (
        rule.measure(limit.scale * (limit.values + sign * change), entries)[1] for sign in (1, -1)
    )
    return (wider - narrower) / (2 * _STEP * limit.scale)


def _slopes_in_the_tail(inputs: Array, limit: PricedSamples) -> Array:
    count = max(3 * int((limit.values > limit.aim).sum()), _LEAST_TAIL)
    tail = largest(limit.values, count)
    return _fit(inputs[tail], limit.values[tail])


def _of_costs(
    inputs: Array, costs: Array, imbalances: Array, sources: Array, unmixing: Array
) -> Array:
    """The cost is taken as a broken line in each island's imbalance, plus a parabola in each input
    for the losses."""
    changes = imbalances @ inputs.T
    knots = np.quantile(changes, np.arange(1, _KNOTS) / _KNOTS, axis=1).T
    knots[:, _KNOTS // 2 - 1] = 0  # where an optimum has its sharpest kink
    hinges = np.maximum(changes[:, None] - knots[:, :, None], 0)
    own = (inputs, inputs**2) if inputs.shape[1] <= _FEW_INPUTS else (changes.T,)
    found = _fit(np.column_stack([*hinges.reshape(-1, len(inputs)), *own]), costs)
    bends, rest = found[: knots.size].reshape(knots.shape), found[knots.size :]
    rises = np.einsum("ik,ikn->in", bends, hinges > 0)
    if len(own) == 1:
        slopes = (rises + rest[:, None]).T @ imbalances
    else:
        linear, square = np.split(rest, 2)
        slopes = rises.T @ imbalances + linear + 2 * square * inputs
    centred = sources - sources.mean(axis=1, keepdims=True)
    return np.vecdot((slopes @ unmixing).T, centred) / len(inputs)


def _fit(features: Array, values: Array) -> Array:
    centred = features - features.mean(axis=0)
    scale = np.maximum(centred.std(axis=0), 1e-12)
    centred /= scale
    found = np.linalg.lstsq(centred.T @ centred, centred.T @ (values - values.mean(axis=0)), 1e-10)
    return (found[0].T / scale).T
