"""Generator reactive limits: a PV bus that passes one is held at it, and its voltage goes free.

As in MATPOWER, all such buses switch together and none switches back. The slack is exempt.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from spice_pyomo.algebra import Terms, join
from spice_pyomo.engines.engine import Nominal
from spice_pyomo.engines.system import FlowSystem
from spice_pyomo.errors import InputError, SolveError, SpiceWarning
from spice_pyomo.network import Grid
from spice_pyomo.network.columns import PV
from spice_pyomo.solvers import BatchSolver, Equations
from spice_pyomo.support import Array, listing, tolerances

_SETTLED = 1e-5  # how near their limits the held buses must be before more are switched
_MOST_ROUNDS = 60
_LIKELY = 0.01


class Regulators:
    """The buses whose `voltage_control` is active, with their generators' summed limits."""

    def __init__(self, grid: Grid, model: Any) -> None:
        self.buses = [b for b, equation in model.voltage_control.items() if equation.active]
        self.grid, self.size = grid, grid.power_size
        pinned = getattr(model, "reactive_limit", ())
        others = [b for b in grid.bus[grid.kind == PV].tolist() if b not in pinned]
        self._others = np.setdiff1d(others, self.buses)
        row = np.full(len(grid.bus), -1)
        row[grid.positions(self.buses)] = np.arange(len(self.buses))
        units = np.flatnonzero(row[grid.gen_bus] >= 0)
        entries = np.ones(len(units)), (row[grid.gen_bus[units]], units)
        self.units = sparse.csr_array(entries, (len(self.buses), len(grid.gen)))
        self.lower = (self.units @ grid.qmin)[:, None]
        self.upper = (self.units @ grid.qmax)[:, None]
        self.rows = 2 * len(grid.bus) + len(grid.gen) + np.arange(len(grid.gen))

    def output(self, state: Array) -> Array:
        return self.units @ state[self.rows]

    def passed(self, output: Array) -> Array:
        """1 above the upper limit, -1 below the lower, else 0."""
        margin = tolerances.SWITCH * self.size
        return (output > self.upper + margin).astype(int) - (output < self.lower - margin)

    def require_others_within_limits(self, state: Array) -> None:
        """A bus with an edited voltage law has no equation that a limit is known to replace."""
        g, margin = self.grid, tolerances.LIMIT * self.size
        for bus in self._others.tolist():
            units = g.bus[g.gen_bus] == bus
            output = state[self.rows[units]].sum(axis=0)
            low, high = g.qmin[units].sum() - margin, g.qmax[units].sum() + margin
            if ((output < low) | (output > high)).any():
                raise InputError(
                    f"Bus {bus} passes its reactive limits, and enforce_q_limits cannot hold it: "
                    f"the model has replaced voltage_control[{bus}]. Leave the option out, or "
                    "keep that equation."
                )


def clip_set_points(model: Any, grid: Grid) -> None:
    """Bring the fixed reactive outputs on PQ buses within their limits."""
    limits = dict(zip(grid.gen.tolist(), zip(grid.qmin, grid.qmax, strict=True), strict=True))
    for g, set_point in model.q_set.items():
        set_point.value = float(np.clip(set_point.value, *limits[g]))


def pin(nominal: Nominal, regulators: Regulators, sides: Array) -> dict[int, int]:
    """Edit the model to hold the buses at the limits that they passed."""
    model, grid = nominal.system.model.pyomo, nominal.grid
    nominal.system.model.compiled.load(nominal.point)
    if model.component("reactive_limit") is None:
        model.reactive_limit = pyo.Constraint(model.held_buses)
    pinned = {}
    for i in np.flatnonzero(sides):
        bus, units = regulators.buses[i], grid.gen[regulators.units[[i]].indices].tolist()
        limit = (regulators.upper if sides[i] > 0 else regulators.lower)[i, 0]
        model.voltage_control[bus].deactivate()
        model.reactive_limit[bus] = sum(model.qg[g] for g in units) - float(limit) == 0
        pinned[bus] = int(sides[i])
    return pinned


def warn_of_switching(
    nominal: Nominal, table: Array, functions: Array, pinned: dict[int, int]
) -> None:
    """Warn where the inputs are likely to drive a bus onto a reactive limit, or off one."""
    grid, model = nominal.grid, nominal.system.model.pyomo
    regulators, held = Regulators(grid, model), grid.positions(list(pinned))
    onto = regulators.passed(regulators.output(table) @ functions) != 0
    voltage = np.abs(nominal.layout.phasors(table)[held] @ functions)
    off = np.array(list(pinned.values()))[:, None] * (voltage - grid.v_set[held, None]) > 0
    chances = np.r_[onto.mean(axis=1), np.minimum(off.mean(axis=1), 1 - off.mean(axis=1))]
    buses = [*regulators.buses, *pinned]
    likely = [i for i in np.argsort(-chances, kind="stable") if chances[i] >= _LIKELY]
    if likely:
        named = listing((f"{buses[i]} ({chances[i]:.0%})" for i in likely), 5)
        warnings.warn(
            f"Generators are likely to reach or leave a reactive limit at bus {named}. A "
            "polynomial cannot follow that switch, so voltages near them may mislead. Monte Carlo "
            "enforces the limits in every sample.",
            SpiceWarning,
            stacklevel=3,
        )


class LimitedBatch:
    """A BatchSolver that holds reactive limits, by moving each sample's voltage set-points.

    The equations stay the same for all samples, so one factorisation still serves. The system
    keeps the regulators' set-points as symbols, after the inputs.
    """

    def __init__(self, system: FlowSystem, regulators: Regulators, batch: BatchSolver) -> None:
        self._system, self._regulators, self._batch = system, regulators, batch
        self._first = system.model.compiled.inputs - len(regulators.buses)
        point = batch.linearised.point
        self._set_points = point[1 + self._first : 1 + system.model.compiled.inputs, None]
        self._sensitivity = self._differentiate(batch)
        row = {id(equation): i for i, equation in enumerate(system.model.compiled.constraints)}
        self._rows = np.array(
            [row[id(system.model.pyomo.voltage_control[b])] for b in regulators.buses]
        )

    def _output(self, values: Array) -> Array:
        return self._regulators.output(self._system.model.map.state(values))

    def _differentiate(self, batch: BatchSolver) -> Array:
        """d reactive output / d voltage set-point, between the regulators."""
        point, count, step = batch.linearised.point, len(self._regulators.buses), 1e-5
        given = np.repeat(point[1 : 1 + self._first + count, None], count, axis=1)
        given[self._first :] += step * np.eye(count)
        rows = self._system.model.map.symbols[self._regulators.rows]
        scale = self._system.model.map.scale[self._regulators.rows]
        moved = BatchSolver(batch.linearised, 1e-11).solve(given, rows)[0]
        return self._regulators.units @ ((moved - point[rows, None]) * scale[:, None]) / step

    def solve(self, inputs: Array, wanted: Array) -> tuple[Array, Array]:
        count = inputs.shape[1]
        values = np.repeat(self._batch.linearised.point[:, None], count, axis=1)
        given = np.vstack([inputs, np.repeat(self._set_points, count, axis=1)])
        sides = np.zeros((len(self._regulators.buses), count), dtype=int)
        done = self._settle(self._batch, self._sensitivity, given, values, sides)
        for i in np.flatnonzero(~done):
            with suppress(SolveError):
                values[:, i], done[i] = self._solve_fully(inputs[:, i]), True
        return np.where(done, values[wanted], np.nan), done

    def _solve_fully(self, inputs: Array) -> Array:
        """One sample by Newton's method, with the held buses' equations really replaced."""
        r, z = self._regulators, self._batch.linearised.point.copy()
        z[1 : 1 + len(inputs)] = inputs
        sides = np.zeros(len(r.buses), dtype=int)
        while True:
            z = self._equations(sides).solve(z, 1e-9).values
            passed = r.passed(self._output(z[:, None]))[:, 0] * (sides == 0)
            if not passed.any():
                return z
            sides += passed

    def _equations(self, sides: Array) -> Equations:
        """Σ qg = limit in place of `voltage_control`, at the buses whose side is not 0."""
        r, system, held = self._regulators, self._system, np.flatnonzero(sides)
        rows, units = self._rows[held], r.units[held].tocoo()
        limits = np.where(sides > 0, r.upper[:, 0], r.lower[:, 0])[held]
        state_rows = r.rows[units.col]
        first = np.r_[system.model.map.symbols[state_rows], np.zeros_like(rows)]
        coefficient = np.r_[system.model.map.scale[state_rows], -limits] / r.size
        added = Terms(np.r_[rows[units.row], rows], first, np.zeros_like(first), coefficient)
        return system.model.new_equations(
            join([system.terms.select(~np.isin(system.terms.row, rows)), added])
        )

    def _settle(
        self, batch: BatchSolver, sensitivity: Array, given: Array, values: Array, sides: Array
    ) -> Array:
        """Iterate `given`, `values` and `sides` in place; say which samples have settled."""
        r, everything = self._regulators, np.arange(len(values))
        done, going = np.zeros(given.shape[1], dtype=bool), np.arange(given.shape[1])
        for _ in range(_MOST_ROUNDS):
            values[:, going], solved = batch.solve(given[:, going], everything, values[:, going])
            going = going[solved]
            output, held = self._output(values[:, going]), sides[:, going]
            gap = np.where(held, np.where(held > 0, r.upper, r.lower) - output, 0.0)
            settled = np.abs(gap).max(axis=0, initial=0) < _SETTLED * r.size
            sides[:, going] = held = np.where((held == 0) & settled, r.passed(output), held)
            gap = np.where(held, np.where(held > 0, r.upper, r.lower) - output, 0.0)
            done[going] = np.abs(gap).max(axis=0, initial=0) < tolerances.SWITCH * r.size
            for column in np.flatnonzero(~done[going]):
                rows = np.flatnonzero(held[:, column])
                try:
                    change = np.linalg.solve(sensitivity[np.ix_(rows, rows)], gap[rows, column])
                except np.linalg.LinAlgError:
                    change = np.full(len(rows), np.nan)
                given[self._first + rows, going[column]] += change
            going = going[~done[going]]
            if not len(going):
                break
        return done
