"""A store, whose power a schedule chooses ahead."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Store:
    """The `efficiency` is that of one way."""

    name: str
    bus: int
    power_mw: float
    energy_mwh: float
    efficiency: float
    initial_mwh: float
