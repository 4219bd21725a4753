"""Joint chance constraints: the rate in true power flows, and the cost beside simpler shares."""

import warnings
from typing import Any
from unittest.mock import patch

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, arguments, show, timed, unit_seconds

STUDIES = [("case57_ieee", 4), ("case118_ieee", 6), ("case300_ieee", 10), (PAPER_CASE, 10)]


def compare(name: str, areas: int, delta: float, unit: float, samples: int) -> list[Any]:
    network = sp.read_case(name)
    study, options = (network, sp.load_areas(network, areas, 0.01)), {"engine": "newton"}
    options |= {"saturate": True, "participation": "range"} if name == PAPER_CASE else {}

    def outcome(result: sp.ChanceResult) -> tuple[str, sp.Validation]:
        checked = result.validate(samples)
        return f"{result.cost - result.deterministic_cost:,.1f} ({checked.any_rate:.2%})", checked

    seconds, priced = timed(sp.chance_constrained_opf, *study, delta=delta, joint=True, **options)
    with patch("spice_pyomo.dispatch.tuning.PRICED_ROUNDS", 0):
        even, checked = outcome(
            sp.chance_constrained_opf(*study, delta=delta, joint=True, **options)
        )
    boole = "not run"
    if name != PAPER_CASE:  # in Boole's favour, only the limits that ever fail are counted
        level = max(delta / (checked.limits["rate"] > 0).sum(), 1e-4)
        boole = outcome(sp.chance_constrained_opf(*study, delta=level, **options))[0]
    return [
        f"{name}, {areas}",
        delta,
        outcome(priced)[0],
        even,
        boole,
        priced.iterations,
        seconds / unit,
    ]


def main() -> None:
    quick = arguments(__doc__).quick
    warnings.simplefilter("ignore", sp.SpiceWarning)
    unit, rows = unit_seconds(quick), []
    for name, areas in [("case5_pjm", 2)] if quick else STUDIES:
        for delta in (0.1,) if quick else (0.05, 0.1):
            rows.append(compare(name, areas, delta, unit, 1000 if quick else 20_000))
            print(*rows[-1], flush=True)
    header = ["Case, areas", "δ", "By price", "One tuned level", "Boole", "Rounds", "Time in P"]
    show("Cost above the plain OPF (joint rate)", header, rows)


if __name__ == "__main__":
    main()
