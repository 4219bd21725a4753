"""Generators that stop at their limits: accuracy, speed, and the chance-constrained OPF."""

from typing import Any

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, run_parts, show, timed, unit_seconds
from benchmarks.pglib import baseline

STUDIES = [("case57_ieee", 4, 0.03), ("case118_ieee", 6, 0.03), ("case500_goc", 10, 0.02)]
NEWTON = {"engine": "newton", "saturate": True}


def accuracy(quick: bool) -> None:
    rows, count = [], 200 if quick else 10_000
    studies = [(*study, "OPF") for study in STUDIES]
    studies += [(PAPER_CASE, 10, 0.02, "OPF"), (PAPER_CASE, 10, 0.02, "file")]
    for name, areas, epsilon, dispatch in studies[: 1 if quick else None]:
        network = sp.read_case(name)
        network = sp.optimal_power_flow(network).network if dispatch == "OPF" else network
        uncertainty = sp.load_areas(network, areas, epsilon)
        expansion = sp.spice(network, uncertainty, **NEWTON)
        errors = sp.check_expansion(expansion, count).errors
        truth = sp.monte_carlo(network, uncertainty, count, saturate=True).risk()
        both = expansion.risk(count).merge(truth, on=["quantity", "element", "side"])
        rows.append(
            [
                f"{name}, {areas}, {epsilon}",
                dispatch,
                errors.loc["vm_pu", "rms"],
                errors.loc[["s_from_mva", "s_to_mva"], "max"].max(),
                100 * (both["probability_x"] - both["probability_y"]).abs().max(),
                sp.check_expansion(expansion).trusted,
            ]
        )
    header = ["V rms (p.u.)", "Flow max (MVA)", "Worst risk (points)", "Trusted"]
    show("Against saturated power flows", ["Case, areas, ε", "Dispatch", *header], rows)


def speed(quick: bool) -> None:
    unit = unit_seconds(quick)
    network = sp.optimal_power_flow(sp.read_case("case14_ieee" if quick else PAPER_CASE)).network
    study = network, sp.load_areas(network, 10, 0.02)
    works = {
        "10,000 saturated power flows": lambda: sp.monte_carlo(*study, saturate=True),
        "The same with `enforce_q_limits`": lambda: sp.monte_carlo(*study, enforce_q_limits=True),
        "The expansion and its risk table": lambda: sp.spice(*study, **NEWTON).risk(),
        "Chance-constrained OPF, shares by range": lambda: sp.chance_constrained_opf(
            *study, participation="range", **NEWTON
        ),
    }
    # Each work needs another model than the one before, so each builds its own.
    times = [[timed(work)[0] for work in works.values()] for _ in range(1 if quick else 3)]
    medians = [sorted(column)[len(column) // 2] for column in zip(*times, strict=True)]
    rows = [[name, t, t / unit] for name, t in zip(works, medians, strict=True)]
    show("Speed with saturation", ["Work", "Seconds", "In P"], rows)


def dispatches(quick: bool) -> None:
    rows: list[list[Any]] = []
    for name, (buses, _) in baseline().items():
        if buses > (5 if quick else 3000) or "__" in name:
            continue
        network = sp.read_case(name)
        loads = int((network.bus[:, 2:4] != 0).any(axis=1).sum())
        uncertainty = sp.load_areas(network, min(10, loads), 0.01)
        try:
            seconds, result = timed(
                sp.chance_constrained_opf, network, uncertainty, participation="range", **NEWTON
            )
            checked = result.validate()
            worst = f"{checked.limits['rate'][0]:.2%}"
            rows.append(
                [name, checked.holds, result.iterations, f"{result.cost:,.0f}", worst, seconds]
            )
        except sp.SolveError as error:
            rows.append([name, False, "", "", " ".join(str(error).split())[:400], ""])
        print(*rows[-1], flush=True)
    show("Validated dispatches", ["Cases", "Validated"], [[len(rows), sum(r[1] for r in rows)]])
    header = ["Case", "Holds", "Rounds", "Cost", "Worst limit, or what blocks", "Seconds"]
    show("The others", header, [row for row in rows if not row[1]])


if __name__ == "__main__":
    run_parts(__doc__, {"accuracy": accuracy, "speed": speed, "dispatches": dispatches})
