"""Where each limit fails: its design points, in the space of standard normal scores.

A way to fail is a ray from the origin, and the distance β at which the limit is first passed along
it. The expansion gives the directions, and true power flows the distances.
"""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.propagation.rare.excesses import Excesses
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Tails

FURTHEST = 7.6  # a probability of 1.5e-14
_ALONG = np.linspace(0, FURTHEST, 17)
# So many samples, so much wider than the true ones, screen the limits. They see what slopes at the
# nominal point do not, such as a voltage that falls only once its unit saturates.
_WIDE, _WIDTH, _WORST_SCORE = 2048, 2.5, 3.4
_WAYS, _TURNS, _STEP = 4, 6, 0.05
_LESSER = 2.0  # a way that lies so much further out than its limit's first adds next to nothing


@dataclass(frozen=True, eq=False)
class Ways:
    """A row for each. A limit may have several, as a flow does that can reverse."""

    keys: Array
    directions: Array
    distances: Array

    def __getitem__(self, which: Array) -> "Ways":
        return Ways(self.keys[which], self.directions[which], self.distances[which])


class Search:
    def __init__(self, guide: Excesses, truth: Excesses, tails: Tails, seed: int) -> None:
        self._guide, self._truth, self._tails = guide, truth, tails
        random = np.random.default_rng([seed, 2])
        self._wide = _WIDTH * random.standard_normal((_WIDE, tails.uncertainty.dimensions))
        self._wide[0] = 0
        self._inputs = tails.at(self._wide)

    def nearest(self, keys: Array, count: int) -> Array:
        """Those of the limits that the wide samples come nearest to passing."""
        parts = np.array_split(keys, len(keys) // 4096 + 1)
        rough = np.concatenate([_rough(self._guide.of(own, self._inputs))[0] for own in parts])
        return keys[np.argsort(rough, kind="stable")[:count]]

    def ways(self, keys: Array) -> Ways:
        """Each search starts from the worst wide sample that lies off the ways known so far."""
        excess, found = self._guide.of(keys, self._inputs), list[tuple[Array, Array]]()
        within = np.full(len(keys), np.inf)
        for _ in range(_WAYS):
            rough, worst = _rough(excess)
            if not len(rows := np.flatnonzero((rough < within) | (not found))):
                break
            directions = self._turned(keys[rows], _unit(self._wide[np.maximum(worst[rows], 1)]))
            found.append((rows, directions))
            within = np.minimum(within, np.minimum(rough, FURTHEST) + _LESSER)
            excess[rows] = np.where(directions @ self._wide.T > 1, np.nan, excess[rows])
        rows, directions = map(np.concatenate, zip(*found, strict=True))
        same = (rows[:, None] == rows) & (directions @ directions.T > 0.99)
        new = ~np.tril(same, -1).any(axis=1)
        keys, directions = keys[rows[new]], directions[new]
        distances = self._distances(self._truth, keys, directions)
        if self._tails.box is not None and (missed := np.isinf(distances)).any():
            directions[missed] = _unit(np.sign(directions[missed].round(2)))  # to the corner
            distances[missed] = self._distances(self._truth, keys[missed], directions[missed])
        return Ways(keys, directions, distances)

    def _turned(self, keys: Array, directions: Array) -> Array:
        """Towards the slope where the ray meets the limit, or at its end. Far out, a bounded input
        has next to no slope left, and whole turns would swing between them."""
        steps = _STEP * np.eye(directions.shape[1] + 1, directions.shape[1], -1)
        for turn in range(_TURNS):
            reach = np.minimum(self._distances(self._guide, keys, directions), FURTHEST)
            values = self._at(self._guide, keys, (reach[:, None] * directions)[:, None] + steps)
            slopes = _unit(np.nan_to_num(values[:, 1:] - values[:, :1]))
            directions = _unit(slopes + directions * (0.01 + turn**2 / 2))
        return directions

    def _distances(self, source: Excesses, keys: Array, directions: Array) -> Array:
        """To where the limit first fails, or the power flow has no solution."""
        excess = self._at(source, keys, _ALONG[:, None] * directions[:, None])
        fails, rows = ~(excess <= 0), np.arange(len(keys))
        first = fails.argmax(axis=1)
        before, after = excess[rows, first - 1], excess[rows, first]
        with np.errstate(all="ignore"):
            back = np.nan_to_num(after / (after - before), nan=0.5) * (first > 0)
        return np.where(fails.any(axis=1), _ALONG[first] - back * _ALONG[1], np.inf)

    def _at(self, source: Excesses, keys: Array, scores: Array) -> Array:
        inputs = self._tails.at(scores.reshape(-1, scores.shape[2]))
        return source.each_at_its_own(keys, inputs.reshape(*scores.shape[:2], -1))

    def out_of_reach(self, keys: Array) -> Array:
        """Marks the limits that hold at the corners of bounded inputs which are worst for them."""
        if (box := self._tails.box) is None or not len(keys):
            return np.zeros(len(keys), dtype=bool)
        study, excess = self._tails.uncertainty, self._guide.of(keys, self._inputs)
        sources = self._inputs @ study.mixing.T
        known = np.isfinite(excess).all(axis=0)
        centred = sources[known] - sources[known].mean(axis=0)
        slopes = np.linalg.lstsq(centred, excess[:, known].T)[0].T
        worst = sources[_rough(excess)[1]]
        corners = np.where(np.stack([slopes, -slopes, worst], axis=1) > 0, box[1], box[0])
        points = np.concatenate([corners, worst[:, None]], axis=1) @ study.unmixing.toarray().T
        return np.asarray((self._truth.each_at_its_own(keys, points) <= 0).all(axis=1))


def _rough(excess: Array) -> tuple[Array, Array]:
    """Each limit's β if it were linear up to its worst wide sample, and that sample."""
    rise = np.nan_to_num(excess - excess[:, :1], nan=0.0)
    room = np.nan_to_num(-excess[:, 0], nan=np.inf)
    return _WIDTH * _WORST_SCORE * room / np.maximum(rise.max(axis=1), 1e-12), rise.argmax(axis=1)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300))
