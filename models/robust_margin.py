"""A margin that holds for every distribution with the samples' mean and standard deviation."""

import numpy as np

import spice_pyomo as sp


def cantelli(values, delta):
    """`values` has a row of samples for each limit, signed so that larger is worse."""
    return values.mean(axis=1) + np.sqrt((1 - delta) / delta) * values.std(axis=1)


network = sp.read_case("case30_ieee")
uncertainty = sp.load_areas(network, areas=3, epsilon=0.01)
results = {}
for name, measure in {"quantile": "quantile", "CVaR": "cvar", "robust": cantelli}.items():
    result = sp.chance_constrained_opf(network, uncertainty, measure=measure, engine="newton")
    checked, results[name] = result.validate(), result
    extra = result.cost - result.deterministic_cost
    print(f"{name:8} costs {extra:6.2f} more; worst risk {checked.limits['rate'].max():.2%}")
