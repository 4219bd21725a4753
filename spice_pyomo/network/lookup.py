"""Find buses by number, and list them in messages."""

import numpy as np

from spice_pyomo._arrays import Array


def locate(numbers: Array, wanted: Array) -> Array:
    """The position in `numbers` of each of `wanted`, or -1 where it is absent."""
    order = np.argsort(numbers, kind="stable")
    nearest = order[np.minimum(np.searchsorted(numbers[order], wanted), len(numbers) - 1)]
    return np.where(numbers[nearest] == wanted, nearest, -1)


def name_some(one: str, many: str, numbers: Array, most: int = 10) -> str:
    """As in "bus 4", "buses 4, 7" or "buses 4, 7 and 12 more"."""
    shown = ", ".join(f"{number:.15g}" for number in numbers[:most])
    rest = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return f"{one} {shown}" if len(numbers) == 1 else f"{many} {shown}{rest}"


def name_buses(numbers: Array) -> str:
    return name_some("bus", "buses", numbers)
