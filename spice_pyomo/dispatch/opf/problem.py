"""An OPF model that is built once and solved under changing limits.

Few branch limits ever bind, and IPOPT's time grows with their number. So a branch's flow and angle
constraints become active only once a solution comes near them, and a solution counts only when it
keeps the limits of all the branches.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.algebra import Scaled
from spice_pyomo.dispatch import tuning
from spice_pyomo.dispatch.choices import Choices, demand_after
from spice_pyomo.dispatch.opf.limits import limit_variables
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
from spice_pyomo.results import Limits, Solution
from spice_pyomo.solvers import STOPPED, IpoptResult, Reduced, first_solution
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
# For attempts that have a fallback: few iterations, and no check of each linear solve.
BRIEF: dict[str, Any] = {"max_iter": 150, "fast_step_computation": "yes"}
MONOTONE: dict[str, Any] = {"mu_strategy": "monotone"}


class DispatchProblem:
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
        choices: Choices,
    ) -> None:
        """Without `shared_by_range`, a bus's units divide its reactive power as is cheapest."""
        self.network, self.grid, self.model = network, grid, model
        self._options = dict(options or {})
        self.watched = np.zeros((2, len(grid.branch)), dtype=bool)
        self._added: list[Any] = []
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
        self.last: IpoptResult | None = None
        self.far = False  # whether the next solution will be far from that one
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
        return compile_grid_model(self.model, self.grid, inputs, sizes)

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
            symbols = before.symbols, self.compiled.symbols
            self.last = replace(
                last,
                values=self.compiled.values(),
                duals=_carried(last.duals, before.constraints, self.compiled.constraints),
                lower_duals=_carried(last.lower_duals, *symbols),
                upper_duals=_carried(last.upper_duals, *symbols),
            )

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

    def solve(self, *, persist: bool = True) -> IpoptResult:
        """Solve from the last solution if there is one. With `persist`, try other starts too."""
        iterations, warm, self.far = 0, self.last is not None and not self.far, False
        while True:  # each pass adds a limit
            if self.last is not None:
                point = self.point(self.last.values)
                self.watch(self.branches_past(point, tuning.NEAR_RATING, tuning.NEAR_ANGLE))
            found = self._solve_watched(warm, persist or not warm)
            iterations += found.iterations
            if found.status == STOPPED:
                warm = False
                continue
            if not found.converged and persist and not self.watched.all():
                self.watch(~self.watched)  # the limits left out may be what guides IPOPT
                found = self._solve_watched(False, True)
            if not found.converged or not self.branches_past(self.point(found.values)).any():
                break
        return replace(found, iterations=iterations)

    def _solve_watched(self, warm: bool, cold: bool) -> IpoptResult:
        last, everything = self.last, self.watched.all()

        def attempts() -> Iterator[dict[str, Any]]:
            if last is not None and warm:
                yield {"start": last.values, "options": self.warm_settings(), "warm": last}
            elif last is not None:  # with limits newly added, the multipliers are far off
                yield {"start": last.values, "options": self.settings(BRIEF)}
            if cold:
                options = self.settings({} if everything else BRIEF)
                yield {"start": self.cold_start(), "options": options}
            if cold and everything:
                yield {"options": self.settings(MONOTONE)}

        def pointless(values: Array, violation: float, barrier: float) -> bool:
            near_end = max(violation, 10 * barrier) < tuning.NEAR_END
            return near_end and bool(self.branches_past(self.point(values), tuning.CLEARLY).any())

        early = None if everything or (last is not None and warm) else pointless
        found = first_solution(self.compiled, attempts(), task="OPF", pointless=early)
        self.last = found if found.converged or found.status == STOPPED else last
        return found

    def settings(self, options: dict[str, Any]) -> dict[str, Any]:
        """IPOPT's options for an attempt. The user's come before all others."""
        kind = description(self.model)
        penalised = tuning.PENALISED if kind.security or kind.response else {}
        return _OPTIONS | penalised | options | self._options

    def warm_settings(self) -> dict[str, Any]:
        return self.settings(BRIEF | MONOTONE | tuning.WARM)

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


def _carried(values: Array, old: list[Any], new: list[Any]) -> Array:
    """Values per object of `old`, laid out for `new`, with zeros for the newcomers."""
    known = dict(zip(map(id, old), values.tolist(), strict=True))
    return np.array([known.get(id(item), 0.0) for item in new])
