"""How far a study's inputs reach, as functions of independent standard normal scores."""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.chaos import Marginal, Tabulated
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array, listing
from spice_pyomo.uncertainty.dependence.joint import Copula
from spice_pyomo.uncertainty.model import Uncertainty

_RESOLVED = 8.1  # beyond this score, a level rounds to 1


@dataclass(frozen=True, eq=False)
class Tails:
    """Making one refuses a study that says nothing of its tails."""

    uncertainty: Uncertainty

    def __post_init__(self) -> None:
        u, own = self.uncertainty, self._marginals.items()
        listed = [u.sources[i] for i, m in own if isinstance(m, Tabulated) and m.logits is None]
        if recorded := [*u.recorded, *listed]:
            raise InputError(
                f"The errors of {listing(recorded)} are records or a list of values, which say "
                "nothing beyond their largest. For rare risks, give a continuous distribution."
            )
        if u.kept_variance < 1:
            raise InputError(
                "What principal components leave out may decide a rare risk. Keep them all."
            )

    @property
    def _marginals(self) -> dict[int, Marginal]:
        """By source, unless it is a sum of inputs."""
        u, found = self.uncertainty, {}
        for i in np.flatnonzero(np.diff(u.mixing.indptr) == 1).tolist():
            found[i] = u.marginals[u.mixing.indices[u.mixing.indptr[i]]]
        for joint in (each for each in u.joints if isinstance(each, Copula)):
            found |= dict(zip(joint.members.tolist(), joint.marginals, strict=True))
        return found

    def at(self, scores: Array) -> Array:
        """The inputs at the (samples, dimensions) scores."""
        from scipy.special import ndtr

        return self.uncertainty.at_levels(ndtr(np.clip(scores, -_RESOLVED, _RESOLVED)))

    @property
    def unresolved(self) -> float:
        """The probability beyond the ends of tables that are still rising there."""
        total = 0.0
        for m in self._marginals.values():
            if isinstance(m, Tabulated) and m.logits is not None:
                rising = np.diff(m.values)[[0, -1]] > 1e-9
                total += float(np.exp(-np.abs(m.logits[[0, -1]])) @ rising)
        return total

    @property
    def box(self) -> Array | None:
        """(2, sources): the least and the greatest standardised errors, if all are bounded."""
        own = self._marginals
        if len(own) < len(self.uncertainty.sources):
            return None
        ends = np.array([own[i].quantile(np.array([0.0, 1.0])) for i in sorted(own)]).T
        tabulated = (m.values for m in own.values() if isinstance(m, Tabulated))
        flat = all((np.diff(values)[[0, -1]] <= 1e-9).all() for values in tabulated)
        return ends if flat and np.isfinite(ends).all() else None
