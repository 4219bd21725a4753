"""The cheapest dispatch whose limits each hold with a chosen probability."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Var

from spice_pyomo.engines.generator_limits import planned_stops
from spice_pyomo.engines.method import Method
from spice_pyomo.engines.models import Physics, flow_system, own_system
from spice_pyomo.errors import InputError, SolveError, SpiceWarning
from spice_pyomo.formulations import describe, factor_marks, own_decisions, regulating
from spice_pyomo.network import SIDES, Grid, Network
from spice_pyomo.results import ChanceResult, Expansion, Round
from spice_pyomo.studies.chance.assessment import Assessor
from spice_pyomo.studies.chance.decisions import warn_if_decisions_change_the_spread
from spice_pyomo.studies.chance.direct import optimise_directly
from spice_pyomo.studies.chance.joint import tighten_jointly
from spice_pyomo.studies.chance.levels import Delta, levels_by_element, risk_levels
from spice_pyomo.studies.chance.tightening import Step, tighten
from spice_pyomo.studies.opf.limits import Limits, without_limits
from spice_pyomo.studies.opf.problem import DispatchProblem
from spice_pyomo.studies.opf.reliance import relied_on
from spice_pyomo.studies.opf.run import optimum, planning_model
from spice_pyomo.support import count, defaults, number_in, one_of, report, whole_number
from spice_pyomo.uncertainty import Records, Uncertainty, require_study, warn_if_few, with_forecast


def chance_constrained_opf(
    network: Network,
    uncertainty: Uncertainty,
    *,
    delta: Delta = defaults.DELTA,
    joint: bool = False,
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
    model: Any = None,
    distributed_slack: bool = False,
    saturate: bool = False,
    ignore_v_limits: Iterable[int] = (),
    ignore_p_limits: Iterable[int] = (),
    ignore_q_limits: Iterable[int] = (),
    ignore_flow_limits: Iterable[int] = (),
    ipopt_options: Mapping[str, Any] | None = None,
) -> ChanceResult:
    """The cheapest dispatch at which no side of any limit fails with probability above `delta`.

    `delta` is one number, or one each for "voltage", "active", "reactive" and "flow". A key such
    as ("flow", 7), or the name of an edited model's limit, sets a single one.
    `participation` is "equal", "capacity", "range", a factor by generator, or with the direct
    method "optimal"; by default the uncertainty's own.

    method="iterative" alternates OPF and uncertainty quantification, by `uq`: "spice" of the given
    `degree` and `basis`, or "mc". `update` is "recompute", or "cumulative" as in the paper.
    method="direct" optimises over the expansion's coefficients, with limits on mean ± multiplier ×
    deviation; `multipliers` is "calibrated", "gaussian" or "distribution-free".

    With `saturate`, units stop at their limits. Each island's reserves then hold, up and down, at
    the δ of "active".

    With `joint`, δ is the probability that any limit fails. `hold_out` is a share of the recorded
    errors to keep back, for `result.validate(result.held_out)`.

    SolveError names the limits at fault if there is no such dispatch.
    """
    direct = one_of("method", method, defaults.METHODS) == "direct"
    by_sampling = one_of("uq", uq, defaults.UQ) == "mc"
    cumulative = one_of("update", update, defaults.UPDATES) == "cumulative"
    one_of("multipliers", multipliers, defaults.MULTIPLIERS)
    free = isinstance(participation, str) and participation == "optimal"
    stated = None if free else participation
    _require_fitting(direct, by_sampling, cumulative, multipliers != "calibrated", free, saturate)
    if joint and (direct or cumulative or isinstance(delta, Mapping)):
        raise InputError(
            "A joint risk is one number, which each round shares out anew from its samples. So it "
            'needs one delta, method="iterative" and update="recompute".'
        )
    whole_number("max_rounds", max_rounds, 1)
    levels = risk_levels(delta)
    expansion_method = Method(engine, degree, basis=basis, per_input=per_input)
    require_study(network, uncertainty)
    if by_sampling:
        expansion_method.require_unused(defaults.ENGINES[0])
    else:
        expansion_method.check(network, uncertainty)
    if model is not None:
        flow_system(network, uncertainty, Physics(model, distributed_slack))  # checks it
        free |= any(factor_marks(model).values())
        if free and not direct:
            raise InputError(
                "`set_points` marks participation factors, which have no nominal effect for the "
                'rounds to choose them by. Use method="direct", as for participation="optimal".'
            )
    if stated is not None:
        uncertainty = replace(uncertainty, participation=stated)
    uncertainty = uncertainty.on(network.grid)
    held_out, whole = None, levels["flow"] if joint else None
    if number_in("hold_out", hold_out, 0, 1):
        uncertainty, held_out = uncertainty.split(hold_out, seed + 1)
    for records in (each for each in uncertainty.joints if isinstance(each, Records)):
        warn_if_few(len(records.rows), min(levels.values()), "records")
    network = with_forecast(network, uncertainty)
    grid = without_limits(
        network.grid, ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits
    )

    def new_model() -> Any:
        own = planning_model(network, uncertainty, model, distributed_slack)
        if stated is not None:
            shares = uncertainty.shares(network.grid).tolist()
            own.participation.set_values(dict(zip(own.generators, shares, strict=True)))
        return own

    def new_problem(limits: Grid = grid, by_range: bool = True) -> DispatchProblem:
        edited = model is not None
        return DispatchProblem(
            network, limits, new_model(), ipopt_options, edited=edited, shared_by_range=by_range
        )

    began = time.perf_counter()
    physics = Physics(model, distributed_slack, saturate=saturate, limits=grid)
    system = own_system(new_model(), network, physics)
    problem = new_problem(replace(grid, stops=planned_stops(system, grid)) if saturate else grid)
    by_element = levels_by_element(levels, problem.layout)
    assessor = Assessor(
        system,
        uncertainty,
        None if by_sampling else expansion_method,
        physics,
        by_element,
        seed,
        whole,
    )
    if direct:
        steps = optimise_directly(problem, new_problem, assessor, multipliers, free=free)
    elif whole:
        steps = tighten_jointly(problem, assessor, whole)
    else:
        steps = tighten(problem, assessor, cumulative=cumulative)
    rounds, last = _run(steps, problem.limits, assessor, max_rounds, began)

    found = last.assessment
    if not (joint or found.holds(problem.limits).all()):
        warnings.warn(
            f"With {multipliers} multipliers this dispatch does not hold delta: at that risk the "
            f"{rounds[-1].worst} is passed by {rounds[-1].excess_pu:.2g} p.u. Use calibrated ones.",
            SpiceWarning,
            stacklevel=2,
        )
    # The rounds share reactive power as a power flow does, and a plain OPF need not.
    shared = (np.bincount(grid.gen_bus[regulating(grid)]) > 1).any()
    plain = optimum(new_problem(by_range=False)).objective if shared else rounds[0].cost
    set_points, final = dict(found.flow.system.values), system.model
    factors = np.maximum(set_points["participation"], 0)
    if free or (factors.any() and not np.allclose(factors, uncertainty.shares(grid))):
        shares = zip(grid.gen.tolist(), factors.tolist(), strict=True)
        uncertainty = replace(uncertainty, participation=dict(shares))
    table = np.column_stack([grid.gen, uncertainty.shares(grid)])
    solution = replace(
        found.solution,
        source=replace(
            network, participation=table[: 0 if uncertainty.participation == "equal" else None]
        ),
        cost=rounds[-1].cost,
        iterations=len(rounds),
        set_points=set_points,
        relies_on=relied_on(physics, grid, set_points),
    )
    final.write(set_points)
    final.compiled.load(found.flow.point)
    dispatched = (
        _with_values(new_model(), final.pyomo) if saturate or model is not None else final.pyomo
    )
    describe(dispatched, network=solution.network, uncertainty=uncertainty)
    if model is not None and not direct and own_decisions(model):
        unswitched = own_system(dispatched.clone(), network, Physics(dispatched))
        warn_if_decisions_change_the_spread(unswitched, assessor.points[:16])
    expansion = found.expansion and _at_dispatch(
        found.expansion, solution.network, uncertainty, grid if saturate else None
    )
    return ChanceResult(
        solution=solution,
        cost=rounds[-1].cost,
        expected_cost=found.expected_cost,
        deterministic_cost=plain,
        delta=levels,
        uncertainty=uncertainty,
        expansion=expansion,
        model=dispatched,
        history=rounds,
        limited_grid=grid,
        saturate=bool(saturate),
        risk_shares=last.shares,
        held_out=held_out,
    )


def _at_dispatch(
    expansion: Expansion, network: Network, uncertainty: Uncertainty, limits: Grid | None
) -> Expansion:
    """The last round's expansion as that of the dispatch. With saturation it records the units
    whose `limits` were lifted, since a check of it must let the same ones pass theirs."""
    options, whole = dict(expansion.options), network.grid
    if limits is not None:
        for kind, lifted in (("p", limits.pmax != whole.pmax), ("q", limits.qmax != whole.qmax)):
            options[f"ignore_{kind}_limits"] = whole.bus[np.unique(whole.gen_bus[lifted])].tolist()
    solves = expansion.solves[1:]
    return replace(
        expansion, network=network, uncertainty=uncertainty, solves=solves, options=options
    )


def _with_values(model: Any, source: Any) -> Any:
    """`model`, with the values of the like-named variables of `source`."""
    for variables in model.component_objects(Var):
        for index, variable in source.find_component(variables.name).items():
            variables[index].set_value(variable.value, skip_validation=True)
    return model


def _require_fitting(
    direct: bool, by_sampling: bool, cumulative: bool, fixed: bool, free: bool, saturate: bool
) -> None:
    if direct and saturate:
        raise InputError(
            "The direct method optimises over polynomials, and no polynomial follows a unit onto "
            'its limit. With saturate, use method="iterative".'
        )
    if direct and (by_sampling or cumulative):
        raise InputError('uq and update belong to method="iterative". Leave them out, or use it.')
    if not direct and (fixed or free):
        raise InputError('multipliers and participation="optimal" need method="direct".')


def _run(
    steps: Iterator[Step], limits: Limits, assessor: Assessor, most: int, began: float
) -> tuple[list[Round], Step]:
    rounds: list[Round] = []
    for step in steps:
        if len(rounds) == most:
            raise SolveError(
                f"The dispatch has not settled after {count(most, 'round')}: the worst "
                f"limit ({rounds[-1].worst}) is passed by {rounds[-1].excess_pu:.2g} p.u. "
                "Raise max_rounds (--max-rounds), or try the other method or update."
            )
        found = step.assessment
        excess = found.excess(limits)
        side, entry = np.unravel_index(np.argmax(excess), excess.shape)
        name = limits.quantity[entry]
        worst = f"{SIDES[side]} {name} of {limits.layout.describe(name, limits.position[entry])}"
        now = time.perf_counter()
        rounds.append(
            Round(
                round=len(rounds) + 1,
                cost=assessor.cost(found.solution),
                expected_cost=found.expected_cost,
                excess_pu=max(0.0, float(excess.max() * limits.per_unit[entry])),
                worst=worst,
                damped=step.damped,
                seconds=now - began,
                any_rate=step.any_rate,
            )
        )
        began = now
        report("Rounds", len(rounds))
    return rounds, step
