"""From the parts of the loop to the results, for one period or for several."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from spice_pyomo.dispatch.direct.optimiser import Direct, FixedMultipliers
from spice_pyomo.dispatch.loop import Run, one_period
from spice_pyomo.dispatch.opf.prices import priced_solution
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.dispatch.pricing import priced
from spice_pyomo.dispatch.records import Verdict
from spice_pyomo.dispatch.result import chance_result, factor_table
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.securing import (
    Securing,
    secure_under_uncertainty,
    secure_without_uncertainty,
)
from spice_pyomo.dispatch.states import State
from spice_pyomo.errors import SpiceWarning
from spice_pyomo.formulations import regulating
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.results import ChanceResult, Round, Solution
from spice_pyomo.scenarios.outages import Outages


@dataclass(frozen=True)
class Period:
    """Without a `state` it is certain. `asked` are result fields that only repeat the call."""

    plan: Plan
    problem: DispatchProblem
    optimiser: Rows | Direct
    job: OutageJob | None
    state: State | None = None
    asked: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def certain(plan: Plan, outages: Outages | None) -> "Period":
        job, grid = None if outages is None else OutageJob(plan, outages), plan.limits
        if job and plan.physics.saturate:
            grid = replace(grid, stops=job.stops)
        problem = plan.problem(grid, by_range=job is not None)
        return Period(plan, problem, Rows(problem), job)


End = tuple[Period, Securing | None]


def dispatch_periods(
    periods: Sequence[Period], team: Workers, max_rounds: int, run: Run = one_period
) -> tuple[list[Round], list[Any]]:
    """The rounds, and each period's ChanceResult or, if they are certain, its Solution."""
    states, lasts = [each.state for each in periods if each.state], list[Verdict]()
    secure = [
        Securing(each.job, each.optimiser, team)
        for each in periods
        if each.job and isinstance(each.optimiser, Rows)
    ]
    if secure:
        rounds = secure_without_uncertainty(secure, run)
        if states:
            rounds, lasts = secure_under_uncertainty(secure, states, run, max_rounds)
    else:
        rounds, found = run(
            [each.optimiser for each in periods], [states] * bool(states), max_rounds
        )
        lasts = found[0] if found else []
    ends: list[End] = list(zip_longest(periods, secure))
    plain = _plain_costs(ends, rounds, run)
    if not states:
        return rounds, [_solution(*end, rounds, plain[t]) for t, end in enumerate(ends)]
    return rounds, [_result(*end, rounds, plain[t], lasts[t]) for t, end in enumerate(ends)]


def _solution(
    period: Period, secure: Securing | None, rounds: list[Round], plain: float | None
) -> Solution:
    assert period.problem.last is not None
    found, plan = priced_solution(period.problem, period.problem.last), period.plan
    found = replace(found, relies_on=plan.relied_on(found.set_points), **period.asked)
    if secure is None:
        return found
    factors = factor_table(plan.limits, found.set_points["participation"])
    source = replace(found.source, participation=factors)
    return replace(
        found,
        source=source,
        cost=secure.cost,
        plain_cost=plain,
        iterations=len(rounds),
        outages=secure.table(found.network),
    )


def _result(
    period: Period, secure: Securing | None, rounds: list[Round], plain: float, last: Verdict
) -> ChanceResult:
    plan, problem, asked = period.plan, period.problem, period.asked
    assert period.state is not None
    if secure and period.job:
        assert problem.last is not None
        outages, chosen = period.job.outages, problem.chosen(problem.last.values)
        dispatched = replace(last.spread.solution, source=chosen).network
        asked = asked | {
            "outages": secure.table(dispatched),
            "secure_cost": secure.cost,
            "outage_list": outages,
        }
    if isinstance(rule := period.state.rule, FixedMultipliers) and last.failing.any():
        warnings.warn(
            f"With {rule.name} multipliers this dispatch does not hold delta: at that risk the "
            f"{rounds[-1].worst} is passed by {rounds[-1].excess_pu:.2g} p.u. Use calibrated ones.",
            SpiceWarning,
            stacklevel=5,
        )
    result = chance_result(plan, problem, rounds, last, plain, **asked)
    return priced(result, problem, period.optimiser.priced(last), last, period.state, secure)


def _plain_costs(ends: Sequence[End], rounds: list[Round], run: Run) -> list[Any]:
    """Those of the plain OPF or schedule, which the first round has found unless units share a bus.
    The rounds divide its reactive power as a power flow does, and a plain OPF need not. Periods
    without uncertainty then have None, to save that solve."""
    grid = ends[0][0].plan.limits
    if (np.bincount(grid.gen_bus[regulating(grid)]) <= 1).all():
        if ends[0][0].problem.joined_cost is not None:
            return [period.problem.joined_cost for period, _ in ends]
        return [secure.rows.first_cost if secure else rounds[0].cost for _, secure in ends]
    if ends[0][0].state is None:
        return [None] * len(ends)
    problems = [period.plan.problem(by_range=False) for period, _ in ends]
    run([Rows(problem) for problem in problems], [], 1)
    return [problem.last.objective for problem in problems if problem.last]
