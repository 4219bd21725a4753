"""What the readers of other formats share."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network.network import Network


@dataclass(frozen=True)
class Converted:
    """A case as read. If it is `solved`, its stored voltages claim to be its power flow. If it
    is not `scheduled`, its slack has no set-point."""

    network: Network
    notices: list[str]
    solved: bool = False
    scheduled: bool = True


def optional(module: str, work: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{work} needs the package {module.partition('.')[0]}. Install the extra "
            'spice-pyomo[formats]: in a clone, pip install ".[formats]"'
        ) from None
