"""IPOPT on a compiled model, through cyipopt, with derivatives from the model's terms."""

import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spice_pyomo.algebra import Compiled
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.solvers.callbacks import Callbacks, Pointless, stopping_on_ctrl_c
from spice_pyomo.solvers.ipopt_options import set_options, typed_options
from spice_pyomo.solvers.reduced import Reduced
from spice_pyomo.support import Array

SOLVED, ACCEPTABLE, INFEASIBLE, STOPPED, SQUARE_SOLVED = 0, 1, 2, 5, 6
_FAILED, _BAD_OPTION, _BAD_NUMBER, _NO_MEMORY = -3, -12, -13, -102
_CONVERGED = (SOLVED, ACCEPTABLE, SQUARE_SOLVED)
_BROKEN = (-11, -100, -101, -199)  # IPOPT could not run at all
JACOBIANS = ("auto", "exact", "mean")
# Above this many products in the Jacobian, factorising it costs more than the extra steps that
# the mean Jacobian takes.
_AFFORDABLE = 200_000
_QUIET = {"print_level": 0, "sb": "yes"}
# MUMPS orders these systems well only by approximate minimum degree, and by default reserves ten
# times the memory that it needs. A step is refined only if its residual calls for it.
_LINEAR_ALGEBRA = {"mumps_pivot_order": 0, "mumps_mem_percent": 50, "min_refinement_steps": 0}
_CONSTANT = {"jac_c_constant": "yes", "jac_d_constant": "yes", "hessian_constant": "yes"}
_NO_BARRIER = {"mu_init": 1e-11, "bound_mult_init_val": 1e-11}  # where only idle bounds are left
_EQUATIONS = {"constr_mult_init_max": 0.0, "nlp_scaling_method": "none"}


@dataclass(frozen=True)
class Duals:
    """IPOPT's multipliers, as d objective / d bound."""

    duals: Array  # per constraint
    lower_duals: Array  # per symbol
    upper_duals: Array


@dataclass(frozen=True)
class IpoptResult(Duals):
    """Where IPOPT stopped, converged or not."""

    status: int
    message: str
    values: Array  # per symbol
    objective: float
    iterations: int
    violation: float
    variables: int  # that IPOPT saw, after fixed and defined ones left
    constraints: int
    jacobian: str

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED


def solve_with_ipopt(
    compiled: Compiled,
    *,
    start: Array | None = None,
    options: Mapping[str, Any] | None = None,
    jacobian: str = "auto",
    bounds: bool = True,
    warm: Duals | None = None,
    task: str = "IPOPT",
    scaling: tuple[Array, Array] | None = None,
    pointless: Pointless | None = None,
    near: bool = False,
) -> IpoptResult:
    """Solve from `start` (per symbol; by default the model's values). The model is not changed.

    `warm` supplies multipliers from an earlier solve of the same compilation. Without `bounds`,
    the variables' bounds are ignored. `scaling` holds the factors for IPOPT's "user-scaling": per
    symbol, and per row with the objective last. `pointless` sees each iterate, its violation and
    its barrier parameter, and can end the solve as STOPPED. From a start that is `near`, a mean
    Jacobian is evaluated only once. A failure that is not about the problem
    raises.
    """
    given = typed_options(options)
    start = compiled.values() if start is None else start
    free = compiled.free()
    unbounded = np.full(len(free), np.inf)
    lower, upper = compiled.symbol_bounds() if bounds else (-unbounded, unbounded)
    loose = np.isinf(lower) & np.isinf(upper)
    loose[compiled.functions.roots[0]] = True  # their bound only picks the branch
    # MUMPS is a fifth quicker on a projection if each basis function's block is in one piece.
    ranks = compiled.row_function, compiled.symbol_function
    reduced = Reduced(
        compiled.bind(), compiled.defines, free, free & loose, compiled.functions, ranks
    )
    x = reduced.unknowns
    if not len(x):  # IPOPT needs something to solve for, so the definitions stay
        reduced = Reduced(
            reduced.all_terms, compiled.defines, free, np.zeros_like(free), compiled.functions
        )
        x = reduced.unknowns
    if not len(x):
        raise InputError("The model has no free variable in any active constraint or objective.")
    equations = compiled.only_equations and bool(loose[x].all())
    jacobian = _chosen_jacobian(jacobian, compiled, reduced, equations)

    constant = jacobian == "mean" and near
    calls = Callbacks(compiled, reduced, start, jacobian, task, pointless, constant=constant)
    row_lower, row_upper = compiled.row_bounds()
    settings: dict[str, Any] = _QUIET | _LINEAR_ALGEBRA | (_EQUATIONS if equations else {})
    if constant:
        settings |= _CONSTANT | _NO_BARRIER
    multipliers = {}
    if warm is not None:
        settings["warm_start_init_point"] = "yes"
        multipliers = {
            "lagrange": -calls.sign * warm.duals[calls.rows],
            "zl": calls.sign * warm.lower_duals[x],
            "zu": -calls.sign * warm.upper_duals[x],
        }
    settings |= given
    box, sides = (lower[x], upper[x]), (row_lower[calls.rows], row_upper[calls.rows])
    # Up to 3.14.11, IPOPT ignores the objective when it counts as many equations as variables,
    # though some may be redundant. It also factorises such a system once more when it is solved.
    # Idle variables tip its count.
    equalities, idle = int((sides[0] == sides[1]).sum()), 0
    if (compiled.objective is not None or constant) and len(x) >= equalities:
        idle = max(0, 1 + equalities - int((box[0] < box[1]).sum()))

    run = partial(_run, calls, box, sides, idle, multipliers, scaling)
    began, info, iterations = time.perf_counter(), run(calls.start, settings), 0
    if calls.needs_hessian:  # go on from where it stopped, with what is left of the limits
        iterations, spent = calls.iterations, time.perf_counter() - began
        calls.build_hessian(of_rows=True)
        left = {"max_iter": max(0, settings.get("max_iter", 3000) - iterations)}
        for clock in {"max_cpu_time", "max_wall_time"} & set(settings):
            left[clock] = max(1e-9, settings[clock] - spent)
        info = run(info["x"], settings | left)

    z = calls.symbols(info["x"])
    status, message = int(info["status"]), info["status_msg"].decode()
    # The rows, then the variables, each with its limits.
    count, varies = len(reduced.rows), np.r_[calls.live, np.ones(len(x), dtype=bool)]
    limits = np.c_[[row_lower[reduced.rows], row_upper[reduced.rows]], box]
    excess, broken = _violations(reduced, z, limits, varies, status, settings)

    def first(which: Array) -> str:
        i = int(which.argmax())
        item = (
            compiled.constraints[reduced.rows[i]] if i < count else compiled.symbols[x[i - count]]
        )
        return str(item.name)

    if (crossed := (limits[0] > limits[1]) & varies).any():
        status, message = INFEASIBLE, f"The lower limit of {first(crossed)} is above its upper one."
    _raise_unless_about_the_problem(status, message, given)
    if (false := broken & ~varies).any():
        status, message = INFEASIBLE, f"{first(false)} has no free variable, and does not hold."
    elif status in _CONVERGED and not np.isfinite(z).all():
        status, message = _BAD_NUMBER, "The point holds a number that is infinite or NaN."
    elif status in _CONVERGED and broken.any():
        status, message = _FAILED, f"IPOPT stopped at a point that violates {first(broken)}."
    lagrange = np.zeros(len(compiled.constraints) + 1)
    lagrange[calls.rows], lagrange[-1] = info["mult_g"], calls.sign
    if not equations or compiled.objective is not None:
        lagrange = reduced.definition_multipliers(z, lagrange)
    bound_duals = np.zeros((2, len(z)))
    bound_duals[:, x] = calls.sign * np.array([info["mult_x_L"], -info["mult_x_U"]])[:, : len(x)]
    return IpoptResult(
        status=status,
        message=message,
        values=z,
        objective=calls.sign * calls.objective(info["x"]),
        duals=-calls.sign * lagrange[:-1],
        lower_duals=bound_duals[0],
        upper_duals=bound_duals[1],
        iterations=iterations + calls.iterations,
        violation=float(excess[:count].max(initial=0)),
        variables=len(x),
        constraints=len(calls.rows),
        jacobian=jacobian,
    )


def first_solution(
    compiled: Compiled,
    attempts: Iterable[dict[str, Any]],
    *,
    give_up: tuple[int, ...] = (),
    **common: Any,
) -> IpoptResult:
    """Try each set of arguments of `solve_with_ipopt` until one converges. A cold attempt that
    ends in a status of `give_up` is the last."""
    for attempt in attempts:
        found = solve_with_ipopt(compiled, **common | attempt)
        if (
            found.converged
            or found.status == STOPPED
            or (found.status in give_up and attempt.get("warm") is None)
        ):
            break
    return found


def _chosen_jacobian(asked: str, compiled: Compiled, reduced: Reduced, equations: bool) -> str:
    """The mean Jacobian leads to the equations' own solution, but not to an objective's optimum."""
    projected, unknowns = (compiled.row_function > 0).any(), len(reduced.unknowns)
    if asked == "auto":
        determined = compiled.objective is not None or unknowns == len(reduced.rows)
        suits = equations and determined and projected
        return "mean" if suits and reduced.jacobian_size() > _AFFORDABLE else "exact"
    if asked == "mean" and projected and compiled.optimises:
        if unknowns > compiled.equality[reduced.rows].sum():
            raise InputError(
                f'jacobian="mean" would miss the optimum of {compiled.objective.name}. Use "exact".'
            )
        message = 'With jacobian="mean" the duals and any optimum are approximate. Use "exact".'
        warnings.warn(message, SpiceWarning, stacklevel=4)
    return asked


def _run(
    calls: Callbacks,
    box: tuple[Array, Array],
    sides: tuple[Array, Array],
    idle: int,
    multipliers: dict[str, Array],
    scaling: tuple[Array, Array] | None,
    start: Array,
    settings: dict[str, Any],
) -> dict[str, Any]:
    """One call of IPOPT, with `idle` more variables that only their bounds hold."""
    import cyipopt

    def padded(values: Array, fill: float = 0.0) -> Array:
        return np.append(values, np.full(idle, fill))

    bounds = padded(box[0], -1.0), padded(box[1], 1.0)
    problem = cyipopt.Problem(len(start) + idle, len(calls.rows), calls, *bounds, *sides)
    try:
        set_options(problem, settings)
        if scaling is not None:
            symbols, rows = padded(scaling[0][calls.reduced.unknowns], 1.0), scaling[1]
            problem.set_problem_scaling(rows[-1], symbols, rows[calls.rows])
        warm = {name: v if name == "lagrange" else padded(v) for name, v in multipliers.items()}
        with np.errstate(all="ignore"), stopping_on_ctrl_c(calls):
            return dict(problem.solve(padded(start), **warm)[1])
    finally:
        problem.close()


def _raise_unless_about_the_problem(status: int, message: str, options: dict[str, Any]) -> None:
    if status == _NO_MEMORY:
        raise MemoryError("IPOPT ran out of memory. Use a smaller model, or free some memory.")
    if status != _BAD_OPTION and status not in _BROKEN:
        return
    if options.get("linear_solver", "mumps") != "mumps":
        raise InputError(
            f"IPOPT cannot run with linear_solver={options['linear_solver']!r}, whose library it "
            "must load. Give its path as hsllib or pardisolib, or leave the option out for MUMPS."
        )
    # Numbers are checked when they are set; a word may name a library or a file that is missing.
    words = ", ".join(f"{name}={v!r}" for name, v in options.items() if v and isinstance(v, str))
    raise InputError(
        f"IPOPT cannot run (status {status}: {message.rstrip('.')}). Check its options"
        f"{words and f' ({words})'}; with print_level=5 it prints the cause."
    )


def _violations(
    reduced: Reduced, z: Array, limits: Array, varies: Array, status: int, settings: dict[str, Any]
) -> tuple[Array, Array]:
    """By how much each row and unknown passes its limits, and whether the options forbid that."""
    tolerance = settings.get("constr_viol_tol", 1e-4)
    with np.errstate(all="ignore"):
        values = np.r_[reduced.residual(z), z[reduced.unknowns]]
        excess = np.maximum(limits[0] - values, values - limits[1])
        # IPOPT widens inequalities and bounds a little before it starts.
        widened = settings.get("bound_relax_factor", 1e-8) * np.maximum(1, np.abs(values))
        widened = np.minimum(widened, tolerance) * (limits[0] < limits[1])
        if status == ACCEPTABLE:
            tolerance = settings.get("acceptable_constr_viol_tol", 1e-2)
        allowed = np.where(varies, tolerance + widened, settings.get("constr_viol_tol", 1e-8))
        if (excess > allowed).any():
            allowed[: len(reduced.rows)] += reduced.tolerances(z, 0.0)  # rounding errors
    return excess, ~(excess <= allowed) | ~np.isfinite(values)
