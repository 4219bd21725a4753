"""The paper's iterative chance-constrained OPF: solve, measure the spread, narrow the limits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.errors import SolveError
from spice_pyomo.formulations.components import SET_POINTS
from spice_pyomo.studies.assessment import Assessment, Assessor
from spice_pyomo.studies.dispatch_problem import DispatchProblem
from spice_pyomo.studies.elastic import solve_elastically
from spice_pyomo.studies.limits import BINDING, INWARD, Limits, Shortfall, diagnosis
from spice_pyomo.studies.optimal_power_flow import optimum

# A binding margin may exceed its need by this many deviations: 0.4 points of a 5% risk.
NEEDLESS = 0.04
_LEAST_RATING = 0.01  # the share of a rating that a margin always leaves
_STUCK = 0.8  # a fault that keeps this share of its size over a round is not going away


@dataclass(frozen=True)
class Step:
    """One round's outcome. The last step of a run is its result."""

    assessment: Assessment
    damped: bool = False


def effective(limits: Limits, margins: Array) -> tuple[Array, Array]:
    """The limits moved inward, and by how much each pair crosses. Crossed pairs meet halfway."""
    bounds = limits.true + INWARD * margins
    floor = np.where(
        limits.squared & np.isfinite(bounds[1]), _LEAST_RATING * limits.true[1], -np.inf
    )
    crossing = np.maximum(np.maximum(bounds[0], floor) - bounds[1], 0)
    paired = (crossing > 0) & np.isfinite(bounds[0])
    bounds[:, paired] = np.clip(bounds[:, paired].mean(axis=0), *limits.true[:, paired])
    bounds[1] = np.maximum(bounds[1], floor)
    return bounds, crossing


def impossible(problem: DispatchProblem, shortfalls: list[Shortfall]) -> SolveError:
    return SolveError(
        f"No dispatch of {problem.network.name} was found that holds every limit with the "
        f"probability asked for. The uncertainty needs more room here:\n"
        f"{diagnosis(problem.layout, shortfalls)}\nA larger delta or a smaller epsilon also helps."
    )


def assess(problem: DispatchProblem, assessor: Assessor, values: Array) -> Assessment:
    """Assess the dispatch in the OPF's per-symbol `values`."""
    problem.compiled.load(values)
    model = problem.model
    set_points = {n: np.array([v.value for v in model.component(n).values()]) for n in SET_POINTS}
    assessor.move_to(set_points, problem.map.state(values))
    return assessor.assess(problem.limits)


def tighten(problem: DispatchProblem, assessor: Assessor, *, cumulative: bool) -> Iterator[Step]:
    """Rounds, until every limit holds and none that binds is needlessly narrow."""
    limits = problem.limits
    limited = np.isfinite(limits.true)
    margins = np.zeros_like(limits.true)
    bounds, values = limits.true, optimum(problem).values
    shortfalls: list[Shortfall] = []
    faults, changes, share = [0.0], [], 1.0
    while True:
        found = assess(problem, assessor, values)
        needed = np.where(limited, np.maximum(INWARD * (found.nominal - found.safe), 0), 0)
        binding = limited & (np.abs(found.nominal - bounds) < BINDING)
        needless = binding & (margins - needed > NEEDLESS * found.deviation + BINDING)
        yield Step(found, share < 1)
        holds = found.holds(limits)
        if holds.all() and not shortfalls and (cumulative or share < 1 or not needless.any()):
            return

        if cumulative:
            excess = np.where(limited, np.maximum(INWARD * (limits.true - found.safe), 0), 0)
            # A margin that already covers its need is not what failed.
            margins = np.where(
                holds, margins, np.minimum(margins + excess, np.maximum(margins, needed))
            )
        else:
            matters = binding | ~holds
            changes.append(float(np.abs(needed - margins)[matters].max(initial=0)))
            if len(changes) > 3 and changes[-1] > _STUCK * changes[-3]:
                share /= 2  # cycling: margins still grow at once, but shrink ever more slowly
            margins = np.maximum(needed, margins + share * (needed - margins))

        # Margins move with the operating point, so only a fault that persists is a verdict.
        bounds, crossing = effective(limits, margins)
        crossed = np.flatnonzero((crossing > 0) & ~holds.all(axis=0))
        shortfalls += [limits.shortfall(i, "range", crossing[i]) for i in crossed]
        faults.append(sum(s.relative for s in shortfalls))
        if len(faults) > 3 and faults[-1] > _STUCK * faults[-2] > 0:
            raise impossible(problem, shortfalls)

        problem.impose(bounds)
        result = problem.solve(persist=False)
        values, shortfalls = result.values, []
        if not result.converged:
            values, shortfalls = solve_elastically(problem, result)
            if not shortfalls:
                result = problem.solve()
                if not result.converged:
                    raise SolveError(
                        "The narrowed limits leave a dispatch, but IPOPT did not reach the "
                        f"cheapest: {result.message} Try other ipopt_options."
                    )
                values = result.values
