"""The IPOPT bridge as a Pyomo solver."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core import Suffix
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from spice_pyomo._checks import one_of
from spice_pyomo.errors import InputError
from spice_pyomo.quadratic.compiled import Compiled, compile_model
from spice_pyomo.solvers.ipopt import JACOBIANS, IpoptResult, load_values, solve_with_ipopt

_TERMINATIONS = {
    0: TerminationCondition.optimal,
    1: TerminationCondition.optimal,
    2: TerminationCondition.infeasible,
    3: TerminationCondition.minStepLength,
    4: TerminationCondition.unbounded,
    5: TerminationCondition.userInterrupt,
    -1: TerminationCondition.maxIterations,
    -4: TerminationCondition.maxTimeLimit,
    -5: TerminationCondition.maxTimeLimit,
    -10: TerminationCondition.invalidProblem,
}


class IpoptSolver:
    """Solves linear and quadratic models. `options` go to IPOPT as they are."""

    name = "spice.ipopt"

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> IpoptSolver:
        return self

    def __exit__(self, *_: object) -> None:
        """There is nothing to release."""

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        import cyipopt

        return tuple(cyipopt.IPOPT_VERSION)

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        logfile: str | None = None,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        jacobian: str = "auto",
    ) -> SolverResults:
        """Solve `model`. Its variables change only if IPOPT converges.

        The suffixes `dual`, `ipopt_zL_out` and `ipopt_zU_out` are filled if the model imports them.
        `jacobian` is "exact", "mean", or "auto": mean for large projected equations only.
        """
        began = time.perf_counter()
        one_of("jacobian", jacobian, JACOBIANS)
        compiled = compile_model(model)
        for variable in compiled.symbols[1:]:
            if not (variable.fixed or variable.is_continuous()):
                raise InputError(f"{variable.name} is discrete. Fix it, or relax its domain.")
        settings: dict[str, Any] = {"print_level": 5} if tee else {}
        if logfile is not None:
            settings["output_file"] = str(logfile)
            settings["file_print_level"] = 5
        if timelimit is not None:
            settings["max_wall_time"] = float(timelimit)
        settings |= dict(self.options) | dict(options or {})
        found = solve_with_ipopt(compiled, options=settings, jacobian=jacobian)
        if found.status == -10:  # fewer unknowns than equations
            compiled.require_square()

        results = SolverResults()
        report = results.solver
        report.name, report.message, report.id = self.name, found.message, found.status
        report.termination_condition = _TERMINATIONS.get(found.status, TerminationCondition.error)
        report.status = SolverStatus.ok if found.converged else SolverStatus.warning
        report.iterations, report.jacobian = found.iterations, found.jacobian
        report.time = time.perf_counter() - began
        results.problem.number_of_variables = found.variables
        results.problem.number_of_constraints = found.constraints
        if found.converged and load_solutions:
            _load(model, compiled, found)
        elif found.converged:
            results.solution.insert(_by_name(compiled, found))
        return results


def _load(model: Any, compiled: Compiled, found: IpoptResult) -> None:
    load_values(compiled, found.values)
    for name, owners, values in (
        ("dual", compiled.constraints, found.duals),
        ("ipopt_zL_out", compiled.symbols[1:], found.lower_duals[1:]),
        ("ipopt_zU_out", compiled.symbols[1:], found.upper_duals[1:]),
    ):
        suffix = model.component(name)
        if isinstance(suffix, Suffix) and suffix.import_enabled():
            suffix.clear_all_values()
            suffix.update(zip(owners, values.tolist(), strict=True))


def _by_name(compiled: Compiled, found: IpoptResult) -> Solution:
    """The solution in the form that `model.solutions.load_from` takes."""
    solution = Solution()
    solution.status, solution._cuid = SolutionStatus.optimal, False
    for s, variable in enumerate(compiled.symbols):
        if s and not variable.fixed:
            solution.variable[variable.name] = {
                "Value": float(found.values[s]),
                "ipopt_zL_out": float(found.lower_duals[s]),
                "ipopt_zU_out": float(found.upper_duals[s]),
            }
    for constraint, dual in zip(compiled.constraints, found.duals.tolist(), strict=True):
        solution.constraint[constraint.name] = {"Dual": dual}
    return solution
