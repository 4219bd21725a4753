"""Declaring components in one Pyomo model under the names and blocks that they have in another."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types

from spice_pyomo.algebra import suffix_entries
from spice_pyomo.errors import InputError, SpiceWarning


def by_component(items: Sequence[Any], numbers: Sequence[int]) -> Iterator[tuple[Any, list[int]]]:
    """The `numbers` of `items`, grouped by the component that each item belongs to."""
    groups = defaultdict(list)
    for number in numbers:
        groups[id(items[number].parent_component())].append(number)
    for group in groups.values():
        yield items[group[0]].parent_component(), group


def with_functions(index: Any, count: int) -> list[Any]:
    """An index with the number of each of the first basis functions appended."""
    if index is None:
        return list(range(count))
    head = index if index.__class__ is tuple else (index,)
    return [(*head, k) for k in range(count)]


class Mirror:
    """A new, empty `model` that takes on the names of `source`."""

    def __init__(self, source: Any, name: str, inputs: Sequence[Any]) -> None:
        self._inputs = set(map(id, inputs))
        self.model = pyo.ConcreteModel(name=name)
        self._blocks = {id(source): self.model}
        self._copies: dict[int, Any] = {}
        self._given: list[tuple[Any, Any]] = []

    def declare(
        self, like: Any, kind: Any, indices: list[Any], suffix: str = "", **options: Any
    ) -> Any:
        """Add a component of `kind` over `indices`, named as `like` is, plus `suffix`."""
        block, name = self._block(like.parent_block()), like.local_name + suffix
        if block.component(name) is not None:
            raise InputError(
                f"The projection needs the name {name}, which the model uses. Rename yours."
            )
        if indices == [None]:
            component = kind(**options)
        else:
            component = kind(pyo.Set(initialize=indices, dimen=None), **options)
        block.add_component(name, component)
        return component

    def variables(self, like: Any, indices: list[Any], suffix: str = "") -> list[Any]:
        """Declare a Var that starts at zero, and give its entries."""
        component = self.declare(like, pyo.Var, indices, suffix, initialize=0.0)
        return list(component._data.values())  # noqa: SLF001 (values() looks each one up again)

    def adopt(self, model: Any) -> Any:
        """Give the components of another model a block of that name."""
        block = self._blocks[id(model)] = pyo.Block(concrete=True)
        self.model.add_component(unique_component_name(self.model, model.local_name), block)
        return block

    def register(self, original: Any, copy: Any) -> None:
        self._copies[id(original)] = copy
        if original.is_fixed():
            self._given.append((original, copy))

    def refresh(self) -> None:
        """Take over the source's present Params and fixed values."""
        for original, copy in self._given:
            if copy.value != original.value:
                copy.value = original.value

    def copy_of(self, item: Any) -> Any:
        """A Param, a fixed variable or an expression of them, as the new model has it."""
        if item.__class__ in native_types:
            return item
        if item.is_expression_type():
            return item.create_node_with_local_data(tuple(map(self.copy_of, item.args)))
        if item.is_constant() or not (item.is_variable_type() or item.is_parameter_type()):
            return pyo.value(item)  # a unit counts as 1, as it does to any solver
        if id(item) in self._inputs:
            raise InputError(
                f"The uncertain input {item.name} stands in a variable's bound or at an end of a "
                "ranged constraint. Write that limit as a one-sided constraint of its own."
            )
        if id(item) not in self._copies:
            self._copy_component(item.parent_component())
        return self._copies[id(item)]

    def _copy_component(self, component: Any) -> None:
        entries = dict(component.items())
        if component.ctype is pyo.Var:
            copy = self.declare(component, pyo.Var, list(entries))
            for index, entry in entries.items():
                self.copy_variable(entry, copy[index])
        else:
            copy = self.declare(component, pyo.Param, list(entries), mutable=True, within=pyo.Any)
            for index, entry in entries.items():
                copy[index] = entry(exception=False)
                self.register(entry, copy[index])

    def copy_variable(self, original: Any, copy: Any) -> None:
        self.register(original, copy)
        copy.set_value(original.value, skip_validation=True)
        copy.fixed = original.fixed
        if not original.is_continuous():
            copy.domain = original.domain
        lower, upper = original.lower, original.upper  # these take in the domain's
        if lower is not None or upper is not None:
            copy.bounds = self.copy_of(lower), self.copy_of(upper)

    def copy_suffixes(self, source: Any, size: int) -> None:
        """Declare the Suffixes that a solver fills, and give each of an entry's `size`
        coefficients that entry's scaling factor."""
        for suffix in source.component_objects(pyo.Suffix, active=True):
            if suffix.local_name in ("uncertain", "scaling_factor"):
                continue
            if suffix.import_enabled():
                self.declare(suffix, pyo.Suffix, [None], direction=suffix.direction)
            elif len(suffix) and suffix.export_enabled():
                message = f"The projection leaves out the Suffix {suffix.name}. Set it anew there."
                warnings.warn(message, SpiceWarning, stacklevel=2)
        for item, factor in suffix_entries(source, "scaling_factor", exported=True):
            if item is None or item.ctype not in (pyo.Var, pyo.Constraint, pyo.Objective):
                continue
            name = pyo.ComponentUID(item.parent_component(), context=source)
            if (copy := self.model.find_component(name)) is None:
                continue
            if self.model.component("scaling_factor") is None:
                self.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
            indices = [item.index(), *with_functions(item.index(), size)]
            self.model.scaling_factor.update((copy[i], factor) for i in indices if i in copy)

    def _block(self, block: Any) -> Any:
        if block is None:
            raise InputError("The model uses a component of another model. Declare it in this one.")
        if id(block) not in self._blocks:
            family = block.parent_component()
            copy = self.declare(family, pyo.Block, list(family.keys()))
            self._blocks.update({id(member): copy[index] for index, member in family.items()})
        return self._blocks[id(block)]
