"""The tables and figures of Métivier, Vuffray and Misra, measured with this package.

Figures are written to the folder paper-figures.
"""

import gc
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, arguments, process, show, timed, unit_seconds

FULL = {"cutoff": 0, "truncate": False}
SHARES = ("voltages", "with_injections", "dropped")
FIGURES = Path("paper-figures")
# The paper's own route: Pyomo models on IPOPT with their exact derivatives.
EXACT = """
import time, pyomo.environ as pyo, spice_pyomo as sp
network = sp.read_case({case!r})
model = sp.power_flow_model(network, sp.load_areas(network, {areas}, 0.03))
galerkin, ipopt = pyo.TransformationFactory("spice.galerkin"), pyo.SolverFactory("spice.ipopt")
ipopt.solve(model)
first = galerkin.create_using(model, degree=1)
ipopt.solve(first)
second = galerkin.create_using(model, degree=2, truncate={truncate}, start=first)
began = time.perf_counter()
pyo.assert_optimal_termination(ipopt.solve(second, jacobian={jacobian!r}))
print(time.perf_counter() - began)
"""


class Paper:
    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.case, self.areas, self.samples = (
            ("case14_ieee", 3, 300) if quick else (PAPER_CASE, 10, 10_000)
        )
        self.network = sp.read_case(self.case)
        self.uncertainty = sp.load_areas(self.network, self.areas, 0.03)
        self.expansion = self.spice()
        FIGURES.mkdir(exist_ok=True)

    def spice(self, engine: str = "newton", **options) -> sp.Expansion:
        return sp.spice(self.network, self.uncertainty, engine=engine, **options)

    def monte_carlo(self, seed: int, uncertainty: sp.Uncertainty | None = None) -> sp.Samples:
        return sp.monte_carlo(
            self.network, uncertainty or self.uncertainty, self.samples, seed=seed
        )

    def cutoff(self) -> None:
        rows = []
        for cutoff, safeguard in [(0, False)] + [
            (c, s) for s in (False, True) for c in (1e-10, 1e-8, 1e-6, 1e-4)
        ]:
            options = {"cutoff": cutoff, "safeguard": safeguard}
            newton, expansion = timed(self.spice, **options)
            on_ipopt = cutoff in (0, 1e-10) or (cutoff == 1e-4 and not safeguard)
            ipopt = timed(self.spice, "ipopt", **options)[0] if on_ipopt else ""
            errors = sp.check_expansion(expansion, min(self.samples, 1000)).errors
            rows.append(
                [
                    f"{cutoff:g}",
                    "on" if safeguard else "off",
                    *(f"{share:.2%}" for share in map(expansion.sparsity.get, SHARES)),
                    ipopt,
                    newton,
                    errors.loc["vm_pu", "rms"],
                    errors.loc[["s_from_mva", "s_to_mva"], "max"].max(),
                    errors.loc["qg_mvar", "max"],
                ]
            )
        header = ["Cutoff", "Safeguard", "Marked, of voltages", "With p and q", "Dropped"]
        header += ["`ipopt` (s)", "`newton` (s)", "V rms (p.u.)", "Flow max (MVA)", "Q max (MVAr)"]
        show("The cutoff", header, rows)

    def accuracy(self) -> None:
        seconds, same = timed(self.monte_carlo, 0)
        reference, rows = self.monte_carlo(1), []
        methods = {
            "Degree 1": {"degree": 1},
            "Full degree 2": FULL,
            "SPICE": {},
            "Degree 3": {"degree": 3},
        }
        for name, options in methods.items():
            newton, expansion = timed(self.spice, **options)
            ipopt = timed(self.spice, "ipopt", **options)[0] if name != "Degree 3" else ""
            samples = expansion.sample(self.samples)
            rms = float(np.sqrt(((samples.vm_pu - same.vm_pu) ** 2).mean(axis=None)))
            most = float((samples.s_from_mva - same.s_from_mva).abs().max(axis=None))
            rows.append([name, ipopt, newton, *distances(samples, reference), rms, most])
        rows.append(["Monte Carlo", "", seconds, *distances(same, reference), "", ""])
        header = ["Method", "`ipopt` (s)", "`newton` (s)", "TV of voltage", "TV of flow"]
        show("Accuracy (TV as mean / max)", [*header, "V rms (p.u.)", "Flow max (MVA)"], rows)

        first = self.spice(degree=1)
        phasors = first.coefficients("vr_pu") + 1j * first.coefficients("vi_pu")
        magnitudes = abs(phasors.to_numpy() @ np.column_stack([np.ones(len(same)), same.inputs]).T)
        widths = 0.005 * (self.network.bus[:, 11] - self.network.bus[:, 12])
        tv = list(map(tv_distance, magnitudes, reference.vm_pu.to_numpy().T, widths))
        print(f"\nDegree 1, |V| from the voltage polynomials: TV {np.mean(tv):.3f} / {max(tv):.3f}")

        bus = 14 if self.quick else 8316
        ax = Figure(figsize=(6, 3.6), layout="constrained").subplots()
        sp.plot.distribution(self.expansion, "vm_pu", bus, monte_carlo=same, ax=ax)
        linear = magnitudes[phasors.index.get_loc(bus)]
        ax.hist(
            linear,
            40,
            density=True,
            histtype="step",
            linestyle=":",
            label="Degree 1, as in the paper",
        )
        ax.set_ylim(top=1.3 * ax.get_ylim()[1])
        ax.legend(frameon=False)
        ax.figure.savefig(FIGURES / "histogram.png", dpi=130)

    def gaussian(self) -> None:
        normal = sp.load_areas(self.network, self.areas, 0.03, "normal")
        reference = self.monte_carlo(1, normal)
        rows = {
            "SPICE, built for uniform inputs": self.expansion.evaluate(normal.sample(self.samples)),
            "Gaussian Monte Carlo": self.monte_carlo(0, normal),
            "Uniform Monte Carlo": self.monte_carlo(0),
        }
        show(
            "Against Gaussian Monte Carlo (TV as mean / max)",
            ["Method", "TV of voltage", "TV of flow"],
            [[name, *distances(samples, reference)] for name, samples in rows.items()],
        )

    def areas_and_time(self) -> None:
        times = {}
        for epsilon in (0.03, 0.01):
            for areas in (2, 3) if self.quick else range(2, 14):
                study = self.network, sp.load_areas(self.network, areas, epsilon)
                gc.collect()  # the last Pyomo models, whose collection would land in a short time
                sp.spice(*study, degree=1, engine="newton")  # builds the model that all share
                row = times[epsilon, areas] = {
                    "Monte Carlo": timed(sp.monte_carlo, *study, self.samples)[0]
                }
                for engine in ("newton", "ipopt") if areas in (2, 4, 7, 10, 13) else ("newton",):
                    for name, options in (("Full", FULL), ("SPICE", {})):
                        row[f"{name}, {engine}"] = timed(
                            sp.spice, *study, engine=engine, **options
                        )[0]
        table = pd.DataFrame(times).T
        rows = [[*at, *(row.get(name, "") for name in table.columns)] for at, row in times.items()]
        show("Seconds by number of areas", ["ε", "Areas", *table.columns], rows)
        ax = Figure(figsize=(6.5, 3.8), layout="constrained").subplots()
        for colour, name in enumerate(table.columns):
            for epsilon, line, label in ((0.03, "-", name), (0.01, "--", None)):
                ax.semilogy(table.loc[epsilon, name].dropna(), f"C{colour}.{line}", label=label)
        ax.set(xlabel="Areas (solid: ε = 0.03, dashed: ε = 0.01)", ylabel="Seconds")
        ax.figure.legend(loc="outside right upper")
        ax.figure.savefig(FIGURES / "times.png", dpi=130)

    def exact_derivatives(self) -> None:
        rows = []
        for areas in (2,) if self.quick else (2, 4, 6):
            row = [areas]
            for truncate, jacobian in ((False, "exact"), (True, "exact"), (True, "mean")):
                code = EXACT.format(
                    case=self.case, areas=areas, truncate=truncate, jacobian=jacobian
                )
                run = process("-c", code)
                row.append(f"{float(run.output):.1f} s, {run.gigabytes:.1f} GB")
            rows.append(row)
        header = ["Areas", "Full, exact Jacobian", "Truncated, exact", "Truncated, mean Jacobian"]
        show("The degree-2 solve on IPOPT", header, rows)

    def storage(self) -> None:
        uncertainty = sp.load_areas(self.network, self.areas + 3, 0.03)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.npz"
            sp.spice(self.network, uncertainty, engine="newton").save(path)
            seconds = timed(lambda: sp.load_expansion(path).summary(self.samples))[0]
            row = [len(uncertainty.names), path.stat().st_size / 1e6, seconds]
        show("Storage", ["Areas", "File (MB)", "Load, sample and summarise (s)"], [row])

    def chance_constrained(self) -> None:
        network = sp.read_case("case30_ieee") if self.quick else self.network
        study, rows = (network, sp.load_areas(network, self.areas, 0.01)), []
        lift = [] if self.quick else [1754]
        runs = [(d, e, 2) for d in (0.05, 0.01) for e in ("ipopt", "newton")] + [
            (0.01, "newton", 1)
        ]
        for delta, engine, degree in runs:
            seconds, result = timed(
                sp.chance_constrained_opf,
                *study,
                delta=delta,
                engine=engine,
                degree=degree,
                ignore_q_limits=lift,
            )
            checks = [result.validate(self.samples, seed=seed) for seed in (1, 2, 3)]
            worst = ", ".join(f"{check.limits['rate'].max():.2%}" for check in checks)
            holds = f"{sum(check.holds for check in checks)} of 3"
            rows.append(
                [
                    delta,
                    f"`{engine}`",
                    degree,
                    result.iterations,
                    seconds,
                    f"{result.cost:,.0f}",
                    worst,
                    holds,
                ]
            )
            if degree == 1:
                limits = result.validate(10 * self.samples).limits.head(3)
                named = "; ".join(
                    f"{r.where} {r.quantity} {r.rate:.2%}" for r in limits.itertuples()
                )
        header = [
            "δ",
            "Engine",
            "Degree",
            "Rounds",
            "Seconds",
            "Cost",
            "Worst limit, three validations",
            "Holds",
        ]
        show("Chance-constrained OPF", header, rows)
        print(f"\nDegree 1 on {10 * self.samples:,} power flows: {named}")


def distances(samples: sp.Samples, reference: sp.Samples) -> list[str]:
    tables = (samples.tv_distance(reference, name) for name in ("vm_pu", "s_from_mva"))
    return [f"{tv.mean():.3f} / {tv.max():.3f}" for tv in tables]


def tv_distance(a: np.ndarray, b: np.ndarray, width: float) -> float:
    counts = (
        pd.Series(np.floor(x / width + 1 / np.pi)).value_counts(normalize=True) for x in (a, b)
    )
    return float(next(counts).sub(next(counts), fill_value=0).abs().sum() / 2)


def main() -> None:
    parts = [
        "cutoff",
        "accuracy",
        "gaussian",
        "areas_and_time",
        "exact_derivatives",
        "storage",
        "chance_constrained",
    ]
    options = arguments(__doc__, parts)
    unit_seconds(options.quick)
    paper = Paper(options.quick)
    for name in options.only:
        getattr(paper, name)()


if __name__ == "__main__":
    main()
