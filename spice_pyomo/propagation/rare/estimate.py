"""The small probabilities of the nearest limits, and that of any limit failing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.propagation.rare.excesses import ANY, Excesses
from spice_pyomo.propagation.rare.mixture import Mixture, estimate
from spice_pyomo.propagation.rare.search import FURTHEST, Search, Ways
from spice_pyomo.results import PASSED, Expansion, Limits, RareRisk, Samples
from spice_pyomo.support import Array, report
from spice_pyomo.uncertainty import Tails

# A limit that fails in so many plain samples is known to 10% already.
COMMON = 100
# So many limits get an estimate, of the second number that are searched. The ends of a branch are
# one limit here. More get one, up to that number, if they add the third share to the rest.
_NEAREST, _SEARCHED, _MATTERS = 20, 60, 0.02
_PILOT, _BATCH, _BATCHES = 48, 128, 8  # samples for a limit
_AIM, _CONVERGED = 0.08, 0.1  # relative standard errors


def rare_risks(
    expansion: Expansion | None,
    sampler: Sampler,
    plain: Samples,
    tails: Tails,
    seed: int,
    *,
    trusted: bool,
) -> tuple[dict[tuple[Any, ...], RareRisk], RareRisk | None]:
    """By quantity, element and side; and of any limit, unless the `plain` samples tell that.
    True power flows stand in for an `expansion` that is None, and screen the limits unless it is
    `trusted`."""
    limits, tally = Limits(sampler.layout), plain.limit_tally
    counts = np.vstack([tally.tables[name][:, PASSED : PASSED + 2] for name in limits.names]).T
    truth, common = Excesses(limits, sampler), min(COMMON, len(plain) / 2)
    if not len(keys := np.flatnonzero(limits.need_margins & (counts < common))):
        return {}, None
    guide = Excesses(limits, expansion or sampler)
    search = Search(guide if trusted else truth, guide, truth, tails, seed)
    ways = search.ways(search.nearest(keys, _SEARCHED))
    union = tally.failing + plain.unsolved < common
    chosen, omitted = _chosen(limits, ways, union=union)
    met = ways[np.isin(ways.keys, chosen)]
    met = met + search.towards_collapse() if union else met
    met = met[np.isfinite(met.distances)]
    found = dict(_sampled(truth, tails, met, seed, omitted if union else None))
    far = np.setdiff1d(chosen[counts.flat[chosen] == 0], met.keys)
    if tails.box is None:
        bound = float(_beyond(FURTHEST)) + tails.unresolved
        found |= dict.fromkeys(far.tolist(), RareRisk(0.0, 0.0, bound, "negligible"))
    else:  # one that fails only in some far corner keeps the plain samples' bound
        beyond = far[search.out_of_reach(far)].tolist()
        found |= dict.fromkeys(beyond, RareRisk(0.0, 0.0, 0.0, "unreachable"))
    if not (tally.failing or plain.unsolved or len(met.keys)) and len(found) == len(far):
        found[ANY] = found[far[0]]
    whole = found.pop(ANY, None)
    named = {}
    for key, risk in found.items():
        name, element, _, side, _ = limits.row(*divmod(key, len(limits.scale)))
        named[name, element, side] = risk
    return named, whole


def _beyond(distance: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(-distance)


def _chosen(limits: Limits, ways: Ways, *, union: bool) -> tuple[Array, float]:
    """The keys to estimate, and roughly the probability of the others."""
    entry = ways.keys % len(limits.scale)
    group = np.where(limits.is_flow[entry], -1 - limits.position[entry], ways.keys)
    _, first, member = np.unique(group, return_index=True, return_inverse=True)
    rough = np.zeros(len(first))
    np.maximum.at(rough, member, _beyond(ways.distances))
    order = np.lexsort((first, -rough))
    rest = np.cumsum(rough[order][::-1])[::-1]
    kept = (np.arange(len(order)) < _NEAREST) | (union & (rest > _MATTERS * rough.max()))
    # Limits that were not searched may be as near as the last that was.
    unseen = rough.min() * _SEARCHED * (len(np.unique(ways.keys)) == _SEARCHED)
    return np.unique(ways.keys[np.isin(member, order[kept])]), float(
        rough[order[~kept]].sum() + unseen
    )


def _sampled(
    truth: Excesses, tails: Tails, ways: Ways, seed: int, omitted: float | None
) -> Iterator[tuple[int, RareRisk]]:
    """With what is `omitted`, any limit is estimated too."""
    if not len(ways.keys):
        return
    random = np.random.default_rng([seed, 3])
    keys, row = np.unique(ways.keys, return_inverse=True)
    rough = _beyond(ways.distances)
    shares = np.maximum(rough / np.bincount(row, rough)[row], 0.15)
    reach = ways.distances + 1 / (ways.distances + 1.3)  # the mean of a normal variable beyond it
    # Ways that lie together, like those of a branch's two ends, serve each other.
    centres = reach[:, None] * ways.directions
    shares /= (np.linalg.norm(centres[:, None] - centres, axis=2) < 0.3).sum(axis=1)
    mixture = Mixture(centres)
    scores, owner = mixture.draw(_even(_PILOT * np.maximum(shares, 0.5)), random)
    pilot = truth.of(keys, tails.at(scores))[row[owner], np.arange(len(owner))]
    mixture = mixture.adapted(scores, owner, ~(pilot <= 0))

    keys, row = (keys, row) if omitted is None or keys[0] == ANY else (np.r_[ANY, keys], row + 1)
    scores, owner, excess = scores[:0], owner[:0], np.zeros((len(keys), 0))
    wanted, unsettled = np.zeros(len(rough), dtype=int), np.ones(len(keys), dtype=bool)
    for batch in range(_BATCHES):
        needed = unsettled[row] | (unsettled[0] & (keys[0] == ANY) & (rough > rough.max() / 10))
        more = _even(_BATCH * 1.5**batch * shares) * needed
        drawn, own = mixture.draw(more, random)
        scores, owner, wanted = np.vstack([scores, drawn]), np.r_[owner, own], wanted + more
        excess = np.hstack([excess, truth.of(keys, tails.at(drawn))])
        weights = mixture.weights(scores, wanted)
        report("Rare risks", len(owner))
        if not (unsettled := estimate(~(excess <= 0) * weights, owner)[1] > _AIM).any():
            break

    unsolved = np.isnan(excess[0])
    fails = (excess > 0) | (unsolved & (keys == ANY)[:, None])
    scale = truth.limits.scale[keys % len(truth.limits.scale)]
    amounts = np.where(excess > 0, excess, 0) @ weights * scale
    lost = weights[unsolved].sum() + 2 * np.linalg.norm(weights[unsolved])
    for key, p, error, amount in zip(
        keys.tolist(), *estimate(fails * weights, owner), amounts, strict=True
    ):
        unknown = tails.unresolved + (lost if key != ANY else omitted or 0.0)
        yield key, _risk(float(p), float(error), float(unknown), float(amount))


def _risk(p: float, error: float, unknown: float, excess: float) -> RareRisk:
    """With its 95% interval, whose top also holds the probability of what is `unknown`."""
    spread = float(np.exp(1.96 * min(error, 10)))
    converged = error <= _CONVERGED and unknown <= 2 * _CONVERGED * p
    high = min(1.0, p * spread + unknown) if p or unknown else 1.0
    return RareRisk(p, p / spread, high, "rare" if converged else "unconverged", error, excess)


def _even(counts: Array) -> Array:
    return 2 * np.ceil(counts / 2).astype(int)
