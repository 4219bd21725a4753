"""Each heuristic of the dispatch loop taken out in turn, on PGLib's cases and the joint studies."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import spice_pyomo as sp
from benchmarks.common import arguments, show
from benchmarks.joint import STUDIES
from benchmarks.pglib import baseline
from spice_pyomo.dispatch import states, tuning
from spice_pyomo.solvers import ipopt

WITHOUT: dict[str, dict[str, Any]] = {
    "POINTS": {"POINTS": 1, "TAIL_POINTS": 10},
    "JOINT_POINTS": {"JOINT_POINTS": 1},
    "FIRST_ROUND": {"FIRST_ROUND": 1},
    "PILOT": {"FEW_LIMITS": math.inf},
    "CHECKED_REACH": {"CHECKED_REACH": -1e9},
    "NEEDLESS": {"NEEDLESS": 1e9},
    "CUSHION": {"CUSHION": 0.0},
    "LEAST_RATING": {"LEAST_RATING": -1e9},
    "STUCK": {"STUCK": 1e9},
    "CYCLING": {"CYCLING": 1e9},
    "CREEPING": {"STRIDE": 1},
    "PRICED_ROUNDS": {"PRICED_ROUNDS": 0},
    "ENOUGH": {"ENOUGH": 0.0},
    "EDGE": {"EDGE": 0},
    "NEAR_RATING": {"NEAR_RATING": 1.0, "NEAR_ANGLE": 0.0},
    "NEAR_END": {"NEAR_END": 0.0},
    "WARM": {"WARM": {}},
    "STIFF": {"STIFF": 1.0},
    "HARD_STOPS": {"HARD_STOPS": False},
}
WITH_OUTAGES: dict[str, dict[str, Any]] = {
    "WORST_OUTAGES": {"WORST_OUTAGES": math.inf, "WORST_LIMITS": math.inf},
    "OVERSHOOT": {"OVERSHOOT": 0.0, "OUTAGE_CUSHION": (0.0, 0.0)},
    "EASINGS": {"EASINGS": 0},
    "FAR": {"FAR": math.inf},
    "PENALTY": {"PENALTY": 1.0},
    "PENALISED": {"PENALISED": {}},
    "TOGETHER": {"TOGETHER": math.inf},
    "NEARLY": {"NEARLY": 0.0},
    "PATIENCE": {"PATIENCE": math.inf, "ROUNDS": 40},
    "FEW_PROBES": {"FEW_PROBES": None},
    "ROUGH": {"ROUGH": math.inf},
    "COLLAPSED": {"COLLAPSED": math.inf},
}
WITH_SHARES: dict[str, dict[str, Any]] = {
    "CONE_REACH": {"CONE_REACH": -1e9},
    "CONE_FLOOR": {"CONE_FLOOR": 1.0},
    "NEW_SHARES": {"NEW_SHARES": None},
    "WORTHWHILE": {"WORTHWHILE": math.inf},
    "FREE_ROUNDS": {"FREE_ROUNDS": math.inf},
    "BACKUP": {"BACKUP": 0.0},
}
INTACT = list(WITHOUT)
WITHOUT |= WITH_OUTAGES | WITH_SHARES | {"WARMER": {"WARMER": tuning.WARM}}


@dataclass(frozen=True)
class Outcome:
    """`steps` are IPOPT's, and `numbers` the sampled values that the margins were taken from."""

    result: Any
    error: str
    steps: int
    numbers: int

    @property
    def premium(self) -> float:
        return float(self.result.cost - self.result.deterministic_cost)


@contextmanager
def _counting(work: Counter[str]) -> Iterator[None]:
    run, reduce = ipopt._run, states.State._reduce  # noqa: SLF001

    def stepping(calls: Any, *rest: Any) -> Any:
        found = run(calls, *rest)
        work["steps"] += calls.iterations
        return found

    def reducing(*given: Any) -> Any:
        sizes.append(given[-1].size)
        return reduce(*given)

    sizes: list[int] = []
    with patch.object(ipopt, "_run", stepping), patch.object(states.State, "_reduce", reducing):
        yield
    work["numbers"] = sum(sizes)


def outcome(study: tuple[Any, ...], without: str | None, **options: Any) -> Outcome:
    """Of the chance-constrained OPF, the plain one if the study has no uncertainty, or the schedule
    if it has a profile too."""
    work: Counter[str] = Counter()
    with patch.dict(vars(tuning), WITHOUT[without] if without else {}), _counting(work):
        try:
            if len(study) == 3:
                result, error = sp.schedule(*study, **options), ""
            elif study[1] is None:
                result, error = sp.optimal_power_flow(*study, **options), ""
            else:
                result, error = sp.chance_constrained_opf(*study, engine="newton", **options), ""
        except sp.SolveError as failure:
            result, error = None, str(failure)
    return Outcome(result, error, work["steps"], work["numbers"])


def _studies(most: int) -> Iterator[tuple[tuple[Any, Any], dict[str, Any]]]:
    saturated = {"saturate": True, "participation": "range"}
    chosen = [(name, 10, saturated) for name in baseline() if "__" not in name]
    chosen += [
        (n, areas, {"joint": True} | (saturated if "pegase" in n else {})) for n, areas in STUDIES
    ]
    for name, areas, options in (each for each in chosen if baseline()[each[0]][0] <= most):
        network = sp.read_case(name)
        loads = int((network.bus[:, 2:4] != 0).any(axis=1).sum())
        yield (network, sp.load_areas(network, min(areas, loads), 0.01)), options


def main() -> None:
    given = arguments(__doc__, INTACT, buses=200)
    warnings.simplefilter("ignore", sp.SpiceWarning)
    studies, rows = list(_studies(3 if given.quick else given.buses)), []
    for name in [None, *given.only[: 2 if given.quick else None]]:
        found = [outcome(study, name, **options) for study, options in studies]
        if name is None:
            whole = found
        pairs = [(a, b) for a, b in zip(found, whole, strict=True) if a.result and b.result]
        dearer = [a.premium / b.premium - 1 for a, b in pairs if b.premium > 1e-5 * b.result.cost]
        rows.append(
            [
                name or "Nothing",
                sum("not settled" in each.error for each in found),
                f"{max(dearer, key=abs):+.1%}",
                sum(a.result.iterations for a, _ in pairs),
                sum(each.steps for each in found),
                round(sum(each.numbers for each in found) / 1e6),
            ]
        )
        print(*rows[-1], flush=True)
    header = ["Taken out", "Not settled", "Largest change in a premium", "Rounds", "IPOPT's steps"]
    show(f"{len(studies)} studies", [*header, "Millions of values"], rows)


if __name__ == "__main__":
    main()
