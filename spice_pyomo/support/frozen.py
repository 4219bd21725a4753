"""Results that are built once."""

from dataclasses import FrozenInstanceError
from typing import Any


class Frozen:
    """Unlike a frozen dataclass it allows `result.options |= notes`, which rebinds nothing."""

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get(name, value) is not value:
            raise FrozenInstanceError(f"cannot assign to field {name!r}")
        super().__setattr__(name, value)
