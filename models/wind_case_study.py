"""A case study: what a wind farm does to the cheapest dispatch, and what safety costs."""

import spice_pyomo as sp

network = sp.read_case("case118_ieee")
farm = {
    "name": "North",
    "bus": 37,
    "forecast_mw": 150,
    "std_mw": 25,
    "distribution": {"name": "beta", "a": 5, "b": 1.5},  # falls short further than it overshoots
}
uncertainty = sp.read_uncertainty(network, {"areas": {"by": 3, "epsilon": 0.01}, "wind": [farm]})

cheapest = sp.optimal_power_flow(network, uncertainty)
risk = sp.spice(cheapest.network, uncertainty, engine="newton").risk()
print(f"The cheapest dispatch costs {cheapest.cost:,.0f} per hour. Its riskiest limits:")
print(risk[["where", "quantity", "side", "probability", "driver"]].head(5))

for delta in (0.05, 0.01):
    result = sp.chance_constrained_opf(network, uncertainty, delta=delta, engine="newton")
    validation = result.validate(10_000)
    print(
        f"delta = {delta}: {result.cost - cheapest.cost:,.0f} more per hour; the worst limit "
        f"fails in {validation.limits['rate'].max():.2%} of true power flows"
    )
