"""What curtailment saves on RTS-GMLC, as its wind farms grow to their real size.

The farms and their recorded errors are those of recorded_wind.py, beside which this script runs.
"""

from recorded_wind import DELTA, OPTIONS, hourly_wind, study

import spice_pyomo as sp


def dispatch(size, curtail):
    """None if no dispatch holds the limits."""
    network, (forecasts, actuals) = sp.read_case("case73_ieee_rts"), hourly_wind(size)
    farms = study(
        network, forecasts, {"errors": actuals - forecasts}, lambda _: {"curtail": curtail}
    )
    try:
        return sp.chance_constrained_opf(
            network, farms, delta=DELTA, participation="optimal", **OPTIONS
        )
    except sp.SolveError:
        return None


if __name__ == "__main__":
    print("| Size | Expected cost, all taken | Curtailed | Share of each farm |\n|---|---|---|---|")
    for size in (0.3, 0.5, 0.7, 1.0):
        whole, cut = dispatch(size, curtail=False), dispatch(size, curtail=True)
        costs = (f"{each.expected_cost:,.0f}" if each else "No dispatch" for each in (whole, cut))
        shares = ", ".join(f"{share:.2f}" for share in cut.plants["share"])
        print(f"| {size:.0%} | {' | '.join(costs)} | {shares} |")
