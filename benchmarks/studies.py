"""Accuracy beyond the paper's case: other uncertainty, and both chance-constrained methods."""

from functools import partial
from pathlib import Path

import numpy as np

import spice_pyomo as sp
from benchmarks.common import command, run_parts, show, timed, unit_seconds
from benchmarks.lightsim import Peer

STUDIES = Path(__file__).parent.parent / "tests" / "data" / "studies"


def uncertainty(quick: bool) -> None:
    count, rows = 200 if quick else 10_000, []
    for case, name in (
        ("case118_ieee", "wind"),
        ("case118_ieee", "correlated"),
        ("case33bw", "feeder"),
    ):
        network = sp.read_case(case)
        study = sp.read_uncertainty(network, STUDIES / f"{name}.toml")
        expansion = sp.spice(network, study, engine="newton")
        errors = sp.check_expansion(expansion, count).errors
        ours, truth = (
            expansion.sample(count).summary(),
            sp.monte_carlo(network, study, count).summary(),
        )
        gap = (ours - truth)[["p_below", "p_above"]].abs().max(axis=None)
        flow = errors.loc[["s_from_mva", "s_to_mva"], "max"].max()
        rows.append([f"{case}, {name}", len(study.names), *errors.loc["vm_pu"], flow, f"{gap:.2%}"])
    header = ["Study", "Inputs", "V rms (p.u.)", "V max", "Flow max (MVA)", "Largest gap in a risk"]
    show("Against true power flows at the same inputs", header, rows)

    network, rows = sp.read_case("case118_ieee"), []
    loads = {"bus": "all", "epsilon": 0.03, "distribution": "normal"}
    whole = {"loads": loads, "correlation": {"coefficient": 0.8}}
    truth = sp.monte_carlo(network, sp.read_uncertainty(network, whole), 4 * count).summary(
        quantiles=()
    )
    for components in (5,) if quick else (5, 20, 50):
        study = sp.read_uncertainty(
            network, whole | {"correlation": {"coefficient": 0.8, "components": components}}
        )
        ours = sp.spice(network, study, engine="newton").summary(4 * count, quantiles=())
        ratio = (ours["std"] / truth["std"]).loc["s_from_mva"]
        rows.append([components, f"{study.kept_variance:.1%}", ratio.median(), ratio.min()])
    header = ["Components", "Variance kept", "Flow deviation over the true one, median", "Least"]
    show("Principal components against Monte Carlo of all 99 loads", header, rows)


def iterative(quick: bool) -> None:
    cases = (
        {"case30_ieee": 3}
        if quick
        else {"case30_ieee": 3, "case57_ieee": 4, "case118_ieee": 6, "case300_ieee": 10}
    )
    rows = []
    for case, areas in cases.items():
        network = sp.read_case(case)
        study = sp.load_areas(network, areas, 0.01)
        for delta in (0.05, 0.01):
            try:
                seconds, result = timed(
                    sp.chance_constrained_opf, network, study, delta=delta, engine="newton"
                )
            except sp.SolveError as error:
                print(f"{case}, δ = {delta}: {error}")
                continue
            check = result.validate()
            worst = check.limits.iloc[0]
            rows.append(
                [
                    f"{case}, {areas}",
                    delta,
                    result.iterations,
                    seconds,
                    f"{result.cost / result.deterministic_cost - 1:.2%}",
                    f"{worst['rate']:.2%} ({worst['rate_low']:.2%} to {worst['rate_high']:.2%})",
                    f"{peer_rate(result, study):.2%}",
                    f"{check.any_rate:.0%}",
                ]
            )
    header = ["Case, areas", "δ", "Rounds", "Seconds", "Extra cost", "Worst limit (95% interval)"]
    show("Iterative method, ε = 0.01", [*header, "By lightsim2grid", "Any limit"], rows)


def peer_rate(result: sp.ChanceResult, study: sp.Uncertainty) -> float:
    """The worst limit's rate in lightsim2grid's power flows at the validation's inputs."""
    network, peer = result.network, Peer(result.network, study.areas, 0.01)
    sweep = peer.solve(study.sample(10_000, seed=1), outputs=True)
    voltages, outputs = sweep.get_voltages()[:, : len(network.bus)], sweep.get_gen_results()
    gen, rating = network.gen, network.branch[:, 5]
    checks = [
        (100 * abs(voltages), 100 * network.bus[:, 12], 100 * network.bus[:, 11]),
        (outputs[..., 0], gen[:, 9], gen[:, 8]),
        (outputs[..., 1], gen[:, 4], gen[:, 3]),
        *((flows, -np.inf, rating) for flows in peer.apparent_power(voltages)),
    ]
    return max(
        beyond.mean(axis=0).max()
        for values, low, high in checks
        for beyond in (values < low - 1e-4, values > high + 1e-4)
    )


def direct(quick: bool) -> None:
    rows = []
    for case, areas in (
        {"case14_ieee": 2}.items() if quick else {"case30_ieee": 3, "case118_ieee": 4}.items()
    ):
        network = sp.read_case(case)
        study = sp.load_areas(network, areas, 0.01)
        for name, options in {
            "iterative": {},
            "direct": {"method": "direct"},
            "direct, optimal factors": {"method": "direct", "participation": "optimal"},
            "direct, Gaussian": {"method": "direct", "multipliers": "gaussian"},
            "direct, distribution-free": {"method": "direct", "multipliers": "distribution-free"},
        }.items():
            try:
                seconds, result = timed(sp.chance_constrained_opf, network, study, **options)
            except sp.SolveError as error:
                rows.append(
                    [f"{case}, {areas}", name, "", "", str(error).splitlines()[1].strip(), ""]
                )
                continue
            worst = result.validate().limits["rate"].max()
            rows.append(
                [
                    f"{case}, {areas}",
                    name,
                    result.iterations,
                    seconds,
                    f"{result.expected_cost:,.2f}",
                    f"{worst:.2%}",
                ]
            )
    header = ["Case, areas", "Method", "Rounds", "Seconds", "Expected cost", "Worst limit"]
    show("Direct method, ε = 0.01, δ = 0.05, `ipopt` engine", header, rows)


def shares(quick: bool) -> None:
    studies = [
        ("case30_ieee", 3, 0.01, False),
        ("case118_ieee", 4, 0.01, False),
        ("case118_ieee", 6, 0.03, True),
        ("case1354_pegase", 10, 0.01, True),
    ]
    rows = []
    for case, areas, epsilon, saturate in studies[: 1 if quick else None]:
        network = sp.read_case(case)
        study = network, sp.load_areas(network, areas, epsilon)
        run = partial(sp.chance_constrained_opf, *study, saturate=saturate, engine="newton")
        seconds, chosen = timed(run, participation="optimal")
        fixed = run(participation="range" if saturate else "equal")
        rows.append(
            [
                f"{case}, {areas}, {epsilon}" + ", saturated" * saturate,
                *(f"{each.expected_cost:,.2f}" for each in (fixed, chosen)),
                f"{chosen.cost:,.2f}",
                int((chosen.solution.generators["participation"] > 0).sum()),
                chosen.iterations,
                seconds,
                seconds / unit_seconds(quick),
                chosen.validate(1000 if quick else 10_000).holds,
            ]
        )
    header = ["Case, areas, ε", "Fixed shares", "Optimal", "Nominal", "Units with a share"]
    show("Expected costs", [*header, "Rounds", "Seconds", "In P", "Holds"], rows)


def largest_direct(quick: bool) -> None:
    line = "case14_ieee --areas 2" if quick else "case1354_pegase --areas 4 --ignore-q-limits 1754"
    run = command(f"ccopf {line} --epsilon 0.01 --method direct --engine newton --top 1")
    print(f"\n{run.output}\nWhole command: {run.seconds:.0f} s, {run.gigabytes:.1f} GB")


if __name__ == "__main__":
    run_parts(
        __doc__, {p.__name__: p for p in (uncertainty, iterative, direct, shares, largest_direct)}
    )
