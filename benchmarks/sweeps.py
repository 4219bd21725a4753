"""Branch outages on one worker and on two, with 10 areas and 10,000 samples a scenario."""

import warnings

import numpy as np

import spice_pyomo as sp
from benchmarks.common import arguments, show, timed, unit_seconds

# The number of outages, spread evenly over the case's branches. None is all.
FULL = {"case118_ieee": None, "case1354_pegase": 100}
QUICK = {"case118_ieee": 6}


def measure(case: str, outages: int | None, unit: float) -> list[object]:
    network = sp.read_case(case)
    uncertainty = sp.load_areas(network, 10, 0.03)
    last = len(network.branch)
    branches = np.linspace(1, last, outages or last).round().astype(int)
    sp.sweep(network, uncertainty, branches=[])  # imports; starting the workers is timed
    (one, table), (two, again) = (
        timed(sp.sweep, network, uncertainty, branches=branches, workers=n) for n in (1, 2)
    )
    if not table.equals(again):
        raise RuntimeError(f"{case}: the table depends on the number of workers")
    statuses = table["status"].iloc[1:]
    counts = [int((statuses == status).sum()) for status in ("ok", "split", "no_solution")]
    return [case, len(branches), *counts, one, two, one / two, one / unit, two / unit]


def main() -> None:
    quick = arguments(__doc__).quick
    warnings.simplefilter("ignore", sp.SpiceWarning)
    unit = unit_seconds(quick)
    header = ["case", "outages", "solved", "split", "no solution", "1 worker (s)", "2 workers (s)"]
    header += ["speed-up", "1 worker (P)", "2 workers (P)"]
    rows = [measure(case, outages, unit) for case, outages in (QUICK if quick else FULL).items()]
    show("Branch outages", header, rows)


if __name__ == "__main__":
    main()
