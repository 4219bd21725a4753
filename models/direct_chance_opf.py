"""Chance-constrained OPF as one optimisation, with fixed and with optimised participation."""

import spice_pyomo as sp

network = sp.read_case("case30_ieee")
uncertainty = sp.load_areas(network, areas=3, epsilon=0.01)

results = {
    "iterative": sp.chance_constrained_opf(network, uncertainty, delta=0.05),
    "direct": sp.chance_constrained_opf(network, uncertainty, delta=0.05, method="direct"),
    "direct, optimal factors": sp.chance_constrained_opf(
        network, uncertainty, delta=0.05, method="direct", participation="optimal"
    ),
}
for name, result in results.items():
    worst = result.validate(10_000).limits["rate"].max()
    print(f"{name:24} expected cost {result.expected_cost:,.2f}, worst limit fails {worst:.2%}")

best = results["direct, optimal factors"]
print(f"Optimal factors save {results['direct'].expected_cost - best.expected_cost:.2f} per hour:")
print({g: round(factor, 3) for g, factor in best.uncertainty.participation.items()})
