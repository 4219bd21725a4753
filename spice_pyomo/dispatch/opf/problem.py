"""An OPF model that is built once and solved under changing limits."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.algebra import Memory, Scaled
from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.choices import Choices, demand_after
from spice_pyomo.dispatch.opf.lazy import LazyProblem, carried
from spice_pyomo.dispatch.opf.limits import elastic_limits, excesses, limit_variables
from spice_pyomo.engines.model.starts import idle_voltages
from spice_pyomo.engines.model.state_map import StateMap
from spice_pyomo.engines.model.system import FlowModel
from spice_pyomo.formulations import (
    FLOW_VARIABLES,
    add_branch_limits,
    add_optimal_power_flow,
    angle_limits,
    as_variables,
    choice_sizes,
    compile_grid_model,
    description,
    follows_share,
    limit_sizes,
    release_sharing,
    set_point_names,
)
from spice_pyomo.network import Grid, Network, series_angles
from spice_pyomo.quantities import SIDES
from spice_pyomo.results import INWARD, Limits, Shortfall, Solution
from spice_pyomo.solvers import Reduced
from spice_pyomo.support import Array, tolerances

_OPTIONS = {
    "tol": tolerances.OPTIMUM,
    "constr_viol_tol": tolerances.OPTIMUM,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": tolerances.OPTIMUM,
    "bound_relax_factor": tolerances.IPOPT,
    "max_iter": 500,
    "mu_strategy": "adaptive",
}

_NONE = Choices()


class DispatchProblem(LazyProblem):
    """Makes `model`, a power flow model that the caller gives up, into the OPF with the limits of
    `grid`. `bounds` are the limits in force, and `watched` marks the ratings and then the
    angle limits that the model holds."""

    def __init__(
        self,
        network: Network,
        grid: Grid,
        model: Any,
        options: Mapping[str, Any] | None,
        *,
        edited: bool,
        shared_by_range: bool,
        choices: Choices = _NONE,
    ) -> None:
        """Without `shared_by_range`, a bus's units divide its reactive power as is cheapest."""
        self.network, self.grid, self.model = network, grid, model
        self.name = network.name
        self.joined_cost: float | None = None  # in a schedule: its first, without any rows
        self._options = dict(options or {})
        self.watched = np.zeros((2, len(grid.branch)), dtype=bool)
        self._added: list[Any] = []
        self._memory = Memory()
        self.sizes: dict[int, float] = {}  # of further variables, by their `id`
        if edited:  # added variables keep the sizes that the power flow gives them
            flow = FlowModel(as_variables(model), network.grid)
            self._added = flow.map.components
            self.sizes = dict(
                zip(map(id, flow.compiled.symbols), flow.compiled.symbol_size, strict=True)
            )
        self.follows = np.array([not edited or follows_share(model, g) for g in model.generators])
        if not shared_by_range:
            release_sharing(model, model.generators)
        self.choices = choices
        choices.add_to(model, network)
        self.sizes |= choice_sizes(model, grid.power_size)
        add_optimal_power_flow(model, network, grid)
        self._compile()
        self.limits.require_ordered()
        self.impose(self.limits.true)

    def compile(self, inputs: Any = (), known: dict[int, float] | None = None) -> Scaled:
        """The model as it stands."""
        sizes = self.sizes | limit_sizes(self.model, self.grid) | (known or {})
        if description(self.model).response:
            block = self.model.response_
            sizes |= dict.fromkeys(map(id, block.part.values()), 1.0)
            sizes |= dict.fromkeys(map(id, block.give.values()), 1 / tuning.PENALTY)
        return compile_grid_model(self.model, self.grid, inputs, sizes, self._memory)

    def _compile(self) -> None:
        self.compiled = self.compile()
        self.map = StateMap(self.model, self.compiled, self._added)
        self.layout = self.map.layout(self.grid, self.compiled.values())
        self.limits = Limits(self.layout)
        self.variables = limit_variables(self.model, self.limits, self.map.variables)

    def impose(self, bounds: Array) -> None:
        self.bounds, pairs = bounds, self.limits.in_model(bounds).T.tolist()
        for variable, pair in zip(self.variables, pairs, strict=True):
            if variable is not None:
                variable.bounds = pair

    def watch(self, branches: Array) -> None:
        """Add the limits of the branches that the mask marks."""
        new = branches & ~self.watched
        if new.any():
            self.watched = self.watched | new
            with self.editing():
                add_branch_limits(self.model, self.grid, new, start=self.last is not None)

    @contextmanager
    def editing(self) -> Iterator[None]:
        """For changes to the model's equations. It holds the last solution, which is kept."""
        before, last, bounds = self.compiled, self.last, self.bounds
        if last is not None:
            before.load(last.values)
        yield
        self.impose(self.limits.true)  # an edited model's limits are read from its bounds
        self._compile()
        self.impose(bounds)
        if last is not None:
            self.last = carried(last, before, self.compiled)

    def point(self, values: Array) -> Solution:
        """The operating point in per-symbol `values`."""
        grid, state = self.grid, self.map.state(values)
        if stops := grid.stops:  # every unit is at its set-point here
            grid = replace(grid, stops=stops.at(grid, state[self.layout.state_rows("pg_mw")]))
        return Solution(self.network, self.map.layout(grid, values), state)

    def angle_excess(self, point: Solution) -> Array:
        """By how many radians each branch passes its lower and its upper angle limit."""
        angle = series_angles(self.grid, point.layout.voltages)
        (low, high) = angle_limits(self.grid)
        return np.array([low - angle, angle - high])

    def branches_past(
        self, point: Solution, share: float = 1.0, angle: float = 0.0, reach: Array | None = None
    ) -> Array:
        """The unwatched branches above `share` of their bound, or within `angle` of a limit.

        `reach`, per entry of the limits, stands in for the flows at `point`.
        """
        limits = self.limits
        reach = limits.at(point) if reach is None else reach
        past = np.zeros_like(self.watched)
        past[1] = (self.angle_excess(point) > -angle).any(axis=0)
        past[0, limits.position[limits.is_flow & (reach > share * self.bounds[1])]] = True
        return past & ~self.watched

    @property
    def watches_all(self) -> bool:
        return bool(self.watched.all())

    def watch_all(self) -> None:
        self.watch(~self.watched)

    def watch_near(self) -> None:
        assert self.last is not None
        point = self.point(self.last.values)
        self.watch(self.branches_past(point, tuning.NEAR_RATING, tuning.NEAR_ANGLE))

    def passes(self, values: Array, share: float = 1.0) -> bool:
        return bool(self.branches_past(self.point(values), share).any())

    def settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        kind = description(self.model)
        penalised = tuning.PENALISED if kind.security or kind.response else {}
        return {**_OPTIONS, **penalised, **options, **self._options}

    @contextmanager
    def made_elastic(self) -> Iterator[Scaled]:
        m, bounds, limits = self.model, self.bounds, self.limits
        self.compiled.load(self.last.values if self.last else self.cold_start())
        hard = ~limits.need_margins & (tuning.HARD_STOPS and (bounds != limits.true).any())
        with elastic_limits(
            m, self.compiled.objective, excesses(limits, self.variables, bounds, hard)
        ):
            try:
                self.impose(np.where(hard, bounds, -INWARD * np.inf))
                yield self.compile(
                    known=dict.fromkeys(map(id, m.elastic_limits.give.values()), 1.0)
                )
            finally:
                self.impose(bounds)

    def shortfalls(self) -> list[Shortfall]:
        assert self.last is not None
        point = self.point(self.last.values)
        beyond = -INWARD * (self.limits.at(point) - self.bounds)
        found = [
            self.limits.shortfall(i, f"{SIDES[s]} limit", beyond[s, i])
            for s, i in np.argwhere(beyond > tolerances.LIMIT)
        ]
        for s, i in np.argwhere((angles := self.angle_excess(point)) > tolerances.LIMIT):
            degrees = float(np.degrees(angles[s, i]))
            found.append(Shortfall("angle_deg", i, f"{SIDES[s]} limit", degrees, angles[s, i]))
        return found

    def set_points(self, values: Array) -> dict[str, Array]:
        """The set-points in per-symbol `values`, by component name."""
        number, found = self.compiled.numbers(), (values * self.compiled.symbol_size).tolist()

        def value(variable: Any) -> float:
            return float(found[number[id(variable)]] if id(variable) in number else variable.value)

        names = set_point_names(self.model)
        points = {n: np.array([*map(value, self.model.find_component(n).values())]) for n in names}
        if self.choices:  # which a power flow model has in its demand
            study = description(self.model).uncertainty
            points |= demand_after(self.chosen(values), self.network, study)
        return points

    def chosen(self, values: Array) -> Network:
        """The network with the plants and DC lines as in per-symbol `values`."""
        if self.choices:
            self.compiled.load(values)
        return self.choices.made(self.model, self.network)

    def duals(self) -> dict[int, float]:
        """The last solution's, by the `id` of each constraint."""
        assert self.last is not None
        duals = (self.last.duals / self.compiled.row_size).tolist()
        return dict(zip(map(id, self.compiled.constraints), duals, strict=True))

    def completed(self, z: Array) -> Array:
        """Per-symbol values with their linear definitions filled in."""
        c = self.compiled
        return Reduced(c.bind(), c.defines, c.free(), c.free(), c.functions).with_calls(z)

    def cold_start(self) -> Array:
        grid, z = self.grid, self.compiled.values()
        lower, upper = self.compiled.symbol_bounds()
        boxed = np.isfinite(lower) & np.isfinite(upper)
        z[boxed] = (lower[boxed] + upper[boxed]) / 2
        number = self.compiled.numbers()
        for name in FLOW_VARIABLES:
            z[[number[id(variable)] for variable in self.model.component(name).values()]] = 0
        voltages = idle_voltages(grid)
        z[self.map.voltages] = voltages.real, voltages.imag
        z[0] = 1.0
        return z
