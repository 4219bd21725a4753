"""The ipopt engine: each stage as a Pyomo model, solved by IPOPT."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._progress import report
from spice_pyomo.chaos import Basis
from spice_pyomo.errors import SolveError
from spice_pyomo.formulations.galerkin import Options, Projection
from spice_pyomo.quadratic.compiled import Compiled, compile_model
from spice_pyomo.results.expansion import Stage
from spice_pyomo.solvers.ipopt import IpoptResult, solve_with_ipopt
from spice_pyomo.studies.engines import Engine, NewtonEngine, NoPowerFlow
from spice_pyomo.studies.system import FlowSystem

_EXACT_FALLBACK = 3_000_000  # coefficients × basis functions that the exact Jacobian can still take


class IpoptEngine(Engine):
    """Builds each projected Pyomo model once, and starts it from its last solution after that."""

    def __init__(self, system: FlowSystem, ipopt_options: Mapping[str, Any] | None = None) -> None:
        super().__init__(system, ipopt_options)
        self._models: dict[tuple[int, bool, bool], _ProjectedModel] = {}

    def _tolerance(self) -> float:
        return float(self.system.equations.tolerances(self._scale, 1e-9).max(initial=1e-9))

    def _solve(self, compiled: Compiled, start: Array, task: str, jacobian: str) -> IpoptResult:
        tolerance = self._tolerance()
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

    def _power_flow(self, start: Array) -> tuple[Array, Stage, None]:
        self._scale = start
        self.system.update_model()
        found = self._solve(self.system.compiled, start, "Power flow", "exact")
        return found.values, _stage(found, found.violation, 0), None

    def _rule_out_the_solver(self, cause: str) -> None:
        newton = NewtonEngine(self.system)
        try:
            newton.power_flow()
        except NoPowerFlow:
            return
        if not newton.implausibility():
            raise SolveError(
                f"{self.system.network.name} has a power flow, but IPOPT did not reach it: "
                f"{cause}. Use the newton engine, or other ipopt_options."
            )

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
        stage, values = _stage(found, residual, len(residuals)), model.coefficients(found.values)
        if residual > 1e3 * max(self._tolerance(), self.options.get("tol", 0)) and least_squares:
            self._require_root(basis, values, dropped, truncate, residual)
        return values, stage

    def _require_root(
        self, basis: Basis, values: Array, dropped: Array, truncate: bool, residual: float
    ) -> None:
        """Least squares has a minimum even where the equations have no solution. Only dropped
        coefficients excuse a residual, and then the equations must have a solution with them."""
        if dropped.any():
            with suppress(SolveError):
                none = np.zeros_like(dropped[self.system.equations.unknowns])
                self.projected(basis, truncate).solve(values, none)
                return
        megawatts = residual * self.system.network._grid.power_size * self.system.network.base_mva
        raise SolveError(f"the least mismatch is {megawatts:.2g} MW")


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
