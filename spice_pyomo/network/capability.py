"""What ties a generator's Q to its P: a capability curve, or a dispatchable load's power factor."""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.catalogue import is_pglib
from spice_pyomo.support import Array, numbered

# A unit that only absorbs, with a reactive range under this share of its active one, has no power
# factor to keep. It is a generator like any other, as PGLib's baseline takes its pumps to be.
_NO_POWER_FACTOR = 2e-3


@dataclass(frozen=True, eq=False)
class Capability:
    """Per unit. Rows 0 and 1 of `offset` and `slope` are the curves' lower and upper lines."""

    curved: Array  # positions of the generators that have a curve
    offset: Array  # (2, curved): the line is Q = offset + slope × P
    slope: Array
    load_q_per_p: Array  # per generator: a dispatchable load's Q / P, or else 0
    notices: tuple[str, ...]


def read_capability(name: str, gen: Array, rows: Array, base_mva: float) -> Capability:
    """From the running generators `gen`, which are `rows` of the case `name`."""
    curve = np.zeros((len(gen), 6))
    given = gen[:, c.PC1 : c.QC2MAX + 1]
    curve[:, : given.shape[1]] = given / base_mva
    (p1, p2), q1, q2 = curve.T[:2], curve.T[2:4], curve.T[4:]
    declared = (p1 != 0) | (p2 != 0)
    usable = np.isfinite(curve).all(axis=1) & (p1 != p2) & ((q1[0] < q1[1]) | (q2[0] < q2[1]))
    # A curve that only repeats a fixed reactive output says nothing.
    repeats = (curve[:, 2:] == gen[:, [c.QMIN]] / base_mva).all(axis=1)
    repeats &= gen[:, c.QMIN] == gen[:, c.QMAX]
    curved = np.flatnonzero(declared & usable)
    slope = (q2 - q1)[:, curved] / (p2 - p1)[curved]

    qmin, qmax, pmin = gen[:, c.QMIN], gen[:, c.QMAX], gen[:, c.PMIN]
    load = (pmin < 0) & (gen[:, c.PMAX] == 0)
    load &= np.maximum(abs(qmin), abs(qmax)) > -_NO_POWER_FACTOR * pmin
    tied = load & ((qmin == 0) | (qmax == 0)) & np.isfinite(qmin + qmax + pmin)
    at = np.unique(gen[:, c.GEN_BUS], return_inverse=True)[1]
    notices = tuple(
        text.format(numbered("generator", "generators", rows[marked]))
        for marked, text in (
            (
                declared & ~usable & ~repeats,
                "ignores the capability curve of {}: it needs finite numbers, PC1 other than PC2, "
                "and a reactive range at one of them",
            ),
            (
                declared & usable & (np.bincount(at)[at] > 1),
                "shares reactive power by QMIN and QMAX alone in power flows and chance "
                "constraints, as MATPOWER does, whatever the capability curve of {}",
            ),
            (
                load & ~tied & (not is_pglib(name)),  # whose baseline means it so
                "leaves the power factor of {} free: a dispatchable load needs finite limits, "
                "and QMIN or QMAX at 0",
            ),
        )
        if marked.any()
    )
    ratio = np.divide(qmin + qmax, pmin, out=np.zeros(len(gen)), where=tied)
    return Capability(curved, q1[:, curved] - slope * p1[curved], slope, ratio, notices)
