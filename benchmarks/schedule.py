"""A day of 24 hours with a store and ramps, without uncertainty and with it."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import PAPER_CASE, command, run_parts, show, unit_seconds

# The store's bus, MW and MWh, and the ramp.
DAYS = {"case118_ieee": (59, 150, 400, 0.2), PAPER_CASE: (4, 500, 2000, 0.3)}
UNCERTAIN = "--areas 10 --epsilon 0.01 --saturate --participation range"


def _row(case: str, uncertain: bool, validate: bool, quick: bool) -> list[object]:
    bus, power, energy, ramp = DAYS[case]
    factors = 0.82 + 0.18 * np.sin((np.arange(2 if quick else 24) - 10) * np.pi / 12)
    with tempfile.TemporaryDirectory() as folder:
        profile = Path(folder) / "day.csv"
        profile.write_text("load_factor\n" + "\n".join(map(repr, factors.tolist())))
        run = command(
            f"schedule {case} --profile {profile} --ramp {ramp} --json {UNCERTAIN * uncertain} "
            f"--storage bus={bus},power_mw={power},energy_mwh={energy},efficiency=0.92 "
            + ("--samples 2000" if validate else "--no-validate")
        )
    found = json.loads(run.output)
    row = [case, "Chance-constrained" if uncertain else "Plain", f"{found['cost']:,.1f}"]
    row += (
        [found["holds"]]
        if validate
        else [run.seconds, run.seconds / unit_seconds(quick), run.gigabytes]
    )
    print(*row, flush=True)
    return row


def speed(quick: bool) -> None:
    cases = list(DAYS)[: 1 if quick else None]
    rows = [_row(case, uncertain, False, quick) for case in cases for uncertain in (False, True)]
    show("Whole commands", ["Case", "Schedule", "Cost", "Seconds", "In P", "Peak GB"], rows)


def validity(quick: bool) -> None:
    rows = [_row(case, True, True, quick) for case in list(DAYS)[: 1 if quick else None]]
    show("In 2,000 true power flows an hour", ["Case", "Schedule", "Cost", "Holds"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "validity": validity})
