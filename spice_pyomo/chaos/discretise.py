"""Turning a frozen scipy.stats distribution into a table, and finding how many moments it has."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.chaos.tabulated import Tabulated, tabulate
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array

_STEP = 1 / 256
_REACH = 5.0  # Tail probabilities down to 1e-101.
_RAREST = 1e-100
_WIDEST = 2**17
_LOST_SHARE = 1e-4  # A moment counts as finite if less than this lies beyond the table.


def discretise(distribution: Any, name: str, *, discrete: bool) -> Tabulated:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The far tails are probed until they fail.
        mean, std = float(distribution.mean()), float(distribution.std())
        if not (math.isfinite(mean) and math.isfinite(std)):
            raise InputError(
                f"{name} has no finite variance. Use a truncated or lighter-tailed distribution."
            )
        table = _discrete(distribution, name) if discrete else _continuous(distribution, name)
    if not table.has_moment(2) or max(abs(table.mean - mean), abs(table.std - std)) > 0.01 * std:
        raise InputError(
            f"The moments of {name} cannot be computed reliably, as its tails are too heavy or "
            "too wide. Use a truncated distribution, or pass a large sample of it as recorded data."
        )
    return replace(table, mean=mean, std=std)


def _continuous(distribution: Any, name: str) -> Tabulated:
    """The tanh-sinh rule over the probability, which copes with poles and with long tails."""
    t = np.arange(0, _REACH, _STEP)
    logits = np.pi * np.sinh(t)
    beyond = 1 / (1 + np.exp(logits))
    weights = np.cosh(t) * beyond * (1 - beyond)
    lowest, highest = distribution.support()
    low, low_moments = _tail(distribution.ppf, distribution.cdf, beyond, lowest)
    high, high_moments = _tail(distribution.isf, distribution.sf, beyond, highest)
    left, right = slice(len(low) - 1, 0, -1), slice(len(high))
    return tabulate(
        name,
        np.concatenate([low[left], high]),
        np.concatenate([weights[left], weights[right]]),
        logits=np.concatenate([-logits[left], logits[right]]),
        moments=_highest(low_moments, high_moments),
    )


def _tail(quantile: Any, probability: Any, beyond: Array, end: float) -> tuple[Array, float]:
    """Quantiles from the median outward, as far as scipy gets them right; and the moments there."""
    if bounded := math.isfinite(end):
        beyond = beyond[beyond > 1e-30]
    values = np.empty(0)
    for levels in np.array_split(beyond, len(beyond) // 16):
        try:
            found = np.asarray(quantile(levels), dtype=float)
            right = np.isfinite(found)
            if bounded and len(values):
                right &= abs(found - end) <= abs(values[-1] - end) + 1e-9 * abs(values[0] - end)
            elif levels[0] < 1e-4:
                right &= abs(probability(found) / levels - 1) < 0.01
        except (ArithmeticError, RuntimeError, ValueError):
            break
        values = np.concatenate([values, found[np.logical_and.accumulate(right)]])
        if not right.all():
            break
    last = len(values) - 1
    if last < 0 or beyond[last] > 1e-5:
        raise InputError(
            "scipy.stats cannot compute the quantiles of this distribution. Check its parameters, "
            "or pass a large sample of it as recorded data."
        )
    if bounded:
        return values, math.inf
    growth = np.log(abs((values[last] - values[0]) / (values[last - 16] - values[0])))
    return values, _finite_order(np.log(beyond[last - 16] / beyond[last]) / growth, beyond[last])


def _discrete(distribution: Any, name: str) -> Tabulated:
    if hasattr(distribution.dist, "xk"):  # Given as a list of values, which need not be integers.
        held = distribution.dist.pk > 0
        shift = float(distribution.support()[0] - distribution.dist.xk[0])
        return tabulate(name, distribution.dist.xk[held] + shift, distribution.dist.pk[held])
    median, reach = float(distribution.median()), 32
    while True:
        values = median + np.arange(-reach, reach + 1)
        weights = np.nan_to_num(distribution.pmf(values))
        if max(weights[0], weights[-1]) < _RAREST or reach == _WIDEST:
            break
        reach *= 2
    orders = [
        _finite_order(np.log2(inner / outer) - 1, outer * reach)
        for inner, outer in (weights[[reach // 2, 0]], weights[[-1 - reach // 2, -1]])
        if outer >= _RAREST
    ]
    held = weights >= _RAREST
    return tabulate(name, values[held], weights[held], moments=_highest(*orders))


def _finite_order(index: float, beyond: float) -> float:
    """In a tail that falls as x^-index, a share beyond^(1 - m/index) of moment m is cut off."""
    if not (index > 0 and beyond < _LOST_SHARE):
        return 0.0
    return float(index * (1 - math.log(_LOST_SHARE) / math.log(beyond)))


def _highest(*orders: float) -> int | None:
    order = min(orders, default=math.inf)
    return int(order) if order < math.inf else None
