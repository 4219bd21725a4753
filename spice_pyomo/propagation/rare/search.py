"""Where each limit fails: its design points, in the space of standard normal scores.

A way to fail is a ray from the origin, and the distance β at which the limit is first passed along
it. The expansion gives the directions, and true power flows the distances.
"""

from dataclasses import astuple, dataclass

import numpy as np

from spice_pyomo.propagation.rare.excesses import ANY, Excesses
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Tails

FURTHEST = 7.6  # a probability of 1.5e-14
_ALONG = np.linspace(0, FURTHEST, 17)
# So many samples, so much wider than the true ones, screen the limits. They see what slopes at the
# nominal point do not, such as a voltage that falls only once its unit saturates.
_WIDE, _WIDTH, _WORST_SCORE = 2048, 2.5, 3.4
_WAYS, _TURNS, _STEP, _COLLAPSE = 4, 6, 0.05, 256
_LESSER = 2.0  # a way that lies so much further out than its limit's first adds next to nothing


@dataclass(frozen=True, eq=False)
class Ways:
    """A row for each. A limit may have several, as a flow does that can reverse."""

    keys: Array
    directions: Array
    distances: Array

    def __getitem__(self, which: Array) -> "Ways":
        return Ways(self.keys[which], self.directions[which], self.distances[which])

    def __add__(self, other: "Ways") -> "Ways":
        return Ways(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))


class Search:
    """The `screen` judges the wide samples, and the `guide` gives slopes."""

    def __init__(
        self, screen: Excesses, guide: Excesses, truth: Excesses, tails: Tails, seed: int
    ) -> None:
        self._screen = screen
        self._guide, self._truth, self._tails = guide, truth, tails
        random = np.random.default_rng([seed, 2])
        self._wide = _WIDTH * random.standard_normal((_WIDE, tails.uncertainty.dimensions))
        self._wide[0] = 0
        self._inputs = tails.at(self._wide)

    def nearest(self, keys: Array, count: int) -> Array:
        """Those of the limits that the wide samples come nearest to passing."""
        parts = np.array_split(keys, len(keys) // 4096 + 1)
        rough = np.concatenate([_rough(self._screen.of(own, self._inputs))[0] for own in parts])
        return keys[np.argsort(rough, kind="stable")[:count]]

    def ways(self, keys: Array) -> Ways:
        """Each search starts from the worst wide sample that lies off the ways known so far."""
        excess, found = self._screen.of(keys, self._inputs), list[tuple[Array, Array]]()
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
        distances = self._distances(keys, directions)
        if self._tails.box is not None and (missed := np.isinf(distances)).any():
            directions[missed] = _unit(np.sign(directions[missed].round(2)))  # to the corner
            distances[missed] = self._distances(keys[missed], directions[missed])
        return Ways(keys, directions, distances)

    def towards_collapse(self) -> Ways:
        """For any limit: where wide samples have no power flow, on either side of the origin."""
        few = slice(_COLLAPSE)
        lost = self._wide[few][np.isnan(self._truth.of(np.array([ANY]), self._inputs[few])[0])]
        side = lost @ lost[:1].sum(axis=0) > 0
        means = [own.mean(axis=0) for own in (lost[side], lost[~side]) if len(own)]
        keys, directions = np.full(len(means), ANY), _unit(np.reshape(means, (-1, lost.shape[1])))
        return Ways(keys, directions, self._distances(keys, directions) if means else np.zeros(0))

    def _turned(self, keys: Array, directions: Array) -> Array:
        """Towards the slope where the ray meets the limit, or else comes nearest.

        Far out, a bounded input has next to no slope left, and whole turns would swing about.
        """
        steps = _STEP * np.eye(directions.shape[1] + 1, directions.shape[1], -1)
        for turn in range(_TURNS):
            met, rising = self._scan(self._guide, keys, directions, _ALONG)
            reach = np.where(np.isinf(met), rising, met)
            values = self._at(self._guide, keys, (reach[:, None] * directions)[:, None] + steps)
            slopes = _unit(np.nan_to_num(values[:, 1:] - values[:, :1]))
            directions = _unit(slopes + directions * (0.01 + turn**2 / 2))
        return directions

    def _distances(self, keys: Array, directions: Array) -> Array:
        """By true power flows. Where a quantity peaks between two steps, the steps are refined."""
        met, rising = self._scan(self._truth, keys, directions, _ALONG)
        if (peaks := np.isinf(met) & (rising > 0) & (rising < _ALONG[-2])).any():
            near = rising[peaks, None] + _ALONG * 2 * _ALONG[1] / FURTHEST
            met[peaks] = self._scan(self._truth, keys[peaks], directions[peaks], near)[0]
        return met

    def _scan(
        self, source: Excesses, keys: Array, directions: Array, steps: Array
    ) -> tuple[Array, Array]:
        """Where along each ray the limit first fails, or the power flow has no solution; and the
        step before the one that comes nearest."""
        steps, rows = np.broadcast_to(steps, (len(keys), len(_ALONG))), np.arange(len(keys))
        excess = self._at(source, keys, steps[:, :, None] * directions[:, None])
        first = (fails := ~(excess <= 0)).argmax(axis=1)
        before, after = excess[rows, first - 1], excess[rows, first]
        with np.errstate(all="ignore"):
            back = np.nan_to_num(after / (after - before), nan=0.5) * (first > 0)
        met = steps[rows, first] - back * (steps[:, 1] - steps[:, 0])
        rising = steps[rows, np.maximum(excess.argmax(axis=1) - 1, 0)]
        return np.where(fails.any(axis=1), met, np.inf), rising

    def _at(self, source: Excesses, keys: Array, scores: Array) -> Array:
        inputs = self._tails.at(scores.reshape(-1, scores.shape[2]))
        return source.each_at_its_own(keys, inputs.reshape(*scores.shape[:2], -1))

    def out_of_reach(self, keys: Array) -> Array:
        """Marks the limits that hold at the corners of bounded inputs which are worst for them."""
        if (box := self._tails.box) is None or not len(keys):
            return np.zeros(len(keys), dtype=bool)
        study, excess = self._tails.uncertainty, self._screen.of(keys, self._inputs)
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
