"""Reading what a model's Suffixes say, on every block."""

from typing import Any

from pyomo.core import Param, Suffix

from spice_pyomo.errors import InputError


def suffix_entries(model: Any, name: str, *, exported: bool = False) -> list[tuple[Any, Any]]:
    """The (item, value) pairs of the active Suffixes called `name`, or of the `exported` ones.

    An indexed key stands for each of its entries. As in Pyomo, an entry's own value comes before
    its component's, and an outer block's before an inner one's.
    """
    found: dict[int, tuple[Any, Any]] = {}
    own: set[int] = set()
    for block in model.block_data_objects(active=True):
        suffix = block.component(name)
        if not isinstance(suffix, Suffix) or not suffix.active:
            continue
        for key, value in suffix.items() if suffix.export_enabled() or not exported else ():
            if hasattr(key, "is_indexed") and key.is_indexed():
                for item in _entries(key):
                    found.setdefault(id(item), (item, value))
            elif id(key) not in own:
                own.add(id(key))
                found[id(key)] = key, value
    return list(found.values())


def _entries(component: Any) -> list[Any]:
    if component.ctype is Param and not component.mutable:
        return [component]  # its entries are plain numbers
    if component.ctype is Param and component.index_set().isfinite():
        return [component[index] for index in component.index_set()]  # also those with no value
    return list(component.values())


def uncertain_inputs(model: Any) -> list[tuple[Any, Any]]:
    """The (input, distribution) pairs that the Suffixes `uncertain` mark, outer blocks first."""
    pairs = suffix_entries(model, "uncertain")
    for item, _ in pairs:
        kind = getattr(getattr(item, "ctype", None), "__name__", None)
        if kind != "Var" and not (kind == "Param" and item.parent_component().mutable):
            raise InputError(
                f"An uncertain input must be a Var, or a Param with mutable=True; {item} is not."
            )
    return pairs
