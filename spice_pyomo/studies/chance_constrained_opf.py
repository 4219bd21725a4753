"""The cheapest dispatch whose limits each hold with a chosen probability."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.choices import Choices
from spice_pyomo.dispatch.decisions import warn_if_decisions_change_the_spread
from spice_pyomo.dispatch.direct.optimiser import Direct, FixedMultipliers, multipliers_for
from spice_pyomo.dispatch.loop import find_dispatch
from spice_pyomo.dispatch.opf.limits import without_limits
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.dispatch.pricing import priced
from spice_pyomo.dispatch.response.optimiser import ResponsiveRows
from spice_pyomo.dispatch.result import chance_result
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.dispatch.rules.joint import AllLimits
from spice_pyomo.dispatch.rules.levels import Delta, levels_by_element, risk_levels
from spice_pyomo.dispatch.rules.rule import EachLimit, Rule, checked_measure, point_count
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.security.securing import Securing, team_for
from spice_pyomo.dispatch.security.table import warn_if_set_aside
from spice_pyomo.dispatch.states import State
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.building import flow_system, own_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.saturation.generator_limits import planned_stops
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.formulations import factor_marks, own_decisions
from spice_pyomo.network import Network
from spice_pyomo.results import ChanceResult, Measure
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.support import defaults, number_in, one_of, whole_number
from spice_pyomo.uncertainty import Records, Uncertainty, require_study, warn_if_few


def chance_constrained_opf(
    network: Network,
    uncertainty: Uncertainty,
    *,
    delta: Delta = defaults.DELTA,
    joint: bool = False,
    measure: str | Measure = defaults.MEASURES[0],
    hold_out: float = 0.0,
    method: str = defaults.METHODS[0],
    engine: str = defaults.ENGINES[0],
    degree: int = defaults.DEGREE,
    basis: str = defaults.BASES[0],
    per_input: float | None = None,
    uq: str = defaults.UQ[0],
    update: str = defaults.UPDATES[0],
    multipliers: str = defaults.MULTIPLIERS[0],
    participation: str | Mapping[int, float] | None = None,
    max_rounds: int = defaults.MAX_ROUNDS,
    seed: int = defaults.SEED,
    outages: Outages | None = None,
    dc_lines: str = defaults.DC_LINES[0],
    model: Any = None,
    distributed_slack: bool = False,
    saturate: bool = False,
    ignore_v_limits: Iterable[int] = (),
    ignore_p_limits: Iterable[int] = (),
    ignore_q_limits: Iterable[int] = (),
    ignore_flow_limits: Iterable[int] = (),
    ipopt_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> ChanceResult:
    """The cheapest dispatch at which no side of any limit fails with probability above `delta`.

    `delta` is one number, or one each for "voltage", "active", "reactive" and "flow". A key such
    as ("flow", 7), or the name of an edited model's limit, sets a single one.
    `participation` is "equal", "capacity", "range", a factor by generator, or "optimal"; by default
    the uncertainty's own. With dc_lines="optimal" their flows are chosen too, and so are the shares
    and reactive outputs of the plants that the study lets it curtail or regulate.

    method="iterative" alternates OPF and uncertainty quantification, by `uq`: "spice" of the given
    `degree` and `basis`, or "mc". `update` is "recompute", or "cumulative" as in the paper.
    method="direct" optimises over the expansion's coefficients, with limits on mean ± multiplier ×
    deviation; `multipliers` is "calibrated", "gaussian" or "distribution-free".

    With `saturate`, units stop at their limits. Each island's reserves then hold, up and down, at
    the δ of "active".

    `measure` is what must stay within each limit: its "quantile" at δ, its "cvar", or a function
    f(values, delta) of the (limits, samples) values, signed so that larger is worse.

    With `joint`, δ is the probability that any limit fails. `hold_out` is a share of the recorded
    errors to keep back, for `result.validate(result.held_out)`.

    With `outages`, the same promise holds given each of them, within their emergency limits. One
    that cannot be secured is set aside with a warning. `workers` or a Dask `scheduler` share them.

    SolveError names the limits at fault if there is no such dispatch.
    """
    require_study(network, uncertainty)
    levels, stated = risk_levels(delta), None if _is_optimal(participation) else participation
    if model is not None:
        flow_system(network, uncertainty, Physics(model, distributed_slack))  # checks it
    free = _is_optimal(participation) or (model is not None and any(factor_marks(model).values()))
    choices, secure = Choices.of(network, uncertainty, dc_lines, model), outages is not None
    way = _Way(method, uq, update, multipliers, measure, bool(joint), free, choices, secure)
    way.require_fitting(saturate, one_delta=not isinstance(delta, Mapping))
    if free and secure and model is None:  # every unit starts with a share, and keeps some
        stated = "range"
    expanding = Method(engine, degree, basis=basis, per_input=per_input).for_uq(
        uq, network, uncertainty, defaults.ENGINES[0]
    )
    if stated is not None:
        uncertainty = replace(uncertainty, participation=stated)
    uncertainty, held_out = uncertainty.on(network.grid), None
    if number_in("hold_out", hold_out, 0, 1):
        uncertainty, held_out = uncertainty.split(hold_out, seed + 1)
    for records in (each for each in uncertainty.joints if isinstance(each, Records)):
        warn_if_few(len(records.rows), min(levels.values()), "records")

    network = choices.starting_from(network, uncertainty)
    lifted = ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits
    grid = without_limits(network.grid, *lifted)
    physics = Physics(model, distributed_slack, saturate=saturate, limits=grid)
    factors = None if stated is None else uncertainty.shares(grid)
    plan = Plan(network, uncertainty, physics, grid, ipopt_options, factors, choices)
    system = own_system(plan.model(), network, physics)
    problem = plan.problem(replace(grid, stops=planned_stops(system, grid)) if saturate else grid)
    optimiser, rule = way.parts(plan, problem, levels)
    points = uncertainty.sobol_points(point_count(rule), seed)
    state = State(system, uncertainty, expanding, physics, problem.limits, rule, points)
    max_rounds = whole_number("max_rounds", max_rounds, 1)
    asked: dict[str, Any] = {"delta": levels, "held_out": held_out, "measure": measure}
    securing = None
    with team_for(network, outages, workers, scheduler) as team:
        if outages is None:
            rounds, (last,) = find_dispatch(optimiser, [state], max_rounds)
        else:
            assert isinstance(optimiser, Rows)
            securing = Securing(OutageJob(plan, outages), optimiser, team)
            rounds, last = securing.under_uncertainty(state, max_rounds)
            asked |= {
                "outages": securing.table(),
                "secure_cost": securing.cost,
                "outage_list": outages,
            }
            warn_if_set_aside(asked["outages"])
        result = chance_result(plan, problem, rounds, last, **asked)
        result = priced(result, problem, optimiser.priced(last), last, state.costs, securing)

    if multipliers != "calibrated" and last.failing.any():
        warnings.warn(
            f"With {multipliers} multipliers this dispatch does not hold delta: at that risk the "
            f"{rounds[-1].worst} is passed by {rounds[-1].excess_pu:.2g} p.u. Use calibrated ones.",
            SpiceWarning,
            stacklevel=2,
        )
    if model is not None and method != "direct" and own_decisions(model):
        warn_if_decisions_change_the_spread(result)
    return result


def _is_optimal(participation: Any) -> bool:
    return isinstance(participation, str) and participation == "optimal"


@dataclass(frozen=True)
class _Way:
    """The options that choose the loop's parts. With `free`, the factors are decisions."""

    method: str
    uq: str
    update: str
    multipliers: str
    measure: Any
    joint: bool
    free: bool
    choices: Choices
    secure: bool

    def require_fitting(self, saturate: bool, *, one_delta: bool) -> None:
        direct = one_of("method", self.method, defaults.METHODS) == "direct"
        sampled = one_of("uq", self.uq, defaults.UQ) == "mc"
        cumulative = one_of("update", self.update, defaults.UPDATES) == "cumulative"
        fixed = one_of("multipliers", self.multipliers, defaults.MULTIPLIERS) != "calibrated"
        checked_measure(self.measure)
        refusals = {
            "The direct method holds the intact grid's expansion alone. With outages, use "
            'method="iterative".': direct and self.secure,
            "The direct method optimises over polynomials, and no polynomial follows a unit onto "
            'its limit. With saturate, use method="iterative".': direct and saturate,
            'uq and update belong to method="iterative". Leave them out, or use it.': (
                direct and (sampled or cumulative)
            ),
            'multipliers need method="direct".': not direct and fixed,
            'The direct method chooses nothing of plants or DC lines. Use method="iterative".': (
                direct and bool(self.choices)
            ),
            "Optimal shares and curtailment move the margins both ways, so they need "
            'update="recompute".': cumulative and (self.free or self.choices.curtails),
            "A joint risk is one number, which each round shares out anew from its samples. So it "
            'needs one delta, method="iterative" and update="recompute".': (
                self.joint and (direct or cumulative or not one_delta)
            ),
            "A measure sets each limit's margin, and so do joint and fixed multipliers. Choose one "
            "of them.": self.measure != "quantile" and (self.joint or fixed),
        }
        for reason in filter(refusals.get, refusals):
            raise InputError(reason)

    def rows(self, problem: DispatchProblem, rule: Rule) -> Rows:
        if self.free or self.choices.curtails:
            return ResponsiveRows(problem, rule.tail, free=self.free, backup=self.secure)
        return Rows(problem, cumulative=self.update == "cumulative")

    def parts(
        self, plan: Plan, problem: DispatchProblem, levels: dict[str, float]
    ) -> tuple[Rows | Direct, Rule]:
        if self.joint:
            together = AllLimits(levels["flow"], problem.limits)
            return self.rows(problem, together), together
        by_element = levels_by_element(levels, problem.layout)
        delta = np.concatenate([by_element[name] for name in problem.limits.names])
        rule = EachLimit(checked_measure(self.measure), delta)
        if self.method == "iterative":
            return self.rows(problem, rule), rule
        first, calibrated = (
            multipliers_for(self.multipliers, delta),
            self.multipliers == "calibrated",
        )
        direct = Direct(
            self.rows(problem, rule), plan.problem, first, calibrated=calibrated, free=self.free
        )
        return direct, rule if calibrated else FixedMultipliers(rule.function, delta, first)
