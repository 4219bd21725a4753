"""What the uncertainty does to each limited quantity at a given dispatch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._checks import number_in, one_of
from spice_pyomo._threads import single_threaded_blas
from spice_pyomo.errors import InputError, SolveError
from spice_pyomo.formulations.costs import cost_curves, curve_cost
from spice_pyomo.network import Network
from spice_pyomo.network.quantities import LIMIT_KINDS, quantity
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.layout import LIMIT_TOLERANCE
from spice_pyomo.results.solution import Solution
from spice_pyomo.results.states import States
from spice_pyomo.studies.engines import Engine
from spice_pyomo.studies.limits import INWARD, Limits
from spice_pyomo.studies.monte_carlo import Sampler, require_room
from spice_pyomo.studies.power_flow import make_engine, solution_of
from spice_pyomo.studies.spice import Method, expand
from spice_pyomo.studies.system import FlowSystem
from spice_pyomo.uncertainty import Uncertainty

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
        return self.excess(limits) <= LIMIT_TOLERANCE


class Assessor:
    """Keeps one power flow model and its projections, and moves them from dispatch to dispatch."""

    def __init__(
        self,
        network: Network,
        uncertainty: Uncertainty,
        model: Any,
        method: Method,
        *,
        by_sampling: bool,
        levels: dict[str, float],
        seed: int,
    ) -> None:
        self.network, self.uncertainty, self.model, self.levels = (
            network,
            uncertainty,
            model,
            levels,
        )
        self._method, self._by_sampling = method, by_sampling
        self._system = FlowSystem(network, model)
        self.engine: Engine = make_engine("newton" if by_sampling else method.engine, self._system)
        count = max(_LEAST_POINTS, 2 ** math.ceil(math.log2(_LEAST_TAIL / levels["other"])))
        if by_sampling:
            require_room(network, count)
        self.points = uncertainty._sobol(count, seed)
        self._curves = cost_curves(network)

    def move_to(self, values: Mapping[str, Array], state: Array) -> None:
        """Take on the set-points `values`, by component name, and solve from near `state`."""
        for name, numbers in values.items():
            for variable, number in zip(self.model.component(name).values(), numbers, strict=True):
                variable.set_value(float(number), skip_validation=True)
        start = self._system.map.with_state(
            getattr(self.engine, "point", self._system.initial), state
        )
        self.engine.move_to(FlowSystem(self.network, self.model, like=self._system, start=start))
        self.engine.power_flow()

    def assess(self, limits: Limits) -> Assessment:
        """The spread at the present dispatch, by SPICE or by true power flows."""
        if not self._by_sampling:
            with single_threaded_blas():
                expansion = expand(self.engine, self.uncertainty, self._method)
            return self._measure(expansion.evaluate(self.points)._states, expansion, limits, 0)
        samples = Sampler(self.engine).run(self.points)
        failed = int((~samples.converged).sum())
        if failed > 0.5 * self.levels["other"] * len(samples):
            raise SolveError(
                f"{failed:,} of {len(samples):,} samples have no power flow at the optimal "
                "dispatch, which leaves too little of delta for the limits. Lower epsilon."
            )
        return self._measure(samples._states, None, limits, failed)

    def _measure(
        self, states: States, expansion: Expansion | None, limits: Limits, failed: int
    ) -> Assessment:
        count, grid = len(self.points), self.network._grid

        def reduce(name: str, where: slice, values: Array) -> Array:
            delta = level_of(self.levels, name)
            # No more than these many samples may lie beyond; unsolved ones count as beyond.
            beyond = np.array([delta, delta - math.sqrt(delta * (1 - delta) / count)]) * count
            ranks = np.maximum(beyond.astype(int) - failed, 0)
            costs = np.zeros(len(values))
            if name in ("pg_mw", "qg_mvar"):
                for i, g in enumerate(grid.gen[where].tolist()):
                    if (curve := self._curves.get((name[:2], g))) is not None:
                        costs[i] = curve_cost(curve, values[i] / grid.base_mva).mean()
            values.sort(axis=1)
            tails = values[:, [ranks[0], -1 - ranks[0], ranks[1], -1 - ranks[1]]]
            mean = values.mean(axis=1)
            values -= mean[:, None]
            deviation = np.sqrt(np.vecdot(values, values) / values.shape[1])
            return np.column_stack([tails, mean, deviation, costs])

        found = limits.flat(states.by_element(limits.names, reduce, "Quantiles"))
        solution = solution_of(self.engine, self.network, 0)
        nominal = limits.at(solution)
        cost = float(found[6] @ limits.scale)
        return Assessment(
            solution, expansion, nominal, found[4], found[5], found[:2], found[2:4], cost
        )

    def cost(self, solution: Solution) -> float:
        """The cost of a nominal dispatch."""
        grid, outputs = self.network._grid, solution._values(["pg_mw", "qg_mvar"])
        return sum(
            float(curve_cost(self._curves[key], np.array([output / grid.base_mva]))[0])
            for name, values in outputs.items()
            for g, output in zip(grid.gen.tolist(), values, strict=True)
            if (key := (name[:2], g)) in self._curves
        )
