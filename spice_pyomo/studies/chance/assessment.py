"""What the uncertainty does to each limited quantity at a given dispatch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.engines.engine import Nominal
from spice_pyomo.engines.models import Physics
from spice_pyomo.engines.nominal import make_engine, solve_system
from spice_pyomo.engines.sampler import Sampler
from spice_pyomo.engines.stages import Method
from spice_pyomo.engines.system import FlowSystem
from spice_pyomo.errors import InputError, SolveError
from spice_pyomo.formulations import cost_curves, curve_cost
from spice_pyomo.network import LIMIT_KINDS, quantity
from spice_pyomo.parallel.threads import single_threaded_blas
from spice_pyomo.results import Expansion, Samples, Solution
from spice_pyomo.studies.monte_carlo import require_room, run_samples
from spice_pyomo.studies.opf.limits import INWARD, Limits
from spice_pyomo.studies.spice import expand
from spice_pyomo.support import Array, number_in, one_of, tolerances
from spice_pyomo.uncertainty import Uncertainty

_PRICED = ["pg_mw", "qg_mvar"]
_LEAST_POINTS, _LEAST_TAIL = 2**14, 100


def risk_levels(delta: float | Mapping[str, float]) -> dict[str, float]:
    """δ by kind of limit. An edited model's variables take the smallest, as "other"."""
    given = dict(delta) if isinstance(delta, Mapping) else dict.fromkeys(LIMIT_KINDS, delta)
    for kind in given:
        one_of("A key of delta", kind, LIMIT_KINDS)
    if missing := [kind for kind in LIMIT_KINDS if kind not in given]:
        raise InputError(f"delta has no value for {', '.join(missing)}. Give one for every kind.")
    levels = {kind: number_in("delta", given[kind], 1e-4, 0.5) for kind in LIMIT_KINDS}
    return levels | {"other": min(levels.values())}


def level_of(levels: dict[str, float], name: str) -> float:
    limit = quantity(name).limit
    return levels[limit.kind if limit else "other"]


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

    def excess(self, limits: Limits) -> Array:
        """By how much each δ-quantile passes its limit."""
        return INWARD * (limits.true - self.quantiles)

    def holds(self, limits: Limits) -> Array:
        return self.excess(limits) <= tolerances.LIMIT


class Assessor:
    """Keeps one power flow model and its projections, and moves them from dispatch to dispatch.

    Without a `method`, the spread comes from true power flows.
    """

    def __init__(
        self,
        system: FlowSystem,
        uncertainty: Uncertainty,
        method: Method | None,
        physics: Physics,
        levels: dict[str, float],
        seed: int,
    ) -> None:
        self.network, self.levels = system.network, levels
        self._system = system
        self._uncertainty = uncertainty
        self._method = method
        self._physics = physics
        self._engine = make_engine(method.engine if method else "newton")
        count = max(_LEAST_POINTS, 2 ** math.ceil(math.log2(_LEAST_TAIL / levels["other"])))
        if method is None:
            require_room(self.network, count)
        self.points = uncertainty.sobol_points(count, seed)
        self._curves = cost_curves(self.network)

    def assess(self, set_points: Mapping[str, Array], state: Array, limits: Limits) -> Assessment:
        """The spread at these set-points, by component name, whose power flow is near `state`."""
        assert self._system.start is not None
        start = self._system.model.map.with_state(self._system.start, state)
        moved = self._system.moved(set_points, start)
        nominal = solve_system(moved, self._physics, self._engine.power_flow)
        self._system = replace(nominal.system, start=nominal.point)
        if self._method is not None:
            with single_threaded_blas():
                expansion = expand(
                    self._engine, nominal, self._uncertainty, self._method, self._physics
                )
            return self._measure(nominal, expansion.evaluate(self.points), expansion, limits)
        samples = run_samples(Sampler(nominal), self.points)
        if samples.unsolved > 0.5 * self.levels["other"] * len(samples):
            raise SolveError(
                f"{samples.unsolved:,} of {len(samples):,} samples have no power flow at the "
                "optimal dispatch, which leaves too little of delta for the limits. Lower epsilon."
            )
        return self._measure(nominal, samples, None, limits)

    def _measure(
        self, flow: Nominal, samples: Samples, expansion: Expansion | None, limits: Limits
    ) -> Assessment:
        count, grid = len(self.points), self.network.grid

        def reduce(name: str, where: slice, values: Array) -> Array:
            delta = level_of(self.levels, name)
            # No more than these many samples may lie beyond; unsolved ones count as beyond.
            beyond = np.array([delta, delta - math.sqrt(delta * (1 - delta) / count)]) * count
            ranks = np.maximum(beyond.astype(int) - samples.unsolved, 0)
            costs = np.zeros(len(values))
            if name in _PRICED:
                for i, g in enumerate(grid.gen[where].tolist()):
                    costs[i] = self._cost(name, g, values[i])
            values.sort(axis=1)
            tails = values[:, [ranks[0], -1 - ranks[0], ranks[1], -1 - ranks[1]]]
            mean = values.mean(axis=1)
            values -= mean[:, None]
            deviation = np.sqrt(np.vecdot(values, values) / values.shape[1])
            return np.column_stack([tails, mean, deviation, costs])

        found = limits.flat(samples.states.by_element(limits.names, reduce, "Quantiles"))
        solution = Solution(self.network, flow.layout, flow.state, 0)
        nominal = limits.at(solution)
        cost = float(found[6] @ limits.scale)
        return Assessment(
            flow, solution, expansion, nominal, found[4], found[5], found[:2], found[2:4], cost
        )

    def cost(self, solution: Solution) -> float:
        """The cost of a nominal dispatch."""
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
