"""The last round of the loop as a result that holds every decision."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Var

from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.dispatch.records import Spread, Verdict
from spice_pyomo.formulations import SWITCHES, describe, write_values
from spice_pyomo.network import Grid, Network
from spice_pyomo.results import ChanceResult, Expansion, Round
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Uncertainty


def chance_result(
    plan: Plan,
    problem: DispatchProblem,
    rounds: list[Round],
    last: Verdict,
    plain: float,
    **asked: Any,
) -> ChanceResult:
    """`plain` is the cost without uncertainty, and `asked` has further fields of the result."""
    spread, grid = last.spread, plan.limits
    set_points = dict(spread.flow.system.values)
    uncertainty = _with_factors(plan, np.maximum(set_points["participation"], 0))
    factors = factor_table(grid, uncertainty.shares(grid))
    equal = uncertainty.participation == "equal"
    assert problem.last is not None
    network = problem.chosen(problem.last.values)
    solution = replace(
        spread.solution,
        source=replace(network, participation=None if equal else factors),
        uncertainty=uncertainty,
        cost=spread.cost,
        iterations=len(rounds),
        set_points=set_points,
        relies_on=plan.relied_on(set_points),
        outages=asked.get("outages"),
    )
    model = _model_at(plan, spread)
    describe(model, network=solution.network, uncertainty=uncertainty)
    return ChanceResult(
        solution=solution,
        cost=spread.cost,
        expected_cost=spread.expected_cost,
        deterministic_cost=plain,
        uncertainty=uncertainty,
        expansion=spread.expansion and _at(plan, spread.expansion, solution.network, uncertainty),
        model=model,
        history=rounds,
        limited_grid=grid,
        saturate=bool(plan.physics.saturate),
        risk_shares=last.shares,
        **asked,
    )


def factor_table(grid: Grid, factors: Array) -> Array:
    """A network's `participation`, without the DC lines' converters."""
    return np.column_stack([grid.gen, factors])[grid.dc_line < 0]


def _with_factors(plan: Plan, factors: np.ndarray) -> Uncertainty:
    """The uncertainty with the factors that the optimiser chose, or that an edit set."""
    assert plan.uncertainty is not None
    if not factors.any() or np.array_equal(factors, plan.uncertainty.shares(plan.limits)):
        return plan.uncertainty
    own = plan.limits.gen <= plan.uncertainty.generator_rows  # the rest are DC lines' converters
    chosen = dict(zip(plan.limits.gen[own].tolist(), factors[own].tolist(), strict=True))
    return replace(plan.uncertainty, participation=chosen)


def _model_at(plan: Plan, spread: Spread) -> Any:
    """The power flow model at the dispatch, without what solving it has added."""
    solved = spread.flow.system.model
    solved.write(spread.flow.system.values)
    solved.compiled.load(spread.flow.point)
    if not plan.physics.saturate and plan.physics.model is None:
        return solved.pyomo
    model, values = plan.model(), spread.flow.system.values
    if plan.choices:
        write_values(model, {n: v for n, v in values.items() if not n.startswith(SWITCHES)})
    for variables in model.component_objects(Var):
        for index, variable in solved.pyomo.find_component(variables.name).items():
            variables[index].set_value(variable.value, skip_validation=True)
    return model


def _at(plan: Plan, expansion: Expansion, network: Network, uncertainty: Uncertainty) -> Expansion:
    """The last round's expansion as that of the dispatch. With saturation it records the units
    whose limits were lifted, since a check of it must let the same ones pass theirs."""
    options, whole, held = dict(expansion.options), network.grid, plan.limits
    if plan.physics.saturate:
        for kind, lifted in (("p", held.pmax != whole.pmax), ("q", held.qmax != whole.qmax)):
            options[f"ignore_{kind}_limits"] = whole.bus[np.unique(whole.gen_bus[lifted])].tolist()
    solves = expansion.solves[1:]
    return replace(
        expansion, network=network, uncertainty=uncertainty, solves=solves, options=options
    )
