"""A power flow model, compiled, and tied to the grid that it describes."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._checks import instance_of
from spice_pyomo.errors import InputError
from spice_pyomo.formulations.components import compile_grid_model
from spice_pyomo.formulations.operating_point import OperatingPoint
from spice_pyomo.formulations.power_flow import build_power_flow
from spice_pyomo.network import Network
from spice_pyomo.quadratic.compiled import Compiled
from spice_pyomo.quadratic.terms import Terms
from spice_pyomo.solvers.newton import Equations
from spice_pyomo.studies.model_fit import Origin, check_admittances, check_model
from spice_pyomo.studies.ordering import ranks
from spice_pyomo.studies.starts import starting_voltages
from spice_pyomo.studies.state_map import StateMap
from spice_pyomo.uncertainty import Uncertainty

_last = threading.local()  # the model built last, which serves its grid's next operating point


def power_flow_model(
    network: Network, uncertainty: Uncertainty | None = None, *, distributed_slack: bool = False
) -> Any:
    """The deterministic power flow as a Pyomo ConcreteModel, to edit and pass on as `model=`.

    Its inputs `xi` are fixed at zero. docs/equations.md lists the components.
    """
    point = _operating_point(network, uncertainty)
    start = next(starting_voltages(point.grid))
    model = build_power_flow(point, start, distributed_slack=distributed_slack)
    model.origin_ = Origin(network, uncertainty)
    return model


def _operating_point(network: Network, uncertainty: Uncertainty | None) -> OperatingPoint:
    instance_of("network", network, Network, "read_case")
    if uncertainty is not None:
        instance_of("uncertainty", uncertainty, Uncertainty, "load_areas or read_uncertainty")
    return OperatingPoint(network._grid, uncertainty)


class FlowSystem:
    """A square system at one operating point. `given` are more symbols to keep, after `xi`."""

    def __init__(
        self,
        network: Network,
        model: Any,
        *,
        given: list[Any] | None = None,
        like: FlowSystem | None = None,
        start: Array | None = None,
        point: OperatingPoint | None = None,
    ) -> None:
        """`like` is a system of the same model whose compilation still holds. `start` is where to
        start, per symbol; by default the model's values. `point` is an operating point to take in
        place of the one that the model holds."""
        self.network, self.model = network, model
        if like is None:
            self.compiled = compile_grid_model(
                model, network._grid, [*model.xi.values(), *(given or [])]
            )
            self.free = self.compiled.free()
            _require_equations(self.compiled)
            self.map = StateMap(model, self.compiled)
            self.initial = self.compiled.values()
        else:
            self.compiled, self.free = like.compiled, like.free
            self.map, self.initial = like.map, like.initial
        self._start, self._like = start, like
        self._point = point
        if like is None or point is None or self._has_formulas:
            self.update_model()
            self._parameters = self.compiled.parameter_values()
        else:  # going through Pyomo's objects would take a fifth of the whole solve
            self._parameters = like._parameters.copy()
            for name, values in point.values.items():
                self._parameters[like._places(name)] = values
            self._parameters[0] = 1.0
        self.terms = self.compiled.terms.bind(self._parameters)
        self._known_places: dict[str, Array] = {}

    @cached_property
    def _has_formulas(self) -> bool:
        """Whether a parameter is a function of others, which only Pyomo can evaluate."""
        if self._like is not None:
            return self._like._has_formulas
        return any(p.is_expression_type() for p in self.compiled.parameters[1:])

    def _places(self, name: str) -> Array:
        """The parameter numbers of a component's entries; 0 for those that no equation uses."""
        if name not in self._known_places:
            number = {id(p): i for i, p in enumerate(self.compiled.parameters)}
            entries = self.model.component(name).values()
            self._known_places[name] = np.array([number.get(id(e), 0) for e in entries], dtype=int)
        return self._known_places[name]

    def update_model(self) -> None:
        """Bring the Pyomo model to this system's operating point."""
        if self._point is not None:
            self._point.write(self.model)

    @cached_property
    def equations(self) -> Equations:
        if self._like is not None and (same := self._like.equations.with_coefficients(self.terms)):
            return same
        return self.equations_of(self.terms)

    def equations_of(self, terms: Terms) -> Equations:
        """The system with other terms in its rows."""
        return Equations(terms, self.compiled.defines, self.free, self.map.voltages, self._ranks)

    @cached_property
    def _ranks(self) -> tuple[Array, Array]:
        return (
            self._like._ranks
            if self._like
            else ranks(self.network._grid, self.model, self.compiled)
        )

    def starts(self) -> Iterator[Array]:
        """Points to start from, the best first."""
        if self._start is not None:
            yield self._start
        # The standard model may have served other operating points, which must leave no trace.
        others = self.initial if self._point is None else np.zeros_like(self.initial)
        if self._point is None and self._start is None:
            yield others
        for voltages in starting_voltages(self.network._grid):
            z = others.copy()
            z[self.map.voltages] = voltages.real, voltages.imag
            z[0] = 1.0
            if not np.array_equal(z, others):
                yield z


def flow_system(
    network: Network, uncertainty: Uncertainty | None, model: Any, distributed_slack: bool
) -> FlowSystem:
    """The system of a user's model, or else of the standard one, which is built once per grid."""
    point = _operating_point(network, uncertainty)
    if model is not None:
        check_model(model, network, uncertainty, distributed_slack)
        system = FlowSystem(network, model)
        check_admittances(model, network, system.compiled)
        return system
    key = point.structure(), distributed_slack
    if getattr(_last, "key", None) == key:
        return FlowSystem(network, _last.system.model, like=_last.system, point=point)
    _last.key = _last.system = None
    start = next(starting_voltages(point.grid))
    model = build_power_flow(point, start, distributed_slack=distributed_slack)
    system = FlowSystem(network, model, point=point)
    _last.key, _last.system = key, system
    return system


def _require_equations(compiled: Compiled) -> None:
    if compiled.objective is not None:
        raise InputError(
            f"A power flow has no objective. Deactivate {compiled.objective.name}, or solve the "
            "model with the spice.ipopt solver."
        )
    if not compiled.equality.all():
        name = compiled.constraints[int(np.argmin(compiled.equality))].name
        raise InputError(
            f"{name} is an inequality, and a power flow holds only equations. To watch a limit, "
            "define a variable by an equation and give that variable bounds."
        )
    compiled.require_square()
