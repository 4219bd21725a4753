"""The projected OPF that the direct method solves, with multipliers that can be changed."""

from typing import Any

import numpy as np

from spice_pyomo.algebra import Scaled, compile_model
from spice_pyomo.chaos import product_tensor
from spice_pyomo.dispatch.opf.lazy import BRIEF, MONOTONE
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.records import Dispatch, Spread
from spice_pyomo.engines.model.state_map import StateMap
from spice_pyomo.formulations import (
    decisions,
    description,
    follow_demand,
    own_decisions,
    set_point_names,
    slack_buses,
    write_values,
)
from spice_pyomo.projection import LEAST_DEVIATION, Options, Projection
from spice_pyomo.quantities import CURRENTS, SIDES
from spice_pyomo.results import INWARD, Expansion
from spice_pyomo.solvers import INFEASIBLE, IpoptResult, first_solution
from spice_pyomo.support import Array, tolerances

# For a start near the optimum, which IPOPT's defaults would first push far inside the limits.
_NEAR = BRIEF | MONOTONE | {"mu_init": 1e-3, "bound_push": 1e-4, "bound_frac": 1e-4}


class DirectProblem:
    """`problem`'s model projected on the basis of `at`, the spread that it starts from.

    With the set-points u as decisions and everything else expanded, x = Σ xₖ Ψₖ:

        minimise    E[cost]
        subject to  the projected power flow,
                    x₀ ± multiplier × √(Σₖ₌₁ xₖ²) within the limits of each limited x.

    `multipliers` are the first ones, per entry of the limits. With `free`, the participation
    factors are decisions too.
    """

    def __init__(
        self, problem: DispatchProblem, at: Spread, multipliers: Array, *, free: bool
    ) -> None:
        assert at.expansion is not None
        self._problem, self._limits = problem, problem.limits
        self._free = free
        m, expansion = problem.model, at.expansion.without_combined()
        write_values(m, at.flow.system.values)
        follow_demand(m).slack.unfix()
        proportional = self._proportional_units(at)
        source = self._source = problem.compile(list(m.xi.values()))
        variables = problem.variables
        moving = {id(m.pg[g]) for g in m.generators if not m.participation[g].fixed}
        self._entries = [
            i
            for i, variable in enumerate(variables)
            if variable is not None
            and np.isfinite(self._limits.true[:, i]).any()
            and (at.deviation[i] > tolerances.OPTIMUM or id(variable) in moving)
        ]
        decided = [
            *decisions(m),
            *m.participation.values(),
            *(() if description(m).objective else m.segment_cost.values()),
        ]
        options = Options(
            truncate=True,
            deterministic=set(map(id, decided)),
            multipliers={id(variables[i]): float(multipliers[i]) for i in self._entries},
        )
        self._projection = projection = Projection(m, source, expansion.basis, options)
        self.model = projection.model
        number = source.numbers()
        self._coefficients = [
            projection.coefficients(number[id(variables[i])]) for i in self._entries
        ]
        # The projection is in the sizes of the source's symbols, which may not be the limits'.
        sizes = source.symbol_size[[number[id(variables[i])] for i in self._entries]]
        per_unit = self._limits.per_unit[self._entries] ** (1 + self._limits.squared[self._entries])
        self._ratio = sizes / per_unit
        state = self._state = StateMap(m, source, problem.map.components)
        self._start_from(source, state, expansion)
        self._means = [projection.mirror.copy_of(v) for v in state.variables]
        for bus in m.slack_buses:
            self.model.slack[bus, 0].fix(0.0)  # the set-points cover the expected losses
        self._floor = np.full(len(self._entries), LEAST_DEVIATION)
        for place, i in enumerate(self._entries):
            g = variables[i].index()
            if variables[i].parent_component() is m.pg and g in proportional:
                # Exact and linear, also where the factor goes to zero.
                share = self.model.participation[g]
                self.model.pg_variance[g] = (
                    self.model.pg_deviation[g] == proportional[g] / float(sizes[place]) * share
                )
                self._floor[place] = 0
        for i, deviation in zip(self._entries, self._moments()[1], strict=True):
            self._part(i, "deviation").set_value(float(deviation))
        self._compiled = compile_model(self.model)
        self._last: IpoptResult | None = None

    def _proportional_units(self, at: Spread) -> dict[int, float]:
        """The generators that only follow the imbalance, with that imbalance's deviation."""
        m, grid = self._problem.model, self._problem.layout.grid
        spread = [
            np.linalg.norm([m.imbalance_slope[i, j].value for j in m.inputs]) for i in m.islands
        ]
        deviation = np.array(spread)[grid.island[grid.gen_bus]]
        shares = np.array([m.participation[g].value for g in m.generators])
        assert at.expansion is not None
        table = at.expansion.table[self._problem.layout.state_rows("pg_mw"), 1:]
        same = np.abs(np.linalg.norm(table, axis=1) - shares * deviation) < 1e-9 * grid.power_size
        same &= ~np.isin(grid.gen, list(slack_buses(grid, distributed=False)[0]))
        same &= not own_decisions(m)  # which may change the imbalance
        return dict(zip(grid.gen[same].tolist(), deviation[same].tolist(), strict=True))

    def _start_from(self, source: Scaled, state: StateMap, expansion: Expansion) -> None:
        """Start at the expansion, with the OPF's further variables worked out from it."""
        table, basis, limits = expansion.table, expansion.basis, self._limits
        values = np.zeros((len(source.symbols), basis.size))
        values[:, 0] = source.values()
        free = state.symbols > 0
        values[state.symbols[free]] = table[free] / state.scale[free, None]
        given = np.arange(1 + source.inputs)
        values[given] = np.eye(len(given), basis.size)
        defined = np.where(np.isin(source.defines, state.symbols), 0, source.defines)
        rows = np.flatnonzero(defined)
        terms = source.bind().renumbered(rows, len(defined) + 1)
        tensor = product_tensor(basis, truncate=True)
        for _ in range(3):  # the longest chain: voltage, flow, squared flow
            products = tensor.multiply(values[terms.first], values[terms.second])
            np.subtract.at(values, defined[rows][terms.row], terms.coefficient[:, None] * products)
        number = source.numbers()
        for name in set(CURRENTS).intersection(limits.names):  # which no equation gives outright
            own = [i for i in limits.entries[name] if self._problem.variables[i] is not None]
            squares = expansion.layout.driving(
                expansion.outputs, tensor, name, limits.position[own]
            )
            symbols = [number[id(self._problem.variables[i])] for i in own]
            values[symbols] = squares / source.symbol_size[symbols, None]
        for symbol in np.flatnonzero(source.free()).tolist():
            for variable, number in zip(
                self._projection.coefficients(symbol), values[symbol].tolist(), strict=False
            ):
                variable.set_value(number, skip_validation=True)

    def _part(self, entry: int, suffix: str) -> Any:
        """The deviation or a multiplier of a limited variable, in the projected model."""
        variable = self._problem.variables[entry]
        component = self.model.find_component(f"{variable.parent_component().name}_{suffix}")
        return component[variable.index()]

    def _moments(self) -> tuple[Array, Array]:
        table = np.array([[c.value for c in own] for own in self._coefficients]).reshape(
            len(self._entries), self._projection.basis.size
        )
        return table[:, 0], np.hypot(np.linalg.norm(table[:, 1:], axis=1), self._floor)

    def calibrate(self, aim: Array) -> None:
        """Make mean ± multiplier × deviation equal to `aim` at the present solution."""
        limits, entries = self._limits, self._entries
        mean, deviation = self._moments()
        quantiles = np.where(limits.squared, aim**2, aim)[:, entries] / self._ratio
        factors = np.maximum(
            INWARD * (mean - quantiles) / np.maximum(deviation, tolerances.OPTIMUM), 0
        )
        limited = np.isfinite(limits.in_model(limits.true))[:, entries]
        for s, place in zip(*np.nonzero(limited & (deviation > tolerances.OPTIMUM)), strict=True):
            self._part(entries[place], f"{SIDES[s]}_multiplier").value = float(factors[s, place])

    def solve(self, *, doubtful: bool) -> IpoptResult:
        """A `doubtful` problem, one that is likely to be infeasible, gets one brief attempt."""
        settings = self._problem.settings
        attempts: list[dict[str, Any]] = []
        if self._last:
            attempts.append({"options": self._problem.warm_settings(), "warm": self._last})
        elif not (self._free or doubtful):
            attempts.append({"options": settings(_NEAR)})
        for options in [MONOTONE | BRIEF] if doubtful else [MONOTONE, {}]:
            attempts.append({"options": settings(options)})
        found = first_solution(self._compiled, attempts, give_up=(INFEASIBLE,), task="Direct OPF")
        if found.converged:
            self._last = found
            self._compiled.load(found.values)
        return found

    def dispatch(self) -> Dispatch:
        copy_of, source = self._projection.mirror.copy_of, self._problem.model
        size = dict(zip(map(id, self._source.symbols), self._source.symbol_size, strict=True))
        set_points = {
            name: np.array(
                [
                    copy_of(v).value * size.get(id(v), 1.0)
                    for v in source.find_component(name).values()
                ]
            )
            for name in set_point_names(source)
        }
        set_points["participation"] = np.maximum(set_points["participation"], 0)
        state = np.array([v.value for v in self._means]) * self._state.scale
        limits = self._limits
        binding = np.zeros_like(limits.need_margins)
        limited = np.isfinite(limits.in_model(limits.true))[:, self._entries]
        for s, place in np.argwhere(limited):
            i = self._entries[place]
            binding[s, i] = self._part(i, SIDES[s]).slack() < tolerances.BINDING
        return Dispatch(set_points, state, binding, np.where(binding, np.inf, 0))
