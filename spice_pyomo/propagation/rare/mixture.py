"""Importance sampling from a mixture, with a component at each way to fail.

A component is the standard normal, moved to the mean of the failures there. Half of it is narrower
along that direction, since failures crowd at the limit. Each sample is weighed against the whole
mixture, so all the limits share all the samples.
"""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.support import Array

_NARROW = 0.4


@dataclass(frozen=True, eq=False)
class Mixture:
    """`centres` is (components, dimensions). One at the origin is the true distribution."""

    centres: Array

    @property
    def _axes(self) -> tuple[Array, Array, Array]:
        """Each component's distance, its direction, and the width of its narrow half."""
        distances = np.linalg.norm(self.centres, axis=1)
        directions = self.centres / np.maximum(distances, 1e-300)[:, None]
        return distances, directions, np.where(distances > 0, _NARROW, 1.0)

    def draw(self, counts: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Scores, and the component of each. Along its direction they are stratified. The `counts`
        are even."""
        from scipy.special import ndtri

        owner, (distances, directions, widths) = (
            np.repeat(np.arange(len(counts)), counts),
            self._axes,
        )
        place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        levels = (place // 2 + random.random(len(owner))) / (counts[owner] // 2)
        along = distances[owner] + np.where(place % 2, widths[owner], 1) * ndtri(levels)
        scores = random.standard_normal((len(owner), self.centres.shape[1]))
        scores += (along - np.vecdot(scores, directions[owner]))[:, None] * directions[owner]
        return scores, owner

    def weights(self, scores: Array, counts: Array) -> Array:
        """Their sum over the failing ones of so many samples estimates the probability."""
        distances, directions, widths = self._axes
        along = scores @ directions.T
        wide, narrow = (
            np.exp((along**2 - ((along - distances) / width) ** 2) / 2) / width
            for width in (1.0, widths)
        )
        return np.asarray(2 / ((wide + narrow) @ counts))

    def adapted(self, scores: Array, owner: Array, fails: Array) -> "Mixture":
        """Each centre moves to the mean of its own samples that fail. Sideways it goes only as far
        as is more than noise, which in many dimensions would spoil the weights."""
        centres = self.centres.copy()
        for k, centre in enumerate(self.centres):
            if len(own := scores[(owner == k) & fails]) < 3 or not centre.any():
                continue
            weights = Mixture(centre[None]).weights(own, np.ones(1))
            weights /= weights.sum()
            move = weights @ own - centre
            along = centre * (move @ centre) / (centre @ centre)
            noise = 1.5 * (len(centre) - 1) * (weights @ weights)
            trust = max(0.0, 1 - noise / max(float((move - along) @ (move - along)), 1e-12))
            centres[k] += along + trust * (move - along)
        return Mixture(centres)


def estimate(terms: Array, owner: Array) -> tuple[Array, Array]:
    """The sums of the (limits, samples) weighted terms, and their relative standard errors."""
    members = owner[:, None] == np.unique(owner)
    total, means = terms.sum(axis=1), (terms @ members) ** 2 / members.sum(axis=0)
    variance = np.maximum(np.vecdot(terms, terms) - means.sum(axis=1), 0)
    return total, np.divide(
        np.sqrt(variance), total, out=np.full(len(total), np.inf), where=total > 0
    )
