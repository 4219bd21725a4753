"""The Galerkin projection as a Pyomo transformation."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo.algebra import compile_model, uncertain_inputs
from spice_pyomo.chaos import Basis, Marginal, basis_size, marginal, tensor_size
from spice_pyomo.errors import InputError
from spice_pyomo.projection.galerkin import Options, Projection
from spice_pyomo.support import number_in, require_memory, whole_number


class GalerkinTransformation(pyo.Transformation):
    """Projects a model whose Suffix `uncertain` gives each input (a Var or mutable Param) a
    distribution.

    degree: the basis's total degree.
    truncate: drop products whose degrees sum to more than degree + 1.
    least_squares: give each equation a residual, and minimise their squares.
    deterministic: variables that are decided before the inputs are known.
    multiplier: keep bounds and inequalities this many deviations from the mean.
    cones: write those limits in a form that also solves where a standard deviation is zero.
    start: a solved projection of the same model, to take starting values from.
    """

    def _create_using(
        self,
        model: Any,
        *,
        degree: int = 2,
        truncate: bool = False,
        least_squares: bool = False,
        deterministic: Any = (),
        multiplier: float = 0.0,
        start: Any = None,
        cones: bool = False,
    ) -> Any:
        whole_number("degree", degree, 1)
        multiplier = number_in("multiplier", multiplier, 0)
        if cones and not multiplier:
            raise InputError("cones is a form for the limits that a multiplier sets. Give one.")
        marks = uncertain_inputs(model)
        if not marks:
            raise InputError(
                "The model has no uncertain inputs. Add model.uncertain = Suffix(datatype=None) "
                'and mark each, as in model.uncertain[model.demand] = "normal"; for a grid, give '
                "power_flow_model an uncertainty."
            )
        distributions = [marginal(distribution) for _, distribution in marks]
        # A name stands for the distribution with mean 0 and variance 1, as a grid model's inputs
        # have.
        scaling = [
            (0.0, 1.0)
            if isinstance(given, str | Marginal)
            else (distribution.mean, distribution.std)
            for (_, given), distribution in zip(marks, distributions, strict=True)
        ]
        compiled = compile_model(model, [item for item, _ in marks])
        if least_squares and compiled.objective is not None:
            raise InputError(
                f"least_squares brings its own objective. Deactivate {compiled.objective.name}."
            )
        decided = [deterministic] if hasattr(deterministic, "ctype") else deterministic
        ids = {id(v) for item in decided for v in (item.values() if item.is_indexed() else [item])}
        if compiled.only_equations and not ids:
            compiled.require_square()
        functions = basis_size(len(distributions), degree)
        products = int((compiled.terms.terms.second > 0).sum()) * tensor_size(
            len(distributions), degree, truncate
        )
        require_memory(
            1000.0 * len(compiled.symbols) * functions + 100.0 * products,
            f"Projecting on {functions:,} basis functions",
            "Use fewer inputs or a lower degree.",
        )
        limited = [*compiled.symbols, *compiled.constraints] if multiplier else []
        options = Options(
            truncate=truncate,
            least_squares=least_squares,
            deterministic=ids,
            multipliers=dict.fromkeys(map(id, limited), multiplier),
            cones=cones,
            scaling=np.array(scaling).T,
        )
        mirror = Projection(model, compiled, Basis(distributions, degree), options).mirror
        mirror.copy_suffixes(model, functions)
        if start is not None:
            _take_values(mirror.model, start)
        return mirror.model

    def _apply_to(self, model: Any, **options: Any) -> None:
        projected = self._create_using(model, **options)
        for component in list(model.component_objects(descend_into=False)):
            model.del_component(component)
        for component in list(projected.component_objects(descend_into=False)):
            name = component.local_name
            projected.del_component(component)
            model.add_component(name, component)


def _take_values(projected: Any, start: Any) -> None:
    for component in start.component_objects(pyo.Var):
        own = projected.find_component(component.name)
        for index, variable in component.items() if own is not None else ():
            if index in own and not own[index].fixed:
                own[index].set_value(variable.value, skip_validation=True)
