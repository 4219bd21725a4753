"""What a grid model is, said once and kept on the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from spice_pyomo.network import Network
from spice_pyomo.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Description:
    """It holds no Pyomo component, so the clones of a model share it."""

    # What the model was built from, if it came from `power_flow_model`.
    network: Network | None = None
    uncertainty: Uncertainty | None = None

    def __deepcopy__(self, memo: dict[Any, Any]) -> Description:
        return self


def description(m: Any) -> Description:
    return getattr(m, "description_", None) or Description()


def describe(m: Any, **facts: Any) -> None:
    m.description_ = replace(description(m), **facts)
