"""The ipopt engine: each stage as a Pyomo model, solved by IPOPT."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from spice_pyomo.algebra import compile_model
from spice_pyomo.chaos import Basis
from spice_pyomo.engines.model.system import FlowModel, FlowSystem
from spice_pyomo.engines.power_flow.engine import Engine, NewtonEngine, Nominal, Projected
from spice_pyomo.engines.power_flow.stage import Stage
from spice_pyomo.errors import NoPowerFlow, SolveError
from spice_pyomo.projection import Options, Projection
from spice_pyomo.solvers import IpoptResult, first_solution
from spice_pyomo.support import Array, report, tolerances

_EXACT_FALLBACK = 3_000_000  # coefficients × basis functions that the exact Jacobian can still take
# Steps on the power flow's factors, to make IPOPT's starting point. Each saves it a factorisation
# of the whole projected system.
_HEAD_START = 3


class IpoptEngine(Engine):
    """Builds each projected Pyomo model once, and starts it from its last solution after that."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self._options = dict(options or {})
        self._models: dict[int, tuple[Any, _ProjectedModel]] = {}  # by degree, with what it serves

    def _settings(self, system: FlowSystem, near: Array) -> dict[str, Any]:
        tolerance = max([tolerances.IPOPT, *system.equations.tolerances(near, tolerances.IPOPT)])
        ours = {"tol": tolerance, "constr_viol_tol": tolerance, "max_iter": 80}
        return ours | {"acceptable_iter": 0} | self._options

    def solve_from(self, system: FlowSystem, start: Array) -> Nominal:
        system.model.write(system.values)
        options = self._settings(system, start)
        attempt = {"start": start, "options": options, "jacobian": "exact"}
        found = first_solution(system.model.compiled, [attempt], bounds=False, task="Power flow")
        system.equations.require_defined(found.values)
        return Nominal(system, found.values, _stage(found, found.violation, 0))

    def _rule_out_the_solver(self, system: FlowSystem, cause: str) -> None:
        with suppress(NoPowerFlow):
            if not NewtonEngine().power_flow(system).implausibility:
                raise SolveError(
                    f"{system.network.name} has a power flow, but IPOPT did not reach it: "
                    f"{cause}. Use the newton engine, or other ipopt_options."
                )

    def _expand(self, nominal: Nominal, problem: Projected) -> tuple[Array, Stage]:
        system, basis = nominal.system, problem.basis
        task = f"Degree {basis.degree}"
        system.model.write(system.values)
        key = system.model, basis.factors.tobytes(), problem.truncate, problem.least_squares
        if basis.degree not in self._models or self._models[basis.degree][0] != key:
            report(f"{task}: building the Pyomo model")
            options = Options(truncate=problem.truncate, least_squares=problem.least_squares)
            self._models[basis.degree] = key, _ProjectedModel(system.model, basis, options)
        model, settings = self._models[basis.degree][1], self._settings(system, nominal.point)
        start = model.continued(problem.start)
        start = nominal.projected(basis, problem.truncate).approach(start, _HEAD_START)
        affordable = problem.dropped.size * basis.size < _EXACT_FALLBACK
        found = first_solution(
            model.compiled,
            [{"jacobian": "auto", "near": True}] + [{"jacobian": "exact"}] * affordable,
            start=model.prepare(start, problem.dropped),
            options=settings,
            bounds=False,
            task=task,
        )
        residuals = found.values[model.residuals]
        residual = max(found.violation, float(np.abs(residuals).max(initial=0)))
        stage, values = _stage(found, residual, len(residuals)), model.coefficients(found.values)
        if problem.least_squares and residual > 1e3 * float(settings["tol"]):
            _require_root(nominal, problem, values, residual)
        return values, stage


def _require_root(nominal: Nominal, problem: Projected, values: Array, residual: float) -> None:
    """Least squares has a minimum even where the equations have no solution. So they must have
    one with the dropped coefficients."""
    with suppress(SolveError):
        none = np.zeros_like(problem.dropped[nominal.system.equations.unknowns])
        nominal.projected(problem.basis, problem.truncate).solve(values, none)
        return
    megawatts = residual * nominal.grid.power_size * nominal.grid.base_mva
    raise SolveError(f"the least mismatch is {megawatts:.2g} MW")


def _stage(found: IpoptResult, residual: float, residuals: int) -> Stage:
    if not found.converged:
        raise SolveError(
            f"IPOPT stops at a mismatch of {residual:.2g} ({found.message.rstrip('.')})"
        )
    return Stage.of(
        found.variables - residuals, found.constraints, found.iterations, residual, found.jacobian
    )


class _ProjectedModel:
    """A projection of a power flow model, compiled, and the way between the two numberings."""

    def __init__(self, flow: FlowModel, basis: Basis, options: Options) -> None:
        self.projection = p = Projection(flow.pyomo, flow.compiled, basis, options)
        self.compiled = compile_model(p.model)
        numbers = self.compiled.numbers_of(p.symbols)
        self._free, self._inputs = flow.free, flow.compiled.inputs
        # A lift that no input moves has only its mean.
        exists = np.arange(basis.size) < p.numbering.width[flow.free, None]
        self._positions = (p.numbering.start[flow.free, None] + np.arange(basis.size)) * exists
        self._numbers = numbers[self._positions] * exists
        self.residuals = numbers[p.numbering.width.sum() :]
        self._dropped = np.zeros(self._numbers.shape, dtype=bool)
        self._last = np.zeros((len(flow.free), basis.size))

    def continued(self, start: Array) -> Array:
        """`start`, with the higher degrees of the last solve."""
        return np.c_[start, self._last[:, start.shape[1] :]]

    def prepare(self, start: Array, dropped: Array) -> Array:
        """Fix the dropped coefficients at zero, and give the point to start from."""
        self.projection.mirror.refresh()
        dropped = dropped[self._free]
        changed = dropped != self._dropped
        for position, drop in zip(self._positions[changed], dropped[changed].tolist(), strict=True):
            variable = self.projection.symbols[position]
            variable.fix(0.0) if drop else variable.unfix()
        self._dropped = dropped
        z = np.zeros(len(self.compiled.symbols))
        z[self._numbers] = np.where(dropped, 0.0, start[self._free])
        z[0] = 1.0
        return z

    def coefficients(self, values: Array) -> Array:
        given = np.arange(1 + self._inputs)
        self._last[self._free] = np.where(self._numbers > 0, values[self._numbers], 0.0)
        self._last[given, given] = 1.0
        return self._last.copy()
