"""Rare risks against two million plain samples, and against OpenTURNS on lightsim2grid."""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import ndtri

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, run_parts, show, timed, unit_seconds
from benchmarks.lightsim import Peer


def with_limits_at(network: sp.Network, study: Any, risks: Any, **options: Any) -> sp.Network:
    """With ratings on its most varying branches alone, set to about these `risks`."""
    summary = sp.spice(network, study, engine="newton", **options).summary(2000, quantiles=())
    ends = summary.loc[["s_from_mva", "s_to_mva"]].groupby("element")[["mean", "std"]].max()
    ends = ends[ends["mean"] > 8 * ends["std"]].nlargest(len(risks), "std")
    bus, gen, branch = network.bus.copy(), network.gen.copy(), network.branch.copy()
    bus[:, 11:13], branch[:, 5] = (2, 0.1), 0
    if not options:
        gen[:, [3, 8]], gen[:, [4, 9]] = gen[:, [3, 8]] + 1e5, gen[:, [4, 9]] - 1e5
    branch[ends.index - 1, 5] = ends["mean"] - ndtri(risks) * ends["std"]
    return replace(network, bus=bus, gen=gen, branch=branch)


def _studies() -> Any:
    network = sp.optimal_power_flow(sp.read_case("matpower:case30")).network
    loads = {"areas": {"by": 3, "epsilon": 0.05, "distribution": "normal"}}
    farm = {"forecast_mw": 8, "std_mw": 1.5}
    farms = [
        farm | {"bus": 8, "distribution": {"name": "gamma", "a": 3}},
        farm | {"bus": 21, "distribution": {"name": "beta", "a": 2, "b": 4}},
    ]
    joined = {"wind": farms, "correlation": {"sources": "wind", "coefficient": 0.6}}
    for name, study, options in (
        ("Normal loads", loads, {}),
        ("With a copula of skewed farms, saturated", loads | joined, {"saturate": True}),
    ):
        study = sp.read_uncertainty(network, study | {"participation": "equal"})
        yield name, with_limits_at(network, study, [1e-4] * 3, **options), study, options


def coverage(quick: bool) -> None:
    rows, seeds = [], 2 if quick else 100
    for name, network, study, options in _studies():
        plain = sp.monte_carlo(
            network,
            study,
            20_000 if quick else 2_000_000,
            seed=10**6,
            keep_samples=False,
            **options,
        )
        index = ["quantity", "element", "side"]
        truth = plain.risk().set_index(index).query("probability > 2e-5")
        truth = truth[~truth.index.get_level_values(1).duplicated()]
        found = [
            sp.assess_risk(
                network, study, rare=True, engine="newton", seed=seed, samples=2000, **options
            )
            for seed in range(seeds)
        ]
        for limit, row in truth.iterrows():
            own = np.array(
                [f.table.set_index(index).loc[limit, _COLUMNS] for f in found], dtype=float
            )
            rows.append([name, row["where"], *_judged(own, row[_COLUMNS])])
        own = np.array([[*vars(f.any_limit).values()][:3] for f in found])
        rows.append(
            [name, "Any limit", *_judged(own, [plain.limit_tally.failing / len(plain)] * 3)]
        )
    header = [
        "Study",
        "Limit",
        "Plain samples",
        "Their interval",
        "Mean estimate",
        "Covers it",
        "Covers plain",
    ]
    show(f"case30, {seeds} seeds", header, rows)


_COLUMNS = ["probability", "probability_low", "probability_high"]


def _judged(estimates: np.ndarray, plain: Any) -> list[Any]:
    """The mean over the seeds is some ten times as exact as the plain samples."""
    (p, low, high), (truth, least, most) = estimates.T, plain
    covers = [int(((low <= x) & (x <= high)).sum()) for x in (p.mean(), truth)]
    return [
        f"{truth:.2e}",
        f"{least:.2e} to {most:.2e}" * (least < most),
        f"{p.mean():.2e}",
        *covers,
    ]


def speed(quick: bool) -> None:
    network = sp.read_case("case118_ieee" if quick else PAPER_CASE)
    study = sp.load_areas(network, 10, 0.01, "normal")
    network = with_limits_at(network, study, np.geomspace(6e-7, 2e-9, 20))
    seconds, found = timed(sp.assess_risk, network, study, rare=True, engine="newton")
    rare = found.table.drop_duplicates("element").head(20)
    span = f"{rare['probability'].max():.1e} to {rare['probability'].min():.1e}"
    rows = [["`assess_risk`, 20 limits", span, rare["relative_error"].max(), seconds]]
    first = rare.iloc[0]
    rows.append(
        ["Of those, the first", f"{first['probability']:.2e}", first["relative_error"], np.nan]
    )
    if find_spec("openturns"):
        seconds, (p, error) = timed(_by_openturns, network, study, first)
        rows.append(["OpenTURNS on lightsim2grid, that one", f"{p:.2e}", error, seconds])
    header = ["Method", "Probability", "Largest relative error", "Seconds", "In P"]
    show(network.name, header, [[*row, row[-1] / unit_seconds(quick)] for row in rows])


def _by_openturns(network: sp.Network, study: Any, limit: Any) -> tuple[float, float]:
    """FORM, and then importance sampling at its design point."""
    import openturns as ot

    peer, end = Peer(network, study.areas, 0.01), int(limit["quantity"] == "s_to_mva")

    def flow(inputs: Any) -> Any:
        return peer.apparent_power(peer.voltages(np.array(inputs)))[end][:, [limit["element"] - 1]]

    function = ot.PythonFunction(10, 1, func_sample=flow)
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-2, function.getEvaluation()))
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(10)))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * 10)
    solver.setMaximumConstraintError(1e-2)
    solver.setMaximumAbsoluteError(1e-2)
    form = ot.FORM(solver, ot.ThresholdEvent(output, ot.Greater(), limit["limit"]))
    form.run()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setBlockSize(100)
    sampling.setMaximumOuterSampling(100)
    sampling.setMaximumCoefficientOfVariation(0.1)
    sampling.run()
    result = sampling.getResult()
    return result.getProbabilityEstimate(), result.getCoefficientOfVariation()


if __name__ == "__main__":
    run_parts(__doc__, {"coverage": coverage, "speed": speed})
