"""A power flow model, compiled once, and the square system that it gives at an operating point."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.algebra import Terms, expand_ranges
from spice_pyomo.engines.model.ordering import ranks
from spice_pyomo.engines.model.starts import starting_voltages
from spice_pyomo.engines.model.state_map import StateMap
from spice_pyomo.formulations import SWITCHES, compile_grid_model, description, write_values
from spice_pyomo.network import Grid, Network
from spice_pyomo.parallel.threads import lock
from spice_pyomo.quantities import Extra
from spice_pyomo.solvers import Equations
from spice_pyomo.support import Array


class FlowModel:
    """`pyomo` in arrays, with its powers in units of `size`."""

    def __init__(self, pyomo: Any, grid: Grid) -> None:
        self.pyomo, self._grid, self.size = pyomo, grid, grid.power_size
        self.compiled = compile_grid_model(pyomo, grid, list(pyomo.xi.values()))
        self.compiled.require_square()
        self.free, self.map = self.compiled.free(), StateMap(pyomo, self.compiled)
        self._parameters = self.compiled.parameter_values()
        self._has_formulas = any(p.is_expression_type() for p in self.compiled.parameters[1:])
        self._places: dict[str, Array] = {}
        self._own: dict[str, Array] = {}
        self._last: Equations | None = None

    def as_it_stands(self, network: Network) -> FlowSystem:
        """The system with the numbers and the starting values that the Pyomo model holds."""
        return FlowSystem(self, network, {}, self.compiled.values())

    def numbers(self, name: str) -> Array:
        """The values that a Param or a fixed variable had before any `write`."""
        if name in self._own:
            return self._own[name]
        return np.array([e.value for e in self.pyomo.find_component(name).values()], float)

    def write(self, values: Mapping[str, Array]) -> None:
        """Make the Pyomo model hold these numbers, and its own for all else."""
        self._own |= {name: self.numbers(name) for name in values}
        write_values(self.pyomo, {**self._own, **values})

    def terms(self, values: Mapping[str, Array]) -> Terms:
        """The terms with these numbers, by component name, in place of the compiled ones."""
        return self.compiled.terms.bind(self.parameters(values))

    def parameters(self, values: Mapping[str, Array]) -> Array:
        if self._has_formulas:  # only Pyomo can evaluate a function of parameters
            with lock("model values"):
                self.write(values)
                return self.compiled.parameter_values()
        parameters = self._parameters.copy()
        for name, numbers in values.items():
            parameters[self._places_of(name)] = numbers
        parameters[0] = 1.0
        return parameters

    def added_terms(self, before: Array, after: Array) -> Terms:
        """What a change of the parameters adds to the equations."""
        changed, uses = np.flatnonzero(before != after), self._uses
        entries = expand_ranges(uses.indptr[changed], np.diff(uses.indptr)[changed])[1]
        t = self.compiled.terms.select(np.unique(uses.indices[entries]))
        added = t.bind(after).coefficient - t.bind(before).coefficient
        return replace(t.terms, coefficient=added).select(added != 0)

    @cached_property
    def _uses(self) -> sparse.csr_array:
        """Marks each parameter's terms."""
        factors = self.compiled.terms.factors
        places = factors.ravel(), np.repeat(np.arange(len(factors)), 2)
        return sparse.csr_array(
            (np.ones(factors.size), places), (len(self._parameters), len(factors))
        )

    def _places_of(self, name: str) -> Array:
        """The parameter numbers of a component's entries; 0 for those that no equation uses."""
        if name not in self._places:
            entries = self.pyomo.find_component(name).values()
            self._places[name] = np.array([self._numbers.get(id(e), 0) for e in entries], dtype=int)
        return self._places[name]

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {id(parameter): i for i, parameter in enumerate(self.compiled.parameters)}

    @cached_property
    def _ranks(self) -> tuple[Array, Array]:
        return ranks(self._grid, self.pyomo, self.compiled)

    @cached_property
    def rows(self) -> dict[int, int]:
        """By the `id` of each equation."""
        return {id(equation): i for i, equation in enumerate(self.compiled.constraints)}

    @cached_property
    def switched(self) -> tuple[Array, Array]:
        """The equations of the outputs that can switch, for the buses and then the units. And their
        arguments' symbols, for the buses and then the islands."""
        if not description(self.pyomo).switches:
            return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        block, number = self.pyomo.component(SWITCHES), self.compiled.numbers()
        equations = [
            *block.reactive_output.values(),
            *(self.pyomo.recourse[g] for g in block.units),
        ]
        arguments = [*block.wanted.values(), *block.change.values()]
        rows, symbols = [self.rows[id(e)] for e in equations], [number[id(v)] for v in arguments]
        return np.array(rows, dtype=int), np.array(symbols, dtype=int)

    def new_equations(self, terms: Terms, given: int = 0) -> Equations:
        """`given` counts the symbols that `terms` have after the model's own."""
        free = np.pad(self.free, (0, given))
        order = (self._ranks[0], np.pad(self._ranks[1], (0, given)))
        compiled = self.compiled
        return Equations(
            terms, compiled.defines, free, self.map.voltages, compiled.functions, order
        )

    def equations(self, terms: Terms) -> Equations:
        """As `new_equations`, but with the last ones' Jacobian if that is the same."""
        same = self._last and self._last.with_coefficients(terms)
        self._last = same or self.new_equations(terms)
        return self._last


@dataclass(frozen=True, eq=False)
class FlowSystem:
    """`model` with the numbers `values`, by component name, and a per-symbol `start` if any.
    After an outage, `left` remains of the network's grid, and `extras` of the model's limits."""

    model: FlowModel
    network: Network
    values: Mapping[str, Array]
    start: Array | None = None
    left: Grid | None = None
    extras: dict[str, Extra] | None = None

    @property
    def grid(self) -> Grid:
        return self.left or self.network.grid

    def moved(self, values: Mapping[str, Array], start: Array | None) -> FlowSystem:
        return replace(self, values={**self.values, **values}, start=start)

    def numbers(self, name: str) -> Array:
        """The values of a Param or of a fixed variable."""
        return self.values[name] if name in self.values else self.model.numbers(name)

    @cached_property
    def map(self) -> StateMap:
        found = self.model.map.at(self.values)
        found.extras = self.extras or found.extras
        return found

    @cached_property
    def terms(self) -> Terms:
        return self.model.terms(self.values)

    @cached_property
    def equations(self) -> Equations:
        return self.model.equations(self.terms)

    def starts(self) -> Iterator[Array]:
        """Points to start from, the best first."""
        if self.start is not None:
            yield self.start
        others = np.zeros(len(self.model.free)) if self.start is None else self.start
        for voltages in starting_voltages(self.network.grid):
            z = others.copy()
            z[self.model.map.voltages] = voltages.real, voltages.imag
            z[0] = 1.0
            if not np.array_equal(z, others):
                yield z
