"""IPOPT on a compiled quadratic model, through cyipopt, with derivatives from the model's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo.errors import InputError
from spice_pyomo.quadratic.compiled import Compiled
from spice_pyomo.solvers.callbacks import Callbacks, stopping_on_ctrl_c
from spice_pyomo.solvers.reduced import Reduced

SOLVED, ACCEPTABLE, INFEASIBLE = 0, 1, 2
JACOBIANS = ("auto", "exact", "mean")
# Above this many products in the Jacobian, factorising it costs more than the extra steps that
# the mean Jacobian takes.
_AFFORDABLE = 200_000
_QUIET = {"print_level": 0, "sb": "yes"}
# MUMPS orders these systems well only by approximate minimum degree, and by default reserves ten
# times the memory that it needs. A step is refined only if its residual calls for it.
_LINEAR_ALGEBRA = {"mumps_pivot_order": 0, "mumps_mem_percent": 50, "min_refinement_steps": 0}
_EQUATIONS = {"constr_mult_init_max": 0.0, "nlp_scaling_method": "none"}


@dataclass(frozen=True)
class IpoptResult:
    """Where IPOPT stopped, converged or not. Duals are d objective / d bound."""

    status: int
    message: str
    values: Array  # per symbol
    objective: float
    duals: Array  # per constraint
    lower_duals: Array  # per symbol
    upper_duals: Array
    iterations: int
    violation: float
    variables: int  # that IPOPT saw, after fixed and defined ones left
    constraints: int
    jacobian: str

    @property
    def converged(self) -> bool:
        return self.status in (SOLVED, ACCEPTABLE)


def solve_with_ipopt(
    compiled: Compiled,
    *,
    start: Array | None = None,
    options: Mapping[str, Any] | None = None,
    jacobian: str = "auto",
    bounds: bool = True,
    warm: IpoptResult | None = None,
    task: str = "IPOPT",
) -> IpoptResult:
    """Solve from `start` (per symbol; by default the model's values). The model is not changed.

    `warm` supplies multipliers from an earlier solve of the same compilation. Without `bounds`,
    the variables' bounds are ignored.
    """
    import cyipopt

    start = compiled.values() if start is None else start
    free = compiled.free()
    unbounded = np.full(len(free), np.inf)
    lower, upper = compiled.symbol_bounds() if bounds else (-unbounded, unbounded)
    loose = np.isinf(lower) & np.isinf(upper)
    reduced = Reduced(compiled.bind(), compiled.defines, free, free & loose)
    x = reduced.unknowns
    if not len(x):  # IPOPT needs something to solve for, so the definitions stay
        reduced = Reduced(reduced.all_terms, compiled.defines, free, np.zeros_like(free))
        x = reduced.unknowns
    if not len(x):
        raise InputError("The model has no free variable in any active constraint or objective.")
    equations = compiled.only_equations and bool(loose[x].all())
    if jacobian == "auto":
        large = reduced.jacobian_size(reduced.terms) > _AFFORDABLE
        determined = compiled.objective is not None or len(x) == len(reduced.rows)
        projected = (compiled.row_order > 0).any()
        jacobian = "mean" if equations and determined and projected and large else "exact"

    calls = Callbacks(compiled, reduced, start, jacobian, task)
    row_lower, row_upper = compiled.row_bounds()
    problem = cyipopt.Problem(
        len(x),
        len(calls.rows),
        calls,
        lower[x],
        upper[x],
        row_lower[calls.rows],
        row_upper[calls.rows],
    )
    settings = _QUIET | _LINEAR_ALGEBRA | (_EQUATIONS if equations else {})
    multipliers = {}
    if warm is not None:
        settings["warm_start_init_point"] = "yes"
        multipliers = {
            "lagrange": -calls.sign * warm.duals[calls.rows],
            "zl": calls.sign * warm.lower_duals[x],
            "zu": -calls.sign * warm.upper_duals[x],
        }
    for name, setting in (settings | dict(options or {})).items():
        _set_option(problem, name, setting)
    with np.errstate(all="ignore"), stopping_on_ctrl_c(calls):
        solution, info = problem.solve(start[x], **multipliers)
    problem.close()

    z = calls.symbols(solution)
    rows = reduced.residual(z)
    excess = np.maximum(row_lower[reduced.rows] - rows, rows - row_upper[reduced.rows])
    status, message = int(info["status"]), info["status_msg"].decode()
    if (excess[~calls.live] > 1e-8).any():
        broken = compiled.constraints[reduced.rows[~calls.live][excess[~calls.live].argmax()]]
        status, message = INFEASIBLE, f"{broken.name} has no free variable, and does not hold."
    lagrange = np.zeros(len(compiled.constraints) + 1)
    lagrange[calls.rows], lagrange[-1] = info["mult_g"], calls.sign
    if not equations or compiled.objective is not None:
        lagrange = reduced.definition_multipliers(z, lagrange)
    bound_duals = np.zeros((2, len(z)))
    bound_duals[:, x] = calls.sign * info["mult_x_L"], -calls.sign * info["mult_x_U"]
    return IpoptResult(
        status=status,
        message=message,
        values=z,
        objective=calls.sign * calls.objective(solution),
        duals=-calls.sign * lagrange[:-1],
        lower_duals=bound_duals[0],
        upper_duals=bound_duals[1],
        iterations=calls.iterations,
        violation=float(excess.max(initial=0)),
        variables=len(x),
        constraints=len(calls.rows),
        jacobian=jacobian,
    )


def _set_option(problem: Any, name: str, setting: Any) -> None:
    """IPOPT tells integer options from real ones, and Python users do not."""
    setting = setting.item() if isinstance(setting, np.generic) else setting
    forms = [setting]
    if isinstance(setting, bool):
        forms = ["yes" if setting else "no"]
    elif isinstance(setting, int | float) and float(setting).is_integer():
        forms = [int(setting), float(setting)]
        forms = forms if isinstance(setting, int) else forms[::-1]
    for form in forms:
        try:
            return problem.add_option(name, form)
        except (TypeError, OverflowError):
            continue
    raise InputError(f"IPOPT refuses the option {name}={setting!r}. Check its name and value.")


def load_values(compiled: Compiled, values: Array) -> None:
    """Write a solution into the model's free variables."""
    for symbol, number, free in zip(
        compiled.symbols, values.tolist(), compiled.free(), strict=True
    ):
        if free:
            symbol.set_value(number, skip_validation=True)
