"""A compiled model as the functions and derivatives that cyipopt calls."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import Compiled, Terms, join
from spice_pyomo.solvers.reduced import Reduced, SparseMap
from spice_pyomo.support import Array, report

_RESTORATION = 1
Pointless = Callable[[Array, float, float], bool]


class Callbacks:
    """The model as cyipopt asks for it. The objective is minimised, and is the last row."""

    def __init__(
        self,
        compiled: Compiled,
        reduced: Reduced,
        start: Array,
        jacobian: str,
        task: str,
        pointless: Pointless | None = None,
        *,
        constant: bool = False,
    ) -> None:
        """A `constant` Jacobian keeps its value at the start."""
        self._pointless = pointless
        self.reduced, self.task, self.iterations = reduced, task, 0
        self.interrupted = self.needs_hessian = False
        self._z = reduced.with_calls(start)
        self.start, count = self._z[reduced.unknowns], len(compiled.constraints)
        self.sign = float(compiled.objective.sense) if compiled.objective is not None else 1.0
        goal = reduced.all_terms.renumbered(np.array([count]), count + 1)
        self._goal = Terms(goal.row, goal.first, goal.second, self.sign * goal.coefficient)
        self._gradient = reduced.jacobian(self._goal.derivatives(), 1)

        # A row without unknowns is a fact to check, and would make IPOPT's Jacobian singular.
        varies = np.diff(reduced.slope.indptr) > 0
        t = reduced.terms
        self.live = np.zeros(len(reduced.rows), dtype=bool)
        self.live[t.row[varies.take(t.first) | varies.take(t.second)]] = True
        self.rows = reduced.rows[self.live]
        self._terms = t if self.live.all() else reduced.all_terms.renumbered(self.rows, count + 1)

        if jacobian == "mean":
            d = _mean_derivatives(self._terms, compiled.row_function[self.rows], compiled)
        else:
            d = self._terms.derivatives()
        d = reduced.with_slopes(d, self.rows)
        self._jacobian: SparseMap | _ConstantMap
        if constant:
            slopes = d.coefficient * reduced.extended(self._z).take(d.second), (d.row, d.first)
            whole = sparse.csr_array(slopes, (len(self.rows), reduced.size))
            self._jacobian = _ConstantMap(whole @ reduced.slope)
        else:
            self._jacobian = reduced.jacobian(d, len(self.rows))
        self._position = reduced.positions(self.rows)
        # A square system's steps do not depend on the Hessian. Only IPOPT's restoration phase does.
        square = compiled.equality[self.rows].sum() >= len(reduced.unknowns)
        self._postponed = jacobian == "exact" and compiled.objective is None and bool(square)
        self.build_hessian(of_rows=jacobian == "exact" and not self._postponed)

    def build_hessian(self, *, of_rows: bool) -> None:
        goal = replace(self._goal, row=self._goal.row + len(self.rows))
        # Each second derivative of a call has a weight of its own, after the objective's.
        calls, count = self.reduced.functions.curvature_terms, len(self.rows) + 1
        calls = replace(calls, row=count + np.arange(len(calls.row)))
        curved = join([goal, self._terms, calls]) if of_rows else goal
        self._hessian = self.reduced.hessian(curved, count + len(calls.row))
        self._postponed &= not of_rows

    def symbols(self, x: Array) -> Array:
        x = x[: len(self.reduced.unknowns)]  # IPOPT may have been given idle variables too
        if not np.array_equal(x, self._z[self.reduced.unknowns]):
            self._z[self.reduced.unknowns] = x
            self.reduced.complete(self._z)
        return self._z

    def objective(self, x: Array) -> float:
        return float(self._goal.values(self.symbols(x)).sum())

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(len(x))
        gradient[self._gradient.column] = self._gradient.entries(
            self.reduced.extended(self.symbols(x))
        )
        return gradient

    def constraints(self, x: Array) -> Array:
        z, functions = self.symbols(x), self.reduced.functions
        values = self._terms.evaluate(z, len(self.rows))
        values[self._position[functions.rows]] -= functions.values(z)
        return values

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian.row, self._jacobian.column

    def jacobian(self, x: Array) -> Array:
        return self._jacobian.entries(self.reduced.extended(self.symbols(x)))

    def hessianstructure(self) -> tuple[Array, Array]:
        # cyipopt takes an empty pattern for a missing one.
        empty = not len(self._hessian.row)
        return (np.zeros(1, int),) * 2 if empty else (self._hessian.row, self._hessian.column)

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        functions = self.reduced.functions
        weights = multipliers[self._position[functions.curvature_terms.row]]
        weights = weights * functions.derivatives(2, self.symbols(x))
        entries = self._hessian.entries(np.r_[multipliers, factor, weights])
        return entries if len(entries) else np.zeros(1)

    def intermediate(
        self,
        mode: int,
        iteration: int,
        _: float,
        violation: float,
        __: float,
        barrier: float,
        *___: float,
    ) -> bool:
        self.iterations = iteration
        report(self.task, iteration)
        self.needs_hessian = self._postponed and mode == _RESTORATION
        if self._pointless and iteration and self._pointless(self._z, violation, barrier):
            return False
        return not (self.interrupted or self.needs_hessian)


class _ConstantMap:
    """As a SparseMap, at a fraction of the cost of making one."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        entries = matrix.tocoo()
        self.row, self.column, self._entries = entries.row, entries.col, entries.data

    def entries(self, vector: Array) -> Array:
        return self._entries


def _mean_derivatives(terms: Terms, row_function: Array, compiled: Compiled) -> Terms:
    """Of each projected row, only the slopes in its own basis function's coefficients, taken at
    the means."""
    of = compiled.symbol_function
    with_a_mean = (of == 0).take(terms.first) | (of == 0).take(terms.second)
    d = terms.select((row_function < 0).take(terms.row) | with_a_mean).derivatives()
    own = row_function.take(d.row)
    return d.select((own < 0) | ((of.take(d.first) == own) & (of == 0).take(d.second)))


@contextmanager
def stopping_on_ctrl_c(calls: Callbacks) -> Iterator[None]:
    """cyipopt can swallow a KeyboardInterrupt that is raised inside one of its callbacks."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: setattr(calls, "interrupted", True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if calls.interrupted:
        raise KeyboardInterrupt
