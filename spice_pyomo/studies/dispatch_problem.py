"""An OPF model that is built once and solved under changing limits, elastically if need be."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo._arrays import Array
from spice_pyomo.errors import SolveError
from spice_pyomo.formulations.optimal_power_flow import add_optimal_power_flow
from spice_pyomo.network import Grid, Network
from spice_pyomo.quadratic.compiled import compile_model
from spice_pyomo.results.solution import Solution
from spice_pyomo.solvers.ipopt import IpoptResult, load_values, solve_with_ipopt
from spice_pyomo.studies.limits import SIDES, Limits, Shortfall
from spice_pyomo.studies.system import FlowSystem, StateMap

OPTIONS = {
    "tol": 1e-7,
    "constr_viol_tol": 1e-7,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-9,
    "max_iter": 500,
    "mu_strategy": "adaptive",
}
WARM = {"mu_strategy": "monotone", "mu_init": 1e-4} | {
    f"warm_start_{name}_push": 1e-5 for name in ("bound", "slack_bound", "mult_bound")
}
# What easing a voltage or an angle by one per unit counts for, beside one per unit of power.
_STIFF = 10.0
_GIVEN_WAY = 1e-6


class DispatchProblem:
    """Makes `model`, a power flow model that the caller gives up, into the OPF.

    The limits are those of `grid`, on the branches that `watched` marks (by default all).
    """

    def __init__(
        self,
        network: Network,
        grid: Grid,
        model: Any,
        options: Mapping[str, Any] | None,
        *,
        edited: bool,
        watched: Array | None = None,
    ) -> None:
        self.network, self.model, self.options = network, model, dict(options or {})
        self.watched = np.ones(len(grid.branch), dtype=bool) if watched is None else watched
        added = FlowSystem(network, model).map.components if edited else []
        add_optimal_power_flow(model, network, grid, self.watched)
        self._added, self._grid = added, grid
        self.last: IpoptResult | None = None
        self.recompile()

    def recompile(self) -> None:
        self.compiled = compile_model(self.model)
        self.map = StateMap(self.model, self.compiled, self._added)
        self.layout = self.map.layout(self._grid, self.compiled.values())
        extras = {
            name: [self.map.variables[row] for row in self.layout.state_rows(name)]
            for name in self.layout.extras
        }
        self.limits = Limits(self.layout, self.model, extras)

    def solve(self, *, persist: bool = True) -> IpoptResult:
        """Solve from the last solution if there is one. With `persist`, try other starts too."""
        attempts: list[tuple[Array | None, dict[str, Any], IpoptResult | None]] = []
        if self.last is not None:
            attempts.append((self.last.values, WARM | {"max_iter": 150}, self.last))
        attempts += [(self._flat_start(), {}, None), (None, {"mu_strategy": "monotone"}, None)]
        for start, options, warm in attempts if persist else attempts[:1]:
            options = OPTIONS | options | self.options
            found = solve_with_ipopt(
                self.compiled, start=start, options=options, warm=warm, task="OPF"
            )
            if found.converged:
                self.last = found
                break
        return found

    def _flat_start(self) -> Array:
        grid, z = self._grid, self.compiled.values()
        lower, upper = self.compiled.symbol_bounds()
        boxed = np.isfinite(lower) & np.isfinite(upper)
        z[boxed] = (lower[boxed] + upper[boxed]) / 2
        slack = np.flatnonzero(grid.kind == 3)
        angle = np.zeros(grid.island.max() + 1)
        angle[grid.island[slack]] = grid.va[slack]
        voltages = np.clip(1.0, grid.vmin, grid.vmax) * np.exp(1j * angle[grid.island])
        z[self.map.voltages] = voltages.real, voltages.imag
        z[0] = 1.0
        return z

    def solution(self, found: IpoptResult) -> Solution:
        number, limits = self.compiled.numbers(), self.limits
        row = {id(constraint): i for i, constraint in enumerate(self.compiled.constraints)}
        base, layout = self._grid.base_mva, self.map.layout(self._grid, found.values)
        prices = {
            name: np.array([found.duals[row[id(c)]] if c.active else np.nan for c in balance])
            / base
            for name, balance in (
                ("price_mw", self.model.active_balance.values()),
                ("price_mvar", self.model.reactive_balance.values()),
            )
        }
        symbols = np.array([number.get(id(v), 0) for v in limits.variables])
        values = found.values[symbols]
        magnitude = np.where(limits.squared, np.sqrt(np.abs(values)), values)
        # d cost / d limit, from the dual of the bound on the square.
        slope = np.where(limits.squared, 2 * magnitude, 1.0) / limits.scale
        net = (found.lower_duals + found.upper_duals)[symbols] * slope
        binding = []
        for s, side in enumerate(SIDES):
            near = (symbols > 0) & (np.abs(magnitude - limits.true[s]) < 1e-5)
            for i in np.flatnonzero(near & (limits.true[0] < limits.true[1])):
                name, position = limits.quantity[i], limits.position[i]
                where = layout.elements(name)[position], layout.describe(name, position)
                limit = limits.true[s, i] * limits.scale[i]
                binding.append((name, *where, side, limit, abs(net[i])))
        for position, side, constraint, beyond in self._angles(found.values):
            if beyond > -1e-5:
                where = self._grid.branch[position], layout.describe("s_to_mva", position)
                limit = (self._grid.angmin if side == "lower" else self._grid.angmax)[position]
                ends = [self._grid.from_bus[position], self._grid.to_bus[position]]
                price = abs(found.duals[row[id(constraint)]] * layout.voltages[ends].prod())
                binding.append(("angle_deg", *where, side, np.degrees(limit), np.radians(price)))
        state = self.map.state(found.values)
        return Solution(
            self.network, layout, state, found.iterations, found.objective, prices, binding
        )

    def angle_excess(self, voltages: Array) -> Array:
        """By how many radians each branch passes its lower and its upper angle limit."""
        g = self._grid
        angle = np.angle(voltages[g.from_bus] * voltages[g.to_bus].conj())
        excess = np.array([g.angmin - angle, angle - g.angmax])
        return np.where(np.abs([g.angmin, g.angmax]) < np.pi / 2, excess, -np.inf)

    def _angles(self, values: Array) -> list[tuple[int, str, Any, float]]:
        """Each angle constraint with its branch's position, its side, and its excess."""
        excess = self.angle_excess(self.map.layout(self._grid, values).voltages)
        position = {line: i for i, line in enumerate(self._grid.branch.tolist())}
        return [
            (position[line], side, constraint, excess[SIDES.index(side), position[line]])
            for (line, side), constraint in self.model.angle_limit.items()
        ]

    def solve_elastically(
        self, bounds: Array, failed: IpoptResult
    ) -> tuple[Array, list[Shortfall]]:
        """The point that passes `bounds` least in sum, per symbol, and the limits that it passes."""
        m, limits = self.model, self.limits
        m.elastic = block = pyo.Block()
        block.give, block.limit = (
            pyo.VarList(bounds=(0, None), initialize=0.01),
            pyo.ConstraintList(),
        )
        weights, in_model = [], limits.in_model(bounds)
        for s, i in zip(*np.nonzero(np.isfinite(in_model)), strict=True):
            if (variable := limits.variables[i]) is not None:
                stretch = 2 * float(bounds[s, i]) if limits.squared[i] else 1.0
                beyond = (variable - float(in_model[s, i])) * (1 if s else -1)
                block.limit.add(beyond <= stretch * block.give.add())
                weights.append(_STIFF if limits.quantity[i] == "vm_pu" else 1.0)
        for constraint in m.angle_limit.values():
            block.limit.add(constraint.body <= block.give.add())
            weights.append(_STIFF)
        terms = zip(weights, block.give.values(), strict=True)
        block.total = pyo.Objective(expr=sum(weight * give for weight, give in terms))
        switched = [m.cost, m.angle_limit, m.above_segment]
        load_values(self.compiled, self._flat_start() if self.last is None else self.last.values)
        limits.impose(np.full_like(bounds, np.inf) * [[-1], [1]])
        try:
            for component in switched:
                component.deactivate()
            elastic = compile_model(m)
            options = OPTIONS | {"mu_strategy": "monotone", "tol": 1e-8} | self.options
            found = solve_with_ipopt(elastic, options=options, task="Finding the limits at fault")
            load_values(elastic, found.values)
        finally:
            m.del_component(block)
            for component in switched:
                component.activate()
            limits.impose(bounds)
        if not found.converged:
            raise SolveError(
                f"No dispatch was found for {self.network.name}, even with every limit made "
                f"elastic (IPOPT: {failed.message.rstrip('.')}). The demand may be beyond what "
                "the branches can carry at any voltage. Check the loads and impedances."
            )
        values = self.compiled.values()
        if self.last is not None:
            self.last = replace(self.last, values=values)
        return values, self._shortfalls(values, bounds)

    def _shortfalls(self, values: Array, bounds: Array) -> list[Shortfall]:
        limits = self.limits
        layout = self.map.layout(self._grid, values)
        at = limits.flat(
            Solution(self.network, layout, self.map.state(values), 0)._values(limits.names)
        )
        beyond = (at - bounds) * [[-1], [1]]
        held = np.array([variable is not None for variable in limits.variables])
        found = [
            limits.shortfall(i, f"{SIDES[s]} limit", beyond[s, i])
            for s, i in zip(*np.nonzero((beyond > _GIVEN_WAY) & held), strict=True)
        ]
        return found + [
            Shortfall("angle_deg", position, f"{side} limit", float(np.degrees(excess)))
            for position, side, _, excess in self._angles(values)
            if excess > _GIVEN_WAY
        ]
