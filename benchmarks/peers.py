"""Speed and memory beside lightsim2grid, and how they grow with the job."""

import statistics
from functools import partial

import numpy as np

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, command, process, run_parts, show, timed, unit_seconds
from benchmarks.lightsim import Peer

FIT_SAMPLES = 132
EVERY_LOAD = [(PAPER_CASE, 673), ("case2869_pegase", 1491)]
LIBRARIES = """
import gc; gc.disable()
import spice_pyomo.support.imports, click, llvmlite.binding, pandas, pyomo.core, threadpoolctl
import scipy.sparse.csgraph, scipy.sparse.linalg, scipy.special
gc.freeze()
"""
CALL = """
import time, spice_pyomo as sp
network = sp.read_case({case!r})
uncertainty = sp.load_areas(network, {areas}, {epsilon})
began = time.perf_counter()
{call}
print(time.perf_counter() - began)
"""


def first_call(
    call: str, case: str, areas: int, epsilon: float, repeats: int
) -> tuple[float, float]:
    """The median seconds of a call in a fresh process, and that process's peak gigabytes."""
    code = CALL.format(case=case, areas=areas, epsilon=epsilon, call=call)
    runs = [process("-c", code) for _ in range(repeats)]
    return statistics.median(float(run.output) for run in runs), runs[0].gigabytes


def targets(quick: bool) -> None:
    unit, repeats = unit_seconds(quick), 1 if quick else 5
    case, areas = ("case30_ieee", 3) if quick else (PAPER_CASE, 10)
    lift = [] if quick else [1754]
    paper = f"uq {case} --areas {areas} --epsilon 0.03"
    big = ("case_ACTIVSg200",) * 2 if quick else ("case_ACTIVSg10k", "case_ACTIVSg70k")
    hard = "case5_pjm" if quick else "case2853_sdet"

    def whole(line: str, times: int = 1) -> tuple[float, float]:
        run = command(line, min(times, repeats))
        return run.seconds, run.gigabytes

    def call(text: str, epsilon: float = 0.03, times: int = 5) -> tuple[float, float]:
        return first_call(text, case, areas, epsilon, min(times, repeats))

    chance = (
        f"sp.chance_constrained_opf(network, uncertainty, engine='newton', ignore_q_limits={lift})"
    )
    work = {
        "`sp.spice`, first call": lambda: call("sp.spice(network, uncertainty, engine='newton')"),
        "`uq`": lambda: whole(f"{paper} --engine newton", 5),
        "`uq --engine ipopt`": lambda: whole(paper, 3),
        "The same with an exponential load at every bus, model and edit included": lambda: call(
            "m = sp.power_flow_model(network, uncertainty)\n"
            "for b in m.buses:\n"
            "    factor = (m.vr[b] ** 2 + m.vi[b] ** 2) ** 0.75\n"
            "    m.pd[b], m.qd[b] = m.pd[b].expr * factor, m.qd[b].expr * factor\n"
            "sp.spice(network, uncertainty, engine='newton', model=m)"
        ),
        "`sp.monte_carlo`": lambda: call("sp.monte_carlo(network, uncertainty, 10_000)"),
        "`sp.chance_constrained_opf`, ε = 0.01": lambda: call(chance, 0.01, 3),
        f"`uq`, {6 if quick else 100} areas, ε = 0.01": lambda: whole(
            f"uq {case} --areas {6 if quick else 100} --epsilon 0.01 --engine newton"
        ),
        **{
            f"`uq {name}`, every load ({loads:,}), ε = 0.01": partial(
                whole, f"uq {name} --areas {loads} --epsilon 0.01 --engine newton"
            )
            for name, loads in ([("case57_ieee", 42)] if quick else EVERY_LOAD)
        },
        f"`opf {hard}`": lambda: whole(f"opf {hard}"),
        f"`uq {big[0]}`, ε = 0.01": lambda: whole(f"uq {big[0]} --epsilon 0.01 --engine newton", 3),
        f"`uq {big[1]}`, ε = 0.005": lambda: whole(f"uq {big[1]} --epsilon 0.005 --engine newton"),
        "`summary()` of all quantities": lambda: call(
            "e = sp.spice(network, uncertainty, engine='newton')\n"
            "began = time.perf_counter(); e.summary()"
        ),
        "Importing the libraries that `uq` needs, and no more": lambda: (
            (run := process("-c", LIBRARIES, repeats=repeats)).seconds,
            run.gigabytes,
        ),
        "`--help`": lambda: whole("--help", 5),
    }
    rows = []
    for name, measure in work.items():
        seconds, gigabytes = measure()
        rows.append((name, seconds, seconds / unit, gigabytes))
    show(f"Time and memory on {case}", ["Work", "Seconds", "In P", "Peak GB"], rows)


def monomials(xi: np.ndarray) -> np.ndarray:
    padded = np.column_stack([np.ones(len(xi)), xi])
    i, j = np.triu_indices(padded.shape[1])
    return padded[:, i] * padded[:, j]


def fitted(peer: Peer, xi: np.ndarray, voltages: np.ndarray) -> list[np.ndarray]:
    """The rival at its best: polynomials for the magnitudes and each end's P + jQ themselves."""
    inverse = np.linalg.pinv(monomials(xi))
    return [inverse @ values for values in (abs(voltages), *peer.complex_power(voltages))]


def against_the_fit(quick: bool) -> None:
    """Both methods at a row of new operating points, in turns, and their errors at the last."""
    network = sp.read_case("case30_ieee" if quick else PAPER_CASE)
    areas = sp.load_areas(network, 10, 0.03).areas
    times = []
    for step in range(3 if quick else 31):
        case = network.to_dict()
        case["bus"][:, 2:4] *= 1 - step / 5000
        case["gen"][:, 1] *= 1 - step / 5000
        moved = sp.read_case(case)
        uncertainty = sp.load_areas(moved, areas, 0.03)
        ours, expansion = timed(sp.spice, moved, uncertainty, engine="newton")
        ours += timed(expansion.evaluate, np.zeros((1, 10)))[0]  # which expands the flows

        setting_up, peer = timed(Peer, moved, areas, 0.03)
        xi = uncertainty.sample(FIT_SAMPLES, seed=step)
        solving, voltages = timed(peer.voltages, xi)
        fitting, fit = timed(fitted, peer, xi, voltages)
        times.append((ours, solving + fitting, setting_up))
    ours, theirs, setting_up = np.median(times[1:], axis=0)

    xi = uncertainty.sample(1000, seed=99)
    truth, samples = peer.voltages(xi), expansion.evaluate(xi)

    def errors(vm: np.ndarray, flow: np.ndarray) -> tuple[float, float]:
        worst = np.abs(flow - peer.apparent_power(truth)[0]).max()
        return float(np.sqrt(np.mean((vm - abs(truth)) ** 2))), float(worst)

    show(
        "A new operating point of the same grid",
        ["Method", "Seconds", "Of the fit's", "Voltage error, rms (p.u.)", "Flow error, max (MVA)"],
        [
            (
                "`sp.spice`",
                ours,
                ours / theirs,
                *errors(samples.vm_pu.to_numpy(), samples.s_from_mva.to_numpy()),
            ),
            (
                f"{FIT_SAMPLES} power flows and a fit",
                theirs,
                1.0,
                *errors(*(abs(monomials(xi) @ f) for f in fit[:2])),
            ),
            ("Loading the grid for the fit, not counted", setting_up, setting_up / theirs, "", ""),
        ],
    )


def growth(quick: bool) -> None:
    small = "uq case1354_pegase --engine newton --epsilon 0.01"
    pairs = {
        "Buses: 1,354 to 13,659": (
            f"{small} --dispatch file",
            "uq case13659pegase --engine newton --epsilon 0.001",
        ),
        "Buses: 10,000 to 70,000": tuple(
            f"uq case_ACTIVSg{n}k --engine newton --epsilon 0.005" for n in (10, 70)
        ),
        "`uq` samples: 10⁵ to 10⁶": (f"{small} --samples 100000", f"{small} --samples 1000000"),
        "`mc` samples: 10⁴ to 10⁵": ("mc case1354_pegase", "mc case1354_pegase --samples 100000"),
        "Basis: 496 to 5,151": (f"{small} --areas 30", f"{small} --areas 100 --basis full"),
    }
    if quick:
        pairs = {"Samples: 100 to 1,000": ("mc case9 --samples 100", "mc case9 --samples 1000")}
    rows = []
    for name, lines in pairs.items():
        a, b = map(command, lines)
        seconds = f"{a.seconds:.1f} to {b.seconds:.1f}", b.seconds / a.seconds
        memory = f"{a.gigabytes:.2f} to {b.gigabytes:.2f}", b.gigabytes / a.gigabytes
        rows.append((name, *seconds, *memory))
    show("Growth", ["Job", "Seconds", "Times", "Peak GB", "Times"], rows)
    refusal = command("uq case1354_pegase --areas 300 --degree 4 --basis full", status=2)
    print(f"\nA request for degree 4 in 300 inputs is refused in {refusal.seconds:.1f} s.")


if __name__ == "__main__":
    run_parts(__doc__, {"targets": targets, "fit": against_the_fit, "growth": growth})
