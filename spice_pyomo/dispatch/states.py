"""A state of the grid, whose spread is measured at each dispatch."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from spice_pyomo.chaos import Basis
from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.costs import Costs
from spice_pyomo.dispatch.records import Dispatch, Spread, Verdict
from spice_pyomo.dispatch.rules.rule import Rule
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.nominal import make_engine, solve_system
from spice_pyomo.engines.power_flow.engine import Nominal
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import SolveError
from spice_pyomo.parallel.threads import single_threaded_blas
from spice_pyomo.propagation import expand, require_room, run_samples
from spice_pyomo.quantities import Where
from spice_pyomo.results import INWARD, Expansion, Limits, Samples, Solution, States, with_unsolved
from spice_pyomo.support import Array, tolerances
from spice_pyomo.uncertainty import Uncertainty


class State:
    """Keeps one power flow model and its projections, and moves them from dispatch to dispatch.

    Its samples are at the inputs `points`. Without a `method`, they are true power flows. `spread`
    is the last one measured.
    """

    def __init__(
        self,
        system: FlowSystem,
        uncertainty: Uncertainty,
        method: Method | None,
        physics: Physics,
        limits: Limits,
        rule: Rule,
        points: Array,
    ) -> None:
        self.rule = rule
        self._system, self._uncertainty, self._physics = system, uncertainty, physics
        self.method, self._limits, self.costs = method, limits, Costs(system)
        self._engine = make_engine(method.engine if method else "newton")
        if method is None:
            require_room(system.network, len(points))
        self._points = points
        self._basis: Basis | None = None  # the first round's serves all
        self._error = np.zeros_like(limits.true)

    def judge(self, dispatch: Dispatch, number: int) -> Verdict:
        spread, lines = self._assess(dispatch), dispatch.line_cost
        self.spread = replace(
            spread, cost=spread.cost + lines, expected_cost=spread.expected_cost + lines
        )
        return self.rule.judge(self.spread, dispatch, number)

    def confirm(self, verdict: Verdict, dispatch: Dispatch, number: int) -> Verdict:
        """The expansion must not be its own judge."""
        return self.rule.judge(self._corrected(verdict.spread, verdict.reach), dispatch, number)

    def _assess(self, dispatch: Dispatch) -> Spread:
        assert self._system.start is not None
        start = self._system.map.with_state(self._system.start, dispatch.state)
        moved = self._system.moved(dispatch.set_points, start)
        flow = solve_system(moved, self._physics, self._engine.power_flow)
        self._system = replace(flow.system, start=flow.point)
        self._follow_reserves(flow)
        if self.method is None:
            return self._measured(flow, None, run_samples(Sampler(flow), self._points))
        study = self._uncertainty, self.method, self._physics, self._basis
        with single_threaded_blas():
            expansion = expand(self._engine, flow, *study)
        first, self._basis = self._basis is None, expansion.basis
        rough = len(self._points) // tuning.FIRST_ROUND
        if first and expansion.limit_response and self.rule.starts_roughly:
            found = self._measured(flow, expansion, _evaluated(expansion, self._points[:rough]))
            if (self._limits.excess(found.reach) > tolerances.LIMIT).any():
                return found
        return self._measured(flow, expansion, _evaluated(expansion, self._points))

    def _follow_reserves(self, flow: Nominal) -> None:
        """They are those of the units that have a share."""
        layout, stops = self._limits.layout, flow.layout.grid.stops
        if stops and layout.grid.stops and (stops.sharing != layout.grid.stops.sharing).any():
            self._limits = Limits(replace(layout, grid=replace(layout.grid, stops=stops)))

    def _corrected(self, spread: Spread, reach: Array) -> Spread:
        """With the expansion's error at each limit that it nearly reaches, from true power flows.

        Where samples pile up, as at a farm's capacity, the least error moves them all across.
        """
        limits, states = self._limits, spread.samples.states
        near = limits.excess(reach) > -tuning.CHECKED_REACH * spread.deviation
        if spread.expansion is None or not near.any():
            return spread
        outward = -INWARD * reach - spread.error

        def nearest(values: Array, side: int, entries: Array) -> Array:
            distances = np.abs(values - outward[side, entries, None])
            return np.argpartition(distances, tuning.CHECKED_SAMPLES)[:, : tuning.CHECKED_SAMPLES]

        chosen, own = np.unique(limits.each(states, near, nearest), return_inverse=True)
        truth = run_samples(Sampler(spread.flow), states.inputs[chosen])
        if not truth.converged.any():
            return spread
        errors = np.zeros((near.sum(), len(chosen)))
        for sign, flows in ((1, truth.states), (-1, states.of(chosen[truth.converged]))):
            errors[:, truth.converged] += sign * limits.each(flows, near, lambda values, *_: values)
        self._error = self._error.copy()
        self._error[near] = np.maximum(
            np.take_along_axis(errors, own, 1).mean(1), self._error[near]
        )
        shift = INWARD * (spread.error - self._error)
        return replace(
            spread, reach=spread.reach + shift, aim=spread.aim + shift, error=self._error
        )

    def _measured(self, flow: Nominal, expansion: Expansion | None, samples: Samples) -> Spread:
        if samples.unsolved > self.rule.tail * len(samples) / 2:
            raise SolveError(
                f"{samples.unsolved:,} of {len(samples):,} samples have no power flow at the "
                "optimal dispatch, which leaves too little of delta for the limits. Lower epsilon."
            )
        limits, solution = self._limits, Solution(self._system.network, flow.layout, flow.state)
        nominal = limits.at(solution)
        rough = None
        if expansion is not None and len(nominal) > tuning.FEW_LIMITS:
            rough = self._pilot(samples.states, nominal, partial(self._reduce, 0))
        reduce = partial(self._reduce, samples.unsolved)
        table = limits.flat(samples.states.by_element(limits.names, reduce, "Margins", rough))
        reach, aim, (mean, deviation, cost) = table[:2], table[2:4], table[4:]
        return Spread(
            limits=limits,
            flow=flow,
            solution=solution,
            expansion=expansion,
            samples=samples,
            cost=self.costs.of(solution),
            expected_cost=float(cost @ limits.scale),
            nominal=nominal,
            mean=mean,
            deviation=deviation,
            reach=reach - INWARD * self._error,
            aim=aim - INWARD * self._error,
            error=self._error,
        )

    def _pilot(
        self, states: States, nominal: Array, reduce: Callable[[str, Where, Array], Array]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The statistics of a part of the samples, and the elements that need all of them."""
        limits, few = self._limits, states.of(slice(len(self._points) // tuning.PILOT))
        tables = few.by_element(limits.names, reduce, "Margins")
        aim, (_, deviation, cost) = np.split(limits.flat(tables)[2:], [2])
        near = limits.excess(aim) > -tuning.PILOT_REACH * (np.abs(aim - nominal) + deviation)
        return tables, limits.by_name(near.any(axis=0) | (cost != 0))

    def _reduce(self, unsolved: int, name: str, where: Where, values: Array) -> Array:
        """Per element: its reach and its aim on each side, its mean, deviation and mean cost."""
        entries, mean = self._limits.entries[name][where], values.mean(axis=1)
        ends = np.tile(mean, (2, 2, 1))
        for side, sign in enumerate(-INWARD[:, 0]):
            if (rows := self._limits.need_margins[side, entries]).any():
                outward = values[rows]
                outward *= sign
                measured = self.rule.measure(with_unsolved(outward, unsolved), entries[rows])
                ends[:, side, rows] = sign * np.array(measured)
        costs = self.costs.mean(name, where, values)
        values -= mean[:, None]
        deviation = np.sqrt(np.vecdot(values, values) / values.shape[1])
        return np.column_stack([*ends.reshape(4, -1), mean, deviation, costs])


def _evaluated(expansion: Expansion, points: Array) -> Samples:
    with warnings.catch_warnings(action="ignore"):  # unsolved points count as failures here
        return expansion.evaluate(points)
