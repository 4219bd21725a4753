"""The options of a chance-constrained dispatch, and the parts of the loop that they choose."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.choices import Choices
from spice_pyomo.dispatch.direct.optimiser import Direct, FixedMultipliers, multipliers_for
from spice_pyomo.dispatch.opf.limits import without_limits
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.periods import Period
from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.dispatch.response.optimiser import ResponsiveRows
from spice_pyomo.dispatch.rows import Rows
from spice_pyomo.dispatch.rules.joint import AllLimits
from spice_pyomo.dispatch.rules.levels import Delta, levels_by_element, risk_levels
from spice_pyomo.dispatch.rules.rule import EachLimit, Rule, checked_measure, point_count
from spice_pyomo.dispatch.security.job import OutageJob
from spice_pyomo.dispatch.states import State
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.building import flow_system, own_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.saturation.generator_limits import planned_stops
from spice_pyomo.errors import InputError
from spice_pyomo.formulations import factor_marks
from spice_pyomo.network import Network
from spice_pyomo.results import Measure
from spice_pyomo.scenarios.outages import Outages, require_outages
from spice_pyomo.support import defaults, number_in, one_of
from spice_pyomo.uncertainty import Records, Store, Uncertainty, require_study, warn_if_few


@dataclass(frozen=True, kw_only=True)
class ChanceStudy:
    """As `chance_constrained_opf` takes them. `lifted` has the four lists of limits to ignore."""

    delta: Delta
    joint: bool
    measure: str | Measure
    hold_out: float
    expanding: Method
    uq: str
    update: str
    participation: Any
    seed: int
    outages: Outages | None
    dc_lines: str
    distributed_slack: bool
    saturate: bool
    lifted: tuple[Iterable[int], ...]
    ipopt_options: Mapping[str, Any] | None
    method: str = defaults.METHODS[0]
    multipliers: str = defaults.MULTIPLIERS[0]
    model: Any = None

    def period(
        self,
        network: Network,
        uncertainty: Uncertainty,
        stores: tuple[Store, ...] = (),
        name: str = "",
    ) -> Period:
        require_study(network, uncertainty)
        levels, model = risk_levels(self.delta), self.model
        if model is not None:
            flow_system(network, uncertainty, Physics(model, self.distributed_slack))  # checks it
        choices = Choices.of(network, uncertainty, self.dc_lines, model, stores)
        self._require_fitting(choices)
        expanding = self.expanding.for_uq(self.uq, network, uncertainty, defaults.ENGINES[0])
        if (stated := self._first_shares) is not None:
            uncertainty = replace(uncertainty, participation=stated)
        uncertainty, held_out = uncertainty.on(network.grid), None
        if number_in("hold_out", self.hold_out, 0, 1):
            uncertainty, held_out = uncertainty.split(self.hold_out, self.seed + 1)
        for records in (each for each in uncertainty.joints if isinstance(each, Records)):
            warn_if_few(len(records.rows), min(levels.values()), "records")

        network = choices.starting_from(network, uncertainty)
        if self.outages is not None:
            require_outages(self.outages, network)
        grid = without_limits(network.grid, *self.lifted)
        physics = Physics(model, self.distributed_slack, saturate=self.saturate, limits=grid)
        factors = None if stated is None else uncertainty.shares(grid)
        plan = Plan(network, uncertainty, physics, grid, self.ipopt_options, factors, choices, name)
        system = own_system(plan.model(), network, physics)
        stops = planned_stops(system, grid) if self.saturate else None
        problem = plan.problem(replace(grid, stops=stops) if stops else grid)
        optimiser, rule = self._parts(plan, problem, levels)
        points = uncertainty.sobol_points(point_count(rule), self.seed)
        state = State(system, uncertainty, expanding, physics, problem.limits, rule, points)
        job = None if self.outages is None else OutageJob(plan, self.outages)
        asked = {"delta": levels, "held_out": held_out, "measure": self.measure}
        return Period(plan, problem, optimiser, job, state, asked)

    @property
    def _optimal(self) -> bool:
        return isinstance(self.participation, str) and self.participation == "optimal"

    @property
    def _free(self) -> bool:
        """Whether the factors are decisions."""
        return self._optimal or (self.model is not None and any(factor_marks(self.model).values()))

    @property
    def _first_shares(self) -> Any:
        if not self._optimal:
            return self.participation
        # With outages every unit starts with a share, and keeps some.
        return "range" if self.outages is not None and self.model is None else None

    def _require_fitting(self, choices: Choices) -> None:
        one_delta, secure = not isinstance(self.delta, Mapping), self.outages is not None
        direct = one_of("method", self.method, defaults.METHODS) == "direct"
        sampled = one_of("uq", self.uq, defaults.UQ) == "mc"
        cumulative = one_of("update", self.update, defaults.UPDATES) == "cumulative"
        fixed = one_of("multipliers", self.multipliers, defaults.MULTIPLIERS) != "calibrated"
        checked_measure(self.measure)
        refusals = {
            "The direct method holds the intact grid's expansion alone. With outages, use "
            'method="iterative".': direct and secure,
            "The direct method optimises over polynomials, and no polynomial follows a unit onto "
            'its limit. With saturate, use method="iterative".': direct and self.saturate,
            'uq and update belong to method="iterative". Leave them out, or use it.': (
                direct and (sampled or cumulative)
            ),
            'multipliers need method="direct".': not direct and fixed,
            'The direct method chooses nothing of plants or DC lines. Use method="iterative".': (
                direct and bool(choices)
            ),
            "Optimal shares and curtailment move the margins both ways, so they need "
            'update="recompute".': cumulative and (self._free or choices.curtails),
            "A joint risk is one number, which each round shares out anew from its samples. So it "
            'needs one delta, method="iterative" and update="recompute".': (
                self.joint and (direct or cumulative or not one_delta)
            ),
            "A measure sets each limit's margin, and so do joint and fixed multipliers. Choose one "
            "of them.": self.measure != "quantile" and (self.joint or fixed),
        }
        for reason in filter(refusals.get, refusals):
            raise InputError(reason)

    def _rows(self, problem: DispatchProblem, rule: Rule) -> Rows:
        if self._free or problem.choices.curtails:
            return ResponsiveRows(
                problem, rule.tail, free=self._free, backup=self.outages is not None
            )
        return Rows(problem, cumulative=self.update == "cumulative")

    def _parts(
        self, plan: Plan, problem: DispatchProblem, levels: dict[str, float]
    ) -> tuple[Rows | Direct, Rule]:
        if self.joint:
            together = AllLimits(levels["flow"], problem.limits)
            return self._rows(problem, together), together
        by_element = levels_by_element(levels, problem.layout)
        delta = np.concatenate([by_element[name] for name in problem.limits.names])
        rule = EachLimit(checked_measure(self.measure), delta)
        if self.method == "iterative":
            return self._rows(problem, rule), rule
        first, calibrated = (
            multipliers_for(self.multipliers, delta),
            self.multipliers == "calibrated",
        )
        direct = Direct(
            self._rows(problem, rule), plan.problem, first, calibrated=calibrated, free=self._free
        )
        return direct, rule if calibrated else FixedMultipliers(
            rule.function, delta, first, self.multipliers
        )
