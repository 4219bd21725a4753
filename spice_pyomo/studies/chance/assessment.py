"""What the uncertainty does to each limited quantity at a given dispatch."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spice_pyomo.chaos import Basis
from spice_pyomo.engines.engine import Nominal
from spice_pyomo.engines.method import Method
from spice_pyomo.engines.models import Physics
from spice_pyomo.engines.nominal import make_engine, solve_system
from spice_pyomo.engines.sampler import Sampler
from spice_pyomo.engines.system import FlowSystem
from spice_pyomo.errors import SolveError
from spice_pyomo.formulations import cost_curves, curve_cost
from spice_pyomo.network import Where, quantity
from spice_pyomo.parallel.threads import single_threaded_blas
from spice_pyomo.results import Expansion, Samples, Solution
from spice_pyomo.studies.chance.sharing import Tails
from spice_pyomo.studies.monte_carlo import require_room, run_samples
from spice_pyomo.studies.opf.limits import INWARD, Limits
from spice_pyomo.studies.spice import expand
from spice_pyomo.support import Array, tolerances
from spice_pyomo.uncertainty import Uncertainty

_PRICED = ["pg_mw", "qg_mvar"]
_LEAST_POINTS, _LEAST_TAIL = 2**14, 100
_FEW_LIMITS, _PILOT, _REACH = 1500, 16, 2.0


@dataclass(frozen=True)
class Assessment:
    """Per entry of Limits, in its sizes. Quantiles are (2, entries): the lower and upper sides."""

    flow: Nominal
    solution: Solution
    expansion: Expansion | None
    nominal: Array
    mean: Array
    deviation: Array
    quantiles: Array  # at δ
    safe: Array  # further out by one standard error of δ: what the margins aim at
    expected_cost: float
    count: int  # of the samples, of which some may be `unsolved`
    unsolved: int
    tails: Tails | None

    def excess(self, limits: Limits) -> Array:
        """By how much each δ-quantile passes its limit. One at which a unit stops is far off."""
        excess = INWARD * (limits.true - self.quantiles)
        return np.where(limits.need_margins | (excess > tolerances.LIMIT), excess, -np.inf)

    def holds(self, limits: Limits) -> Array:
        return self.excess(limits) <= tolerances.LIMIT


class _Statistics(NamedTuple):
    """What `Assessor._reduce` finds, per entry of Limits."""

    quantiles: Array
    safe: Array
    mean: Array
    deviation: Array
    cost: Array

    @classmethod
    def of(cls, rows: Array) -> "_Statistics":
        return cls(rows[:2], rows[2:4], *rows[4:])


def _evaluated(expansion: Expansion, points: Array) -> Samples:
    with warnings.catch_warnings(action="ignore"):  # unsolved points count as failures here
        return expansion.evaluate(points)


def _tails(limits: Limits, entries: Array, values: Array, depth: int) -> Iterator[tuple[Any, ...]]:
    """The side, entry, furthest samples and their values, for each limit within reach."""
    mean, ends = values.mean(axis=1), np.array([values.min(axis=1), values.max(axis=1)])
    room = INWARD * (ends - limits.true[:, entries] * limits.scale[entries])
    near = (room < np.abs(ends - mean) / 2) & (
        ends[1] - ends[0] > tolerances.LIMIT * limits.scale[entries]
    )
    near |= room < -tolerances.LIMIT * limits.scale[entries]
    for side, row in np.argwhere(near & limits.need_margins[:, entries]):
        inward = INWARD[side, 0] * values[row] / limits.scale[entries[row]]
        furthest = np.argpartition(inward, depth)[:depth]
        furthest = furthest[np.argsort(inward[furthest], kind="stable")]
        yield side, entries[row], furthest, -inward[furthest]


def _stacked(tails: list[tuple[Any, ...]], depth: int) -> Tails:
    tails = sorted(tails, key=lambda tail: tail[:2])  # the threads' order is not fixed
    shapes = (int, ()), (int, ()), (int, (depth,)), (float, (depth,))
    parts: Iterator[Array] = (
        np.array([tail[i] for tail in tails], kind).reshape(-1, *rest)
        for i, (kind, rest) in enumerate(shapes)
    )
    return Tails(*parts)


def _goal_of(system: FlowSystem) -> str:
    """The name of an edited model's objective, if it has one."""
    goal = getattr(system.model.pyomo, "goal_", None)
    return str(goal[0].parent_component().name) if goal else ""


class Assessor:
    """Keeps one power flow model and its projections, and moves them from dispatch to dispatch.

    Without a `method`, the spread comes from true power flows. With a `joint` risk, assessments
    have the tails that it is shared out from.
    """

    def __init__(
        self,
        system: FlowSystem,
        uncertainty: Uncertainty,
        method: Method | None,
        physics: Physics,
        levels: dict[str, Array],
        seed: int,
        joint: float | None,
    ) -> None:
        self._joint = joint
        self.network, self.levels = system.network, levels
        self._least = min(level.min(initial=1) for level in levels.values())
        self._system = system
        self._uncertainty = uncertainty
        self._method = method
        self._physics = physics
        self._engine = make_engine(method.engine if method else "newton")
        count = max(
            _LEAST_POINTS,
            2 ** math.ceil(math.log2(_LEAST_TAIL / self._least * (4 if joint else 1))),
        )
        if method is None:
            require_room(self.network, count)
        self.points = uncertainty.sobol_points(count, seed)
        self._goal = _goal_of(system)
        self._curves = {} if self._goal else cost_curves(self.network)
        self._basis: Basis | None = None  # the first round's serves all

    def assess(self, set_points: Mapping[str, Array], state: Array, limits: Limits) -> Assessment:
        """The spread at these set-points, by component name, whose power flow is near `state`."""
        assert self._system.start is not None
        start = self._system.map.with_state(self._system.start, state)
        moved = self._system.moved(set_points, start)
        nominal = solve_system(moved, self._physics, self._engine.power_flow)
        self._system = replace(nominal.system, start=nominal.point)
        if self._method is None:
            expansion, samples = None, run_samples(Sampler(nominal), self.points)
        else:
            study = self._uncertainty, self._method, self._physics, self._basis
            with single_threaded_blas():
                expansion = expand(self._engine, nominal, *study)
            first, self._basis = self._basis is None, expansion.basis
            # Switching is dear, and the first margins are rough anyway.
            if first and expansion.following and not self._joint:
                few = _evaluated(expansion, self.points[: len(self.points) // 8])
                found = self._measure(nominal, few, expansion, limits)
                if not found.holds(limits).all():
                    return found
            samples = _evaluated(expansion, self.points)
        if samples.unsolved > 0.5 * self._least * len(samples):
            raise SolveError(
                f"{samples.unsolved:,} of {len(samples):,} samples have no power flow at the "
                "optimal dispatch, which leaves too little of delta for the limits. Lower epsilon."
            )
        return self._measure(nominal, samples, expansion, limits)

    def _measure(
        self, flow: Nominal, samples: Samples, expansion: Expansion | None, limits: Limits
    ) -> Assessment:
        solution = Solution(self.network, flow.layout, flow.state)
        nominal, states, rough = limits.at(solution), samples.states, None
        if expansion is not None and len(nominal) > _FEW_LIMITS:
            # A part of the points is enough for the limits that are far off, as most are.
            pilot = states.of(slice(len(self.points) // _PILOT))
            tables = pilot.by_element(limits.names, partial(self._reduce, 0), "Quantiles")
            found = _Statistics.of(limits.flat(tables))
            spread = np.abs(found.safe - nominal) + found.deviation
            near = (INWARD * (found.safe - limits.true) < _REACH * spread).any(axis=0)
            near |= found.cost != 0
            rough = tables, {name: near[limits.quantity == name] for name in limits.names}
        reduce = partial(self._reduce, samples.unsolved)
        tails: list[tuple[Any, ...]] = []
        depth = int((self._joint or 0) * len(samples)) + 2

        def with_tails(name: str, where: Where, values: Array) -> Array:
            tails.extend(
                _tails(limits, np.flatnonzero(limits.quantity == name)[where], values, depth)
            )
            return reduce(name, where, values)

        work = with_tails if self._joint else reduce
        tables = states.by_element(limits.names, work, "Quantiles", rough)
        found = _Statistics.of(limits.flat(tables))
        return Assessment(
            flow=flow,
            solution=solution,
            expansion=expansion,
            nominal=nominal,
            mean=found.mean,
            deviation=found.deviation,
            quantiles=found.quantiles,
            safe=found.safe,
            expected_cost=float(found.cost @ limits.scale),
            count=len(samples),
            unsolved=samples.unsolved,
            tails=_stacked(tails, depth) if self._joint else None,
        )

    def _reduce(self, unsolved: int, name: str, where: Where, values: Array) -> Array:
        """Per element: the quantiles, the safe ones, the mean, the deviation and the mean cost."""
        # With a joint risk, a limit out of reach gets none of it.
        delta, count = self.levels[name][where] * (not self._joint), values.shape[1] + unsolved
        safe = delta - np.sqrt(delta * (1 - delta) / len(self.points))
        # No more than these many samples may lie beyond; unsolved ones count as beyond.
        ranks = np.maximum((np.array([delta, safe]) * count).astype(int) - unsolved, 0)
        costs = np.zeros(len(values))
        if name in _PRICED:
            for i, g in enumerate(self.network.grid.gen[where].tolist()):
                costs[i] = self._cost(name, g, values[i])
        values.sort(axis=1)
        places = np.column_stack([ranks[0], -1 - ranks[0], ranks[1], -1 - ranks[1]])
        tails, mean = np.take_along_axis(values, places, axis=1), values.mean(axis=1)
        if name == self._goal:
            costs = mean
        values -= mean[:, None]
        deviation = np.sqrt(np.vecdot(values, values) / values.shape[1])
        return np.column_stack([tails, mean, deviation, costs])

    def cost(self, solution: Solution) -> float:
        """The cost of a nominal dispatch."""
        if self._goal:
            return float(solution.values([self._goal])[self._goal][0])
        rows = self.network.grid.gen.tolist()
        return sum(
            self._cost(name, g, np.array([output]))
            for name, outputs in solution.values(_PRICED).items()
            for g, output in zip(rows, outputs, strict=True)
        )

    def _cost(self, name: str, generator: int, outputs: Array) -> float:
        """The mean cost of a generator's outputs."""
        curve = self._curves.get((quantity(name).variable or name, generator))
        if curve is None:
            return 0.0
        return float(curve_cost(curve, outputs / self.network.base_mva).mean())
