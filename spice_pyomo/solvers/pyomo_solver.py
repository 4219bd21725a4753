"""The IPOPT bridge as a Pyomo solver."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Suffix, value
from pyomo.opt import (
    OptSolver,
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from spice_pyomo.algebra import Compiled, compile_model, suffix_entries
from spice_pyomo.errors import InputError
from spice_pyomo.solvers.ipopt import JACOBIANS, Duals, IpoptResult, solve_with_ipopt
from spice_pyomo.solvers.ipopt_options import typed_options
from spice_pyomo.support import Array, one_of

_AMPL_OPTIONS = ("solver", "halt_on_ampl_error", "wantsol")  # only the executable has these
_TERMINATIONS = {
    0: TerminationCondition.optimal,
    1: TerminationCondition.optimal,
    2: TerminationCondition.infeasible,
    6: TerminationCondition.optimal,
    3: TerminationCondition.minStepLength,
    4: TerminationCondition.unbounded,
    5: TerminationCondition.userInterrupt,
    -1: TerminationCondition.maxIterations,
    -4: TerminationCondition.maxTimeLimit,
    -5: TerminationCondition.maxTimeLimit,
    -10: TerminationCondition.invalidProblem,
}


class IpoptSolver:
    """Solves continuous models. `options` are IPOPT's, by its own names."""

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
        options_string: str = "",
        suffixes: Sequence[str] = (),
        keepfiles: bool = False,
        symbolic_solver_labels: bool = False,
    ) -> SolverResults:
        """Solve `model`. Its variables change only if IPOPT converges.

        The suffixes `dual`, `ipopt_zL_out` and `ipopt_zU_out` are filled if the model imports them.
        If it exports them, `dual`, `ipopt_zL_in` and `ipopt_zU_in` serve for a warm start, and
        `scaling_factor` for "user-scaling".
        `jacobian` is "exact", "mean", or "auto": mean for large projected equations only.
        The last three arguments change nothing: no file is written, and all duals are computed.
        """
        began = time.perf_counter()
        one_of("jacobian", jacobian, JACOBIANS)
        compiled = compile_model(model)
        settings: dict[str, Any] = {"print_level": 5} if tee else {}
        if logfile is not None:
            settings["output_file"] = str(logfile)
            settings["file_print_level"] = 5
        if timelimit is not None:
            settings["max_wall_time"] = float(timelimit)
        given = {**self.options, **(options or {}), **_parse(options_string)}
        settings |= {n.removeprefix("OF_"): v for n, v in given.items() if n not in _AMPL_OPTIONS}
        settings = typed_options(settings)
        symbols, rows = compiled.symbols, [*compiled.constraints, compiled.objective]
        warm = scaling = None
        if settings.get("warm_start_init_point") == "yes":
            lower, upper = (_exported(model, f"ipopt_z{side}_in", symbols, 0) for side in "LU")
            warm = Duals(_exported(model, "dual", compiled.constraints, 0), lower, upper)
        if settings.get("nlp_scaling_method") == "user-scaling":
            factors = _exported(model, "scaling_factor", [*symbols, *rows], 1)
            if (factors <= 0).any():
                name = [*symbols, *rows][int(factors.argmin())].name
                raise InputError(f"The scaling_factor of {name} must be positive.")
            scaling = factors[: len(symbols)], factors[len(symbols) :]
        found = solve_with_ipopt(
            compiled, options=settings, jacobian=jacobian, warm=warm, scaling=scaling
        )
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


def _parse(options_string: str) -> dict[str, Any]:
    try:
        return dict(OptSolver._options_string_to_dict(options_string))  # noqa: SLF001
    except ValueError:
        raise InputError(
            f'options_string={options_string!r} must have the form "tol=1e-6 max_iter=50".'
        ) from None


def _exported(model: Any, name: str, owners: list[Any], default: float) -> Array:
    """Per owner, its value in the Suffixes that the model exports under `name`."""
    known = {id(k): v for k, v in suffix_entries(model, name, exported=True) if k is not None}
    values = np.array([value(known.get(id(owner), default)) for owner in owners], dtype=float)
    for number in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"The {name} of {owners[number].name} must be a finite number.")
    return values


def _load(model: Any, compiled: Compiled, found: IpoptResult) -> None:
    compiled.load(found.values)
    for name, owners, values in (
        ("dual", compiled.constraints, found.duals),
        ("ipopt_zL_out", compiled.symbols[1:], found.lower_duals[1:]),
        ("ipopt_zU_out", compiled.symbols[1:], found.upper_duals[1:]),
    ):
        suffix = model.component(name)
        if isinstance(suffix, Suffix) and suffix.import_enabled():
            suffix.clear_all_values()
            pairs = zip(owners, values.tolist(), strict=True)
            suffix.update(pair for pair in pairs if not compiled.is_lifted(pair[0]))


def _by_name(compiled: Compiled, found: IpoptResult) -> Solution:
    """The solution in the form that `model.solutions.load_from` takes."""
    solution = Solution()
    solution.status, solution._cuid = SolutionStatus.optimal, False  # noqa: SLF001
    for s, variable in enumerate(compiled.symbols):
        if s and not (variable.fixed or compiled.is_lifted(variable)):
            solution.variable[variable.name] = {
                "Value": float(found.values[s]),
                "ipopt_zL_out": float(found.lower_duals[s]),
                "ipopt_zU_out": float(found.upper_duals[s]),
            }
    for constraint, dual in zip(compiled.constraints, found.duals.tolist(), strict=True):
        if not compiled.is_lifted(constraint):
            solution.constraint[constraint.name] = {"Dual": dual}
    return solution
