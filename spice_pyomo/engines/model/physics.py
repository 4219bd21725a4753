"""The options that say how the grid behaves."""

from dataclasses import dataclass
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import Grid


@dataclass(frozen=True)
class Physics:
    """`model` is an edited `power_flow_model`, and `limits` the grid whose generator limits are to
    hold, if not the network's own."""

    model: Any = None
    distributed_slack: bool = False
    enforce_q_limits: bool = False
    saturate: bool = False
    limits: Grid | None = None

    def __post_init__(self) -> None:
        if self.saturate and self.enforce_q_limits:
            raise InputError(
                "saturate and enforce_q_limits are two rules for the same limits: under the first "
                "a bus lets go of a limit when it can, under the second never. Choose one."
            )

    @property
    def flags(self) -> dict[str, Any]:
        names = "distributed_slack", "enforce_q_limits", "saturate"
        return {name: bool(getattr(self, name)) for name in names}

    @property
    def switches(self) -> bool:
        return bool(self.saturate or self.enforce_q_limits)
