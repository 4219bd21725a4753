"""The cheapest dispatch whose limits each hold with a chosen probability."""

from __future__ import annotations

import pickle
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spice_pyomo._checks import one_of, whole_number
from spice_pyomo._progress import report
from spice_pyomo.errors import InputError, SolveError, SpiceWarning
from spice_pyomo.formulations.sharing import regulating
from spice_pyomo.network import Grid, Network
from spice_pyomo.network.quantities import SIDES
from spice_pyomo.results.dispatch import Round, Validation, validation
from spice_pyomo.results.display import notebook_html
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.solution import Solution
from spice_pyomo.results.tables import frame
from spice_pyomo.studies.assessment import Assessor, level_of, risk_levels
from spice_pyomo.studies.direct import MULTIPLIERS, optimise_directly
from spice_pyomo.studies.dispatch_problem import DispatchProblem
from spice_pyomo.studies.engines import NewtonEngine
from spice_pyomo.studies.limits import Limits, lifted
from spice_pyomo.studies.model_fit import Origin
from spice_pyomo.studies.monte_carlo import Sampler, reported
from spice_pyomo.studies.optimal_power_flow import optimum, planning_model
from spice_pyomo.studies.spice import Method
from spice_pyomo.studies.system import FlowSystem, flow_system
from spice_pyomo.studies.tightening import Step, tighten
from spice_pyomo.uncertainty import Uncertainty
from spice_pyomo.uncertainty.forecast import with_forecast

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class ChanceResult:
    """A dispatch that holds its limits with probability 1 − δ.

    `cost` is that of the nominal dispatch, `expected_cost` its mean under the uncertainty, and
    `deterministic_cost` that of the plain OPF, all per hour. `uncertainty` holds the participation
    factors that the dispatch relies on, and `model` is the power flow model at the dispatch.
    `expansion` is None if the spread came from Monte Carlo. `delta` is by kind of limit.
    """

    solution: Solution
    cost: float
    expected_cost: float
    deterministic_cost: float
    delta: dict[str, float]
    uncertainty: Uncertainty
    expansion: Expansion | None
    model: Any
    _rounds: list[Round]
    _limits: Grid

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # an edited model holds its rules, which are often local functions

        return _unpickled, (cloudpickle.dumps(vars(self)),)

    def _repr_html_(self) -> str:
        return notebook_html(self)

    def __repr__(self) -> str:
        return f"<ChanceResult: cost {self.cost:,.2f} after {self.iterations} rounds>"

    @property
    def network(self) -> Network:
        """The network with this dispatch as its set-points."""
        return self.solution.network

    @property
    def iterations(self) -> int:
        return len(self._rounds)

    @property
    def rounds(self) -> DataFrame:
        """Each round's cost, worst excess over a limit, and time."""
        return frame([asdict(r) for r in self._rounds]).set_index("round")

    def validate(self, samples: int = 10_000, *, seed: int = 1) -> Validation:
        """Count violations in fresh true power flows. Limits that were ignored do not count."""
        engine = NewtonEngine(FlowSystem(self.network, self.model))
        engine.power_flow()
        sampler = Sampler(engine, grid=self._limits)
        names, levels = sampler.layout.limited, risk_levels(self.delta)
        found = sampler.run(self.uncertainty.sample(samples, seed=seed), keep=False, names=names)
        return validation(reported(found), {name: level_of(levels, name) for name in names})


def _unpickled(packed: bytes) -> ChanceResult:
    return ChanceResult(**pickle.loads(packed))


def chance_constrained_opf(
    network: Network,
    uncertainty: Uncertainty,
    *,
    delta: float | Mapping[str, float] = 0.05,
    method: str = "iterative",
    engine: str = "ipopt",
    degree: int = 2,
    uq: str = "spice",
    update: str = "recompute",
    multipliers: str = "calibrated",
    participation: str | Mapping[int, float] | None = None,
    max_rounds: int = 20,
    seed: int = 0,
    model: Any = None,
    distributed_slack: bool = False,
    ignore_v_limits: Iterable[int] = (),
    ignore_p_limits: Iterable[int] = (),
    ignore_q_limits: Iterable[int] = (),
    ignore_flow_limits: Iterable[int] = (),
    ipopt_options: Mapping[str, Any] | None = None,
) -> ChanceResult:
    """The cheapest dispatch at which no side of any limit fails with probability above `delta`.

    `delta` is one number, or one each for "voltage", "active", "reactive" and "flow".
    `participation` is "equal", "capacity", a factor by generator, or with the direct method
    "optimal"; by default the uncertainty's own.

    method="iterative" alternates OPF and uncertainty quantification, by `uq`: "spice" of the given
    `degree`, or "mc". `update` is "recompute", or "cumulative" as in the paper.
    method="direct" optimises over the expansion's coefficients, with limits on mean ± multiplier ×
    deviation; `multipliers` is "calibrated", "gaussian" or "distribution-free".

    SolveError names the limits at fault if there is no such dispatch.
    """
    direct = one_of("method", method, ("iterative", "direct")) == "direct"
    by_sampling = one_of("uq", uq, ("spice", "mc")) == "mc"
    cumulative = one_of("update", update, ("recompute", "cumulative")) == "cumulative"
    one_of("multipliers", multipliers, MULTIPLIERS)
    free = isinstance(participation, str) and participation == "optimal"
    _require_fitting(direct, by_sampling, cumulative, multipliers != "calibrated", free)
    whole_number("max_rounds", max_rounds, 1)
    levels, expansion_method = risk_levels(delta), Method(engine, degree)
    expansion_method.check(network, uncertainty)
    if model is not None:
        flow_system(network, uncertainty, model, distributed_slack)  # checks it
    if participation is not None and not free:
        uncertainty = replace(uncertainty, participation=participation)
    network = with_forecast(network, uncertainty)
    grid = lifted(
        network._grid, ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits
    )

    def new_model() -> Any:
        own = planning_model(network, uncertainty, model, distributed_slack)
        if participation is not None and not free:
            shares = uncertainty._shares(network._grid).tolist()
            own.participation.set_values(dict(zip(own.generators, shares, strict=True)))
        return own

    def new_problem(by_range: bool = True) -> DispatchProblem:
        edited = model is not None
        return DispatchProblem(
            network, grid, new_model(), ipopt_options, edited=edited, shared_by_range=by_range
        )

    began = time.perf_counter()
    assessor = Assessor(
        network,
        uncertainty,
        new_model(),
        expansion_method,
        by_sampling=by_sampling,
        levels=levels,
        seed=seed,
    )
    problem = new_problem()
    if direct:
        steps = optimise_directly(problem, new_problem, assessor, multipliers, free=free)
    else:
        steps = tighten(problem, assessor, cumulative=cumulative)
    rounds, last = _run(steps, problem.limits, assessor, max_rounds, began)

    found = last.assessment
    if not found.holds(problem.limits).all():
        warnings.warn(
            f"With {multipliers} multipliers this dispatch does not hold delta: at that risk the "
            f"{rounds[-1].worst} is passed by {rounds[-1].excess_pu:.2g} p.u. Use calibrated ones.",
            SpiceWarning,
            stacklevel=2,
        )
    # The rounds share reactive power as a power flow does, and a plain OPF need not.
    shared = (np.bincount(grid.gen_bus[regulating(grid)]) > 1).any()
    plain = optimum(new_problem(by_range=False)).objective if shared else rounds[0].cost
    assessor.engine.system.compiled.load(assessor.engine.point)
    solution = replace(found.solution, cost=rounds[-1].cost, iterations=len(rounds))
    if free:
        shares = {g: float(factor.value) for g, factor in assessor.model.participation.items()}
        uncertainty = replace(uncertainty, participation=shares)
    assessor.model.origin_ = Origin(solution.network, uncertainty)
    if (expansion := found.expansion) is not None:
        expansion.network, expansion.uncertainty = solution.network, uncertainty
        expansion.options |= {
            "distributed_slack": distributed_slack,
            "edited_model": model is not None,
        }
    return ChanceResult(
        solution=solution,
        cost=rounds[-1].cost,
        expected_cost=found.expected_cost,
        deterministic_cost=plain,
        delta={kind: level for kind, level in levels.items() if kind != "other"},
        uncertainty=uncertainty,
        expansion=expansion,
        model=assessor.model,
        _rounds=rounds,
        _limits=grid,
    )


def _require_fitting(
    direct: bool, by_sampling: bool, cumulative: bool, fixed: bool, free: bool
) -> None:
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
                f"The dispatch has not settled after {most} round{'s' * (most > 1)}: the worst "
                f"limit ({rounds[-1].worst}) is passed by {rounds[-1].excess_pu:.2g} p.u. "
                "Raise max_rounds (--max-rounds), or use the cumulative update."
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
            )
        )
        began = now
        report("Rounds", len(rounds))
    return rounds, step
