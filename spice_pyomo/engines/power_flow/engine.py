"""What an engine does with a power flow and its projections, and the newton engine."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from scipy.sparse.linalg import SuperLU

from spice_pyomo.chaos import Basis, product_tensor
from spice_pyomo.engines.model.state_map import StateMap
from spice_pyomo.engines.model.switches import Switches
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.power_flow.stage import Stage
from spice_pyomo.errors import NoExpansion, NoPowerFlow, SolveError
from spice_pyomo.network import Grid, implausibility, suspicion
from spice_pyomo.quantities import Layout
from spice_pyomo.solvers import Linearised, ProjectedEquations
from spice_pyomo.support import Array, report, tolerances


@dataclass(frozen=True, eq=False)
class Nominal:
    """A solved power flow: `point` holds each symbol's value, with the inputs at zero."""

    system: FlowSystem
    point: Array
    stage: Stage
    lu: SuperLU | None = None
    switches: Switches | None = None
    _projected: dict[Any, ProjectedEquations] = field(default_factory=dict, init=False)

    @property
    def grid(self) -> Grid:
        return self.system.grid

    @property
    def map(self) -> StateMap:
        return self.system.map

    @cached_property
    def state(self) -> Array:
        return self.map.state(self.point)

    @cached_property
    def layout(self) -> Layout:
        return self.layout_on(self.grid)

    def layout_on(self, limits: Grid) -> Layout:
        stops = self.switches.stops if self.switches else None
        return self.map.layout(replace(limits, stops=stops) if stops else limits, self.point)

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.system.equations, self.point, self.lu)

    @property
    def implausibility(self) -> str:
        """Why it is no operating point. Empty if it is one."""
        return implausibility(self.grid, self.layout.voltages)

    def projected(self, basis: Basis, truncate: bool) -> ProjectedEquations:
        if (key := (basis, truncate)) not in self._projected:
            self._projected.clear()
            tensor = product_tensor(basis, truncate=truncate)
            self._projected[key] = ProjectedEquations(self.linearised, basis, tensor)
        return self._projected[key]


@dataclass(frozen=True, eq=False)
class Projected:
    """One stage's problem, with a row per symbol. The `dropped` coefficients stay at zero."""

    basis: Basis
    start: Array
    dropped: Array
    truncate: bool

    @property
    def least_squares(self) -> bool:
        """With nothing dropped, the least squares are zero, and the square system is solved."""
        return bool(self.dropped.any())


class Engine(ABC):
    def power_flow(self, system: FlowSystem) -> Nominal:
        """Try one start after another, until the solution looks like an operating point."""
        began, causes, found = time.perf_counter(), [], []
        report("Power flow")
        for start in system.starts():
            try:
                nominal = self.solve_from(system, start)
            except SolveError as cause:
                causes.append(str(cause))
                continue
            found.append((round(suspicion(nominal.grid, nominal.layout.voltages), 6), nominal))
            if not found[-1][0]:
                break
        if not found:
            self._rule_out_the_solver(system, causes[0])
            edited = (
                " Check too that each added equation is independent of the others, and that each "
                "added variable starts near its solution."
            )
            is_edited = bool(
                system.map.extras
                or (system.model.compiled.lifts and not len(system.grid.zip_buses))
            )
            raise NoPowerFlow(
                f"No power flow solution was found at the set-points of {system.network.name}: "
                f"{causes[0]}.{edited * is_edited}"
            )
        nominal = min(found, key=lambda solution: solution[0])[1]
        if fault := nominal.implausibility:
            self._rule_out_the_solver(system, f"it ends where {fault}")
        return replace(nominal, stage=_finished(nominal.stage, system, began))

    def expand(self, nominal: Nominal, problem: Projected) -> tuple[Array, Stage]:
        """The (symbols, K) coefficients."""
        began, degree = time.perf_counter(), problem.basis.degree
        try:
            values, stage = self._expand(nominal, problem)
        except SolveError as cause:
            raise NoExpansion(f"The degree-{degree} expansion has no solution: {cause}.") from None
        dropped, functions = int(problem.dropped.sum()), problem.basis.size
        stage = replace(stage, stage=f"degree {degree}", dropped=dropped, functions=functions)
        return values, _finished(stage, nominal.system, began)

    @abstractmethod
    def solve_from(self, system: FlowSystem, start: Array) -> Nominal: ...

    @abstractmethod
    def _expand(self, nominal: Nominal, problem: Projected) -> tuple[Array, Stage]: ...

    @abstractmethod
    def _rule_out_the_solver(self, system: FlowSystem, cause: str) -> None:
        """Raise if a power flow is to be had in another way, so that the grid is not blamed."""


def _finished(stage: Stage, system: FlowSystem, began: float) -> Stage:
    return replace(
        stage, residual=stage.residual * system.model.size, seconds=time.perf_counter() - began
    )


class NewtonEngine(Engine):
    def solve_from(self, system: FlowSystem, start: Array) -> Nominal:
        e = system.equations
        found = e.solve(start, tolerances.NEWTON)
        stage = Stage.of(e.count, e.count, found.iterations, found.residual, "exact")
        return Nominal(system, found.values, stage, found.lu)

    def _expand(self, nominal: Nominal, problem: Projected) -> tuple[Array, Stage]:
        dropped = problem.dropped[nominal.system.equations.unknowns]
        found = nominal.projected(problem.basis, problem.truncate).solve(problem.start, dropped)
        variables = dropped.size - int(dropped.sum())
        stage = Stage.of(variables, dropped.size, found.iterations, found.residual, "mean")
        return found.values, stage

    def _rule_out_the_solver(self, system: FlowSystem, cause: str) -> None:
        """There is no surer way."""
