"""An expansion's tally of its limits, sampling only those that its coefficients put within reach.

Over given samples, the part of a polynomial x = Σ xₖ Ψₖ of each degree is at most

    min(‖x‖ max ‖Ψ‖,  Σ |xₖ| max |Ψₖ|),

so a limit beyond the sum of those is passed by none, and the probabilities are exactly those of the
samples. The mean and standard deviation of such an element come from its coefficients.
"""

from itertools import pairwise

import numpy as np

from spice_pyomo.parallel.threads import threaded_map
from spice_pyomo.quantities import FLOWS, PolynomialLayout, quantity, slices
from spice_pyomo.results.states import States
from spice_pyomo.results.tally import LEAST, MEAN, MOST, SQUARES, Tally, tally_states
from spice_pyomo.support import Array


def screened_tally(states: States, layout: PolynomialLayout, *, moments: bool) -> Tally:
    """The lowest and highest voltage and the highest loading are among the sampled ones. Without
    `moments`, those of a flow out of reach may be rough."""
    radius, deviation = _radii(states)
    mean, wanted, known = states.table[:, 0], {}, {}
    first = states.of(slice(1)).by_element(["vm_pu", *FLOWS], lambda _, __, v: v[:, 0], "Sampling")
    rating = layout.limits(FLOWS[0])[1]
    loading = max((first[name] / rating).max(initial=0) for name in FLOWS) if len(rating) else 0
    for name in layout.limited:
        lower, upper = layout.limits(name)
        if name == "vm_pu":
            rows = layout.further[name]
            own = first[name][np.isfinite(upper - lower)]  # a bus that is cut off has no limits
            lower = np.maximum(lower, own.min(initial=np.inf))
            upper = np.minimum(upper, own.max(initial=-np.inf))
            low, high = np.sqrt(np.maximum(mean[rows] + [[-1], [1]] * radius[rows], 0))
            spread = deviation[rows] / (2 * np.sqrt(mean[rows]))
            known[name] = np.sqrt(np.maximum(mean[rows] - spread**2, 0)), spread
        elif name in FLOWS:
            end = quantity(name).end
            p, q = layout.further[f"p_{end}_mw"], layout.further[f"q_{end}_mvar"]
            size, varying = np.hypot(mean[p], mean[q]), np.hypot(deviation[p], deviation[q])
            low, high = 0 * size, size + np.hypot(radius[p], radius[q])
            upper = upper * np.clip(loading, 1e-300, 1)
            centre, spread, simple = _apparent_moments(states.table, p, q, varying)
            high[moments & ~simple] = np.inf
            known[name] = centre, spread
        elif name in layout.starts:
            rows, scale = layout.state_rows(name), layout.scale(name)
            low, high = scale * (mean[rows] + [[-1], [1]] * radius[rows])
            known[name] = scale * mean[rows], scale * deviation[rows]
        else:
            low, high = lower, upper
        wanted[name] = ((low <= lower) & (lower > -np.inf)) | ((high >= upper) & (upper < np.inf))

    tally = tally_states(states, layout.limited, wanted)
    for name, (centre, spread) in known.items():
        rest, table = ~wanted[name], tally.tables[name]
        table[rest, MEAN] = table[rest, LEAST] = table[rest, MOST] = centre[rest]
        table[rest, SQUARES] = spread[rest] ** 2 * max(tally.count - 1, 1)
    return tally


def _radii(states: States) -> tuple[Array, Array]:
    """Per row: how far from its mean it can be in these samples, and its standard deviation."""
    basis, table = states.basis, states.table
    assert basis is not None
    degrees = [slice(*ends) for ends in pairwise(np.unique([*basis.ends, basis.size]))]

    def largest(chunk: slice) -> Array:
        values = basis.evaluate(states.inputs[chunk])
        norms = [np.sqrt(np.einsum("km,km->m", values[d], values[d]).max()) for d in degrees]
        return np.r_[norms, np.maximum(values.max(axis=1), -values.min(axis=1))]

    most = np.max(list(threaded_map(largest, slices(len(states.inputs), 256))), axis=0)
    norms, each = np.split(most, [len(degrees)])

    def bounds(rows: slice) -> Array:
        own = np.sqrt([np.vecdot(table[rows, d], table[rows, d]) for d in degrees])
        summed = [np.abs(table[rows, d]) @ each[d] for d in degrees]
        return np.array(
            [np.minimum(own * norms[:, None], summed).sum(0), np.linalg.norm(own, axis=0)]
        )

    radius, deviation = np.hstack(list(threaded_map(bounds, slices(len(table), 256))))
    return radius * (1 + 1e-9), deviation


def _apparent_moments(
    table: Array, p: Array, q: Array, varying: Array
) -> tuple[Array, Array, Array]:
    """The mean and standard deviation of S, and where those are good to about 1%. E[S²] is exact,
    and S varies as the flow does along its mean direction, unless the part across it is large."""
    size = np.maximum(np.hypot(table[p, 0], table[q, 0]), 1e-100)
    along = np.zeros(len(p))
    for part in slices(len(p), 64):
        ps, qs = table[p[part]], table[q[part]]
        change = (ps[:, :1] * ps[:, 1:] + qs[:, :1] * qs[:, 1:]) / size[part, None]
        along[part] = np.vecdot(change, change)
    simple = (varying <= 0.3 * size) & (varying**2 - along <= 0.015 * size * np.sqrt(along))
    return np.sqrt(np.maximum(size**2 + varying**2 - along, 0)), np.sqrt(along), simple
