"""The two ways to solve a power flow model and its projections."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._checks import one_of
from spice_pyomo._progress import report
from spice_pyomo.chaos import Basis, product_tensor
from spice_pyomo.errors import SolveError
from spice_pyomo.formulations.galerkin import Options, Projection
from spice_pyomo.quadratic.compiled import Compiled, compile_model
from spice_pyomo.results.expansion import Stage
from spice_pyomo.solvers.block_newton import ProjectedEquations
from spice_pyomo.solvers.ipopt import IpoptResult, solve_with_ipopt
from spice_pyomo.solvers.newton import Linearised
from spice_pyomo.studies.system import FlowSystem

ENGINES = ("ipopt", "newton")
_TOLERANCE = 1e-10
_EXACT_FALLBACK = 3_000_000  # coefficients × basis functions that the exact Jacobian can still take


class NoPowerFlow(SolveError):
    """The power flow at the network's own set-points has no usable solution."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"{self.cause} Study the optimal dispatch instead: "
            "optimal_power_flow(network).network, or --dispatch opf on uq, mc and sweep."
        )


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
        began, causes = time.perf_counter(), []
        report("Power flow")
        for start in self.system.starts():
            try:
                self.point, stage = self._power_flow(start)
                return self.point, replace(stage, seconds=time.perf_counter() - began)
            except SolveError as cause:
                causes.append(str(cause))
        edited = (
            " Check too that each added equation is independent of the others, and that each "
            "added variable starts near its solution."
        )
        raise NoPowerFlow(
            f"No power flow solution was found at the set-points of {self.system.network.name}: "
            f"{causes[0]}.{edited if self.system.map.extras else ''}"
        )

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
            raise SolveError(
                f"The degree-{basis.degree} expansion has no solution: {cause}. The inputs "
                "probably reach past the grid's loadability. Lower epsilon, or see with Monte "
                "Carlo (mc) how many samples have a power flow."
            ) from None
        name = f"degree {basis.degree}"
        seconds = time.perf_counter() - began
        return values, replace(stage, stage=name, dropped=int(dropped.sum()), seconds=seconds)

    def _power_flow(self, start: Array) -> tuple[Array, Stage]:
        raise NotImplementedError

    def _expand(
        self, basis: Basis, start: Array, dropped: Array, truncate: bool, least_squares: bool
    ) -> tuple[Array, Stage]:
        raise NotImplementedError


class NewtonEngine(Engine):
    def _power_flow(self, start: Array) -> tuple[Array, Stage]:
        e = self.system.equations
        found = e.solve(start, _TOLERANCE)
        self._lu = found.lu
        stage = Stage(
            "power flow", e.count, e.count, 0, found.iterations, found.residual, 0, "exact"
        )
        return found.values, stage

    def _expand(
        self, basis: Basis, start: Array, dropped: Array, truncate: bool, least_squares: bool
    ) -> tuple[Array, Stage]:
        dropped = dropped[self.system.equations.unknowns]
        found = self.projected(basis, truncate).solve(start, dropped)
        variables = dropped.size - int(dropped.sum())
        stage = Stage("", variables, dropped.size, 0, found.iterations, found.residual, 0, "mean")
        return found.values, stage


class IpoptEngine(Engine):
    """Builds each projected Pyomo model once, and starts it from its last solution after that."""

    def __init__(self, system: FlowSystem, ipopt_options: Mapping[str, Any] | None = None) -> None:
        super().__init__(system, ipopt_options)
        self._models: dict[tuple[int, bool, bool], _ProjectedModel] = {}

    def _solve(self, compiled: Compiled, start: Array, task: str, jacobian: str) -> IpoptResult:
        tolerance = self.system.equations.tolerances(self._scale, 1e-9).max(initial=1e-9)
        options = {"tol": tolerance, "constr_viol_tol": tolerance, "max_iter": 80}
        options |= {"acceptable_iter": 0}
        return solve_with_ipopt(
            compiled,
            start=start,
            options=options | self.options,
            jacobian=jacobian,
            bounds=False,
            task=task,
        )

    def _power_flow(self, start: Array) -> tuple[Array, Stage]:
        self._scale = start
        self.system.update_model()
        found = self._solve(self.system.compiled, start, "Power flow", "exact")
        return found.values, _stage(found, found.violation, 0)

    def _expand(
        self, basis: Basis, start: Array, dropped: Array, truncate: bool, least_squares: bool
    ) -> tuple[Array, Stage]:
        task, key = f"Degree {basis.degree}", (basis.degree, truncate, least_squares)
        if key not in self._models:
            report(f"{task}: building the Pyomo model")
            options = Options(truncate=truncate, least_squares=least_squares)
            self._models[key] = _ProjectedModel(self.system, basis, options)
        model = self._models[key]
        z = model.prepare(start, dropped)
        found = self._solve(model.compiled, z, task, "auto")
        affordable = dropped.size * basis.size < _EXACT_FALLBACK
        if not found.converged and found.jacobian == "mean" and affordable:
            found = self._solve(model.compiled, z, task, "exact")
        residuals = found.values[model.residuals]
        residual = max(found.violation, float(np.abs(residuals).max(initial=0)))
        stage = _stage(found, residual, len(residuals))
        return model.coefficients(found.values), stage


def _stage(found: IpoptResult, residual: float, residuals: int) -> Stage:
    if not found.converged:
        raise SolveError(
            f"IPOPT stops at a mismatch of {residual:.2g} ({found.message.rstrip('.')})"
        )
    variables = found.variables - residuals
    return Stage(
        "power flow", variables, found.constraints, 0, found.iterations, residual, 0, found.jacobian
    )


class _ProjectedModel:
    """A projection of the system's model, compiled, and the way between the two numberings."""

    def __init__(self, system: FlowSystem, basis: Basis, options: Options) -> None:
        self.projection = p = Projection(system.model, system.compiled, basis, options)
        self.compiled = compile_model(p.model)
        number = self.compiled.numbers()
        numbers = np.array([number.get(id(symbol), 0) for symbol in p.symbols])
        self._free, self._inputs = system.free, system.compiled.inputs
        self._positions = p.numbering.start[system.free, None] + np.arange(basis.size)
        self._numbers = numbers[self._positions]
        self.residuals = numbers[p.numbering.width.sum() :]
        self._dropped = np.zeros(self._numbers.shape, dtype=bool)
        self._last = np.zeros((len(system.free), basis.size))

    def prepare(self, start: Array, dropped: Array) -> Array:
        """Fix the dropped coefficients at zero, and give the point to start from."""
        self.projection.mirror.refresh()
        dropped = dropped[self._free]
        changed = dropped != self._dropped
        for position, drop in zip(self._positions[changed], dropped[changed].tolist(), strict=True):
            variable = self.projection.symbols[position]
            variable.fix(0.0) if drop else variable.unfix()
        self._dropped = dropped
        table = self._last.copy()
        table[:, : start.shape[1]] = start  # the higher degrees stay from the last solve
        z = np.zeros(len(self.compiled.symbols))
        z[self._numbers] = np.where(dropped, 0.0, table[self._free])
        z[0] = 1.0
        return z

    def coefficients(self, values: Array) -> Array:
        given = np.arange(1 + self._inputs)
        self._last[self._free] = np.where(self._numbers > 0, values[self._numbers], 0.0)
        self._last[given, given] = 1.0
        return self._last.copy()


def make_engine(
    name: str, system: FlowSystem, ipopt_options: Mapping[str, Any] | None = None
) -> Engine:
    kind = IpoptEngine if one_of("engine", name, ENGINES) == "ipopt" else NewtonEngine
    return kind(system, ipopt_options)
