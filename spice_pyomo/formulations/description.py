"""What a grid model is, said once and kept on the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from spice_pyomo.network import Network
from spice_pyomo.uncertainty import Injections, Uncertainty


@dataclass(frozen=True)
class Objective:
    """The variable that stands for an edited model's objective."""

    name: str
    index: Any
    sense: Any


@dataclass(frozen=True, eq=False)
class Description:
    """It holds no Pyomo component, so the clones of a model share it."""

    # What the model was built from, if it came from `power_flow_model`.
    network: Network | None = None
    uncertainty: Uncertainty | None = None
    distributed_slack: bool = False
    adjustable_branches: frozenset[int] = frozenset()
    injections: Injections | None = None
    # What studies have laid over it.
    objective: Objective | None = None
    dispatchable_loads: frozenset[int] | None = None  # that are held to their power factor
    switches: bool = False
    outages: bool = False
    security: bool = False
    dc_flows: bool = False  # whether they are decisions
    response: bool = False

    def __deepcopy__(self, memo: dict[Any, Any]) -> Description:
        return self


def description(m: Any) -> Description:
    return getattr(m, "description_", None) or Description()


def describe(m: Any, **facts: Any) -> None:
    m.description_ = replace(description(m), **facts)
