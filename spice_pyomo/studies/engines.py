"""What an engine does with a power flow model and its projections, and the newton engine."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spice_pyomo._arrays import Array
from spice_pyomo._progress import report
from spice_pyomo.chaos import Basis, product_tensor
from spice_pyomo.errors import SolveError
from spice_pyomo.network.plausibility import implausibility, suspicion
from spice_pyomo.results.expansion import Stage
from spice_pyomo.solvers.block_newton import ProjectedEquations
from spice_pyomo.solvers.newton import Linearised
from spice_pyomo.studies.system import FlowSystem

ENGINES = ("ipopt", "newton")
_TOLERANCE = 1e-10


class Unsolved(SolveError):
    """A failure whose `cause` can be told without the remedy, by a caller that has its own."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".rstrip()


class NoPowerFlow(Unsolved):
    """The power flow at the network's own set-points has no usable solution."""

    def __init__(
        self,
        cause: str,
        remedy: str = "Study the optimal dispatch instead: optimal_power_flow(network).network, "
        "or --dispatch opf on uq, mc and sweep.",
    ) -> None:
        super().__init__(cause, remedy)


class NoExpansion(Unsolved):
    """The projected equations were not solved."""


class Engine:
    """Solves `system`, which may be moved to another operating point of the same model."""

    def __init__(self, system: FlowSystem, ipopt_options: Mapping[str, Any] | None = None) -> None:
        self.options = dict(ipopt_options or {})
        self.move_to(system)

    def move_to(self, system: FlowSystem) -> None:
        self.system = system
        self._linearised: Linearised | None = None
        self._lu: Any = None
        self._projected: dict[tuple[int, bool], ProjectedEquations] = {}

    def power_flow(self) -> tuple[Array, Stage]:
        """The symbols' values with the inputs at zero."""
        began, causes, found = time.perf_counter(), [], []
        grid = self.system.network._grid
        report("Power flow")
        for start in self.system.starts():
            try:
                point, stage, lu = self._power_flow(start)
            except SolveError as cause:
                causes.append(str(cause))
                continue
            doubt = round(suspicion(grid, self.system.map.phasors(point)), 6)
            found.append((doubt, point, stage, lu))
            if not doubt:
                break
        if not found:
            self._rule_out_the_solver(causes[0])
            edited = (
                " Check too that each added equation is independent of the others, and that each "
                "added variable starts near its solution."
            )
            raise NoPowerFlow(
                f"No power flow solution was found at the set-points of {self.system.network.name}"
                f": {causes[0]}.{edited if self.system.map.extras else ''}"
            )
        _, self.point, stage, self._lu = min(found, key=lambda solution: solution[0])
        if fault := self.implausibility():
            self._rule_out_the_solver(f"it ends where {fault}")
        residual = stage.residual * grid.power_size
        return self.point, replace(stage, residual=residual, seconds=time.perf_counter() - began)

    def implausibility(self) -> str:
        """Why the solved power flow is no operating point. Empty if it is one."""
        return implausibility(self.system.network._grid, self.system.map.phasors(self.point))

    def _rule_out_the_solver(self, cause: str) -> None:
        """Raise if a power flow is to be had in another way, so that the grid is not blamed."""

    @property
    def linearised(self) -> Linearised:
        if self._linearised is None:
            self._linearised = Linearised(self.system.equations, self.point, self._lu)
        return self._linearised

    def projected(self, basis: Basis, truncate: bool) -> ProjectedEquations:
        if (key := (basis.degree, truncate)) not in self._projected:
            tensor = product_tensor(basis, truncate=truncate)
            self._projected = {key: ProjectedEquations(self.linearised, basis, tensor)}
        return self._projected[key]

    def expand(
        self, basis: Basis, start: Array, dropped: Array, *, truncate: bool, least_squares: bool
    ) -> tuple[Array, Stage]:
        """(symbols, K) coefficients from `start`, with those that `dropped` marks left out."""
        began = time.perf_counter()
        try:
            values, stage = self._expand(basis, start, dropped, truncate, least_squares)
        except SolveError as cause:
            raise NoExpansion(
                f"The degree-{basis.degree} expansion has no solution: {cause}."
            ) from None
        stage = replace(stage, residual=stage.residual * self.system.network._grid.power_size)
        name = f"degree {basis.degree}"
        seconds = time.perf_counter() - began
        return values, replace(stage, stage=name, dropped=int(dropped.sum()), seconds=seconds)

    def _power_flow(self, start: Array) -> tuple[Array, Stage, Any]:
        raise NotImplementedError

    def _expand(
        self, basis: Basis, start: Array, dropped: Array, truncate: bool, least_squares: bool
    ) -> tuple[Array, Stage]:
        raise NotImplementedError


class NewtonEngine(Engine):
    def _power_flow(self, start: Array) -> tuple[Array, Stage, Any]:
        e = self.system.equations
        found = e.solve(start, _TOLERANCE)
        stage = Stage(
            "power flow", e.count, e.count, 0, found.iterations, found.residual, 0, "exact"
        )
        return found.values, stage, found.lu

    def _expand(
        self, basis: Basis, start: Array, dropped: Array, truncate: bool, least_squares: bool
    ) -> tuple[Array, Stage]:
        dropped = dropped[self.system.equations.unknowns]
        found = self.projected(basis, truncate).solve(start, dropped)
        variables = dropped.size - int(dropped.sum())
        stage = Stage("", variables, dropped.size, 0, found.iterations, found.residual, 0, "mean")
        return found.values, stage
