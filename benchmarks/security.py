"""Dispatches that survive outages: known costs, PGLib's cases, and the time for the paper's."""

import json
import warnings
from collections import Counter
from typing import Any

import numpy as np

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, arguments, command, show, timed, unit_seconds
from benchmarks.pglib import baseline
from benchmarks.polar_outage import AfterOutage
from spice_pyomo.network import Loss

# The rows of case_ACTIVSg500 that arXiv 2510.13333 loses: its first 50 that leave the grid whole.
PUBLISHED_BRANCHES = [
    *(2, 3, 5, 6, *range(8, 17), 18, 19, *range(21, 25), 26, 27, *range(29, 36), 37, 38, 39),
    *(*range(41, 48), 50, 51, 53, 54, 56, 57, *range(59, 65)),
]
_CAUSES = {"vm_pu": "voltage", "balancing_mw": "reserve", "": "no power flow"}


def secure(
    network: sp.Network, outages: sp.Outages, shares: str, checked: int
) -> tuple[Any, list[Any]]:
    """The dispatch, and its cells: rounds, seconds, and the worst excess by separate arithmetic,
    after the outages that bind and up to so many other secure ones."""
    seconds, found = timed(
        sp.optimal_power_flow, network, outages=outages, saturate=True, participation=shares
    )
    table, weights = found.outages, np.zeros(len(network.gen))
    weights[network.grid.gen - 1] = found.network.participation[:, 1]
    claimed = table[table["status"] == "secure"]
    chosen = {*claimed.index[claimed["binding"]], *claimed.index[:: 1 + len(claimed) // checked]}
    worst = -np.inf
    for i in chosen:
        polar = AfterOutage(found.network, outages.listed[i], weights, saturate=True)
        flow = polar.solve()
        worst = max(worst, np.inf if flow is None else polar.excesses(flow, outages).max())
    return found, [found.iterations, round(seconds), f"{max(worst, 0):.0e}"]


def known(quick: bool, _: int) -> None:
    studies = [("case_ACTIVSg500", count, {"rating": "A"}, "equal") for count in (10, 50)]
    studies += [("case118_ieee", 0, {"rating": "A", "rating_factor": 1.5}, "range")]
    studies += [(PAPER_CASE, 0, {"voltage_band": 0.05}, "range")]
    rows = []
    for name, count, limits, shares in studies[: 1 if quick else None]:
        network = sp.read_case(name)
        whole = (b for b in network.grid.branch if not len(Loss.of(network.grid, [b]).buses))
        outages = sp.outages(network, branches=PUBLISHED_BRANCHES[:count] or whole, **limits)
        found, cells = secure(network, outages, shares, 1 + len(outages))
        aside = found.outages.query("status != 'secure'")["row"].tolist()
        rows.append([name, len(outages), f"{found.cost:,.0f}", aside or "None", *cells])
    header = ["Case", "Outages", "Cost", "Set aside", "Rounds", "Seconds", "Worst excess (p.u.)"]
    show("Known costs", header, rows)


def set_aside(name: str) -> list[Any]:
    network = sp.read_case(name)
    found, cells = secure(network, sp.outages(network, voltage_band=0.05), "range", 40)
    aside = found.outages.query("status != 'secure'")["worst_quantity"]
    causes = Counter(_CAUSES.get(quantity, "flow") for quantity in aside)
    counts = [causes[cause] for cause in ("flow", *_CAUSES.values())]
    row = [
        name,
        len(found.outages),
        *counts,
        f"{found.cost / baseline()[name][1] - 1:z.2%}",
        *cells,
    ]
    print(*row, flush=True)
    return row


def pglib(quick: bool, buses: int) -> None:
    sizes = {name: size for name, (size, _) in baseline().items() if "__" not in name}
    rows = [set_aside(name) for name, size in sizes.items() if size <= (5 if quick else buses)]
    header = ["Case", "Outages", "Flow", "Voltage", "Reserve", "No power flow", "Security adds"]
    show("Set aside, by cause", [*header, "Rounds", "Seconds", "Worst excess (p.u.)"], rows)


def speed(quick: bool, _: int) -> None:
    case, unit = "case5_pjm" if quick else PAPER_CASE, unit_seconds(quick)
    secure = f"{case} --outages all --voltage-band 0.05 --saturate --participation range --json"
    uncertain = f"{secure} --areas {2 if quick else 10} --epsilon 0.01"
    rows = []
    for work, line in (
        ("Secure OPF", f"opf {secure}"),
        ("Secure chance-constrained OPF", f"ccopf {uncertain} --engine newton --no-validate"),
        ("Risk sweep", f"sweep {uncertain} --dispatch opf"),
    ):
        run = command(line)
        cost = json.loads(run.output).get("cost")
        rows.append(
            [work, run.seconds, run.seconds / unit, run.gigabytes, f"{cost:,.0f}" if cost else ""]
        )
        print(*rows[-1], flush=True)
    show(
        f"Every branch of {case}", ["Work", "Seconds", "In P", "GB, largest process", "Cost"], rows
    )


def main() -> None:
    parts = {"known": known, "pglib": pglib, "speed": speed}
    given = arguments(__doc__, list(parts), buses=3000)
    warnings.simplefilter("ignore", sp.SpiceWarning)
    for name in given.only:
        parts[name](given.quick, given.buses)


if __name__ == "__main__":
    main()
