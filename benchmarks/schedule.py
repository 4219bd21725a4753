"""A day of 24 hours with a store and ramps, without uncertainty and with it."""

import json

import numpy as np
import pandas as pd

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, process, run_parts, show, timed, unit_seconds

# The store's bus, MW and MWh, and the ramp.
DAYS = {"case118_ieee": (59, 150, 400, 0.2), PAPER_CASE: (4, 500, 2000, 0.3)}


def one_day(case: str, uncertain: bool, hours: int) -> None:
    """Runs in a process of its own, for its peak memory."""
    network, (bus, power, energy, ramp) = sp.read_case(case), DAYS[case]
    profile = pd.Series(0.82 + 0.18 * np.sin((np.arange(hours) - 10) * np.pi / 12))
    store = {"bus": bus, "power_mw": power, "energy_mwh": energy, "efficiency": 0.92}
    study = {
        "uncertainty": sp.load_areas(network, 10, 0.01),
        "saturate": True,
        "participation": "range",
    }
    seconds, day = timed(
        sp.schedule, network, profile, storage=store, ramp=ramp, **study if uncertain else {}
    )
    holds = day.validate(2000).holds if uncertain else ""
    print(json.dumps([day.cost, len(day.history), holds, seconds]))


def _row(case: str, uncertain: bool, quick: bool) -> list[object]:
    call = f"one_day({case!r}, {uncertain}, {1 if quick else 24})"
    run = process("-c", f"from benchmarks.schedule import one_day; {call}")
    cost, rounds, holds, seconds = json.loads(run.output)
    row = [case, "Chance-constrained" if uncertain else "Plain", f"{cost:,.1f}", rounds, holds]
    print(*row, seconds, flush=True)
    return [*row, seconds, seconds / unit_seconds(quick), run.gigabytes]


def days(quick: bool) -> None:
    studies = [(case, uncertain) for case in DAYS for uncertain in (True, False)]
    rows = [_row(*study, quick) for study in studies[: 1 if quick else None]]
    show(
        "24 hours",
        ["Case", "Schedule", "Cost", "Rounds", "Holds", "Seconds", "In P", "Peak GB"],
        rows,
    )


if __name__ == "__main__":
    run_parts(__doc__, {"days": days})
