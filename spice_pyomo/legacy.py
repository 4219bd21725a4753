"""All that is known only to read what earlier releases saved."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

UNSIGNED = "0.1.0"  # the one release that does not name itself in a journal's rows
JOURNAL_DEFAULTS = {"saturate": False, "basis": "auto"}  # options that 0.1.0 did not have
_BASE_FACTS = ("min_vm_pu", "max_vm_pu", "max_loading", "any_probability", "worst_mean")


def stage_record(record: dict[str, Any], ends: Sequence[int]) -> dict[str, Any]:
    """Release 0.1.0 did not count a stage's functions. `ends` are the basis's sizes by degree."""
    sizes = {f"degree {degree}": int(size) for degree, size in enumerate(ends)}
    return {"functions": sizes.get(record["stage"], 1)} | record


def same_base_case(then: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """A journal's digest of a study, an edited model or a converted case is of the numbers that its
    release and its processor made of it. Another release can only tell by the base case's row that
    it is the same."""
    old, new = (np.array([row.get(key) for key in _BASE_FACTS], float) for row in (then, now))
    return bool(np.allclose(old, new, rtol=1e-7, atol=0, equal_nan=True))


def has_short_model_digest(then: Any, now: Any) -> bool:
    """Earlier journals have only the first part of an edited model's digest."""
    return isinstance(now, str) and then == now.partition("-")[0]


def is_unstudied_split(row: Mapping[str, Any]) -> bool:
    """Up to release 0.2.0, a sweep only named an outage that splits the grid."""
    return row["status"] == "split" and "lost_load_mw" not in row


def forecast_bias(total: NDArray[Any], load: NDArray[Any], studied: NDArray[Any]) -> NDArray[Any]:
    """Release 0.1.0 saved a dispatch's forecast without saying which part is the loads' mean error.
    It is taken to be all of it where it repeats the `studied` one, or resembles one."""
    repeated = np.isclose(total, studied, rtol=1e-9, atol=0)
    return np.where((studied != 0) & (repeated | resembles_bias(total, load)), total, 0)


def resembles_bias(power: NDArray[Any], load: NDArray[Any]) -> NDArray[Any]:
    """Whether a complex power has its bus's load's power factor, and is no plain output of MW."""
    product = power * load.conj()
    parallel = np.abs(product.imag) < 1e-9 * np.abs(product)
    return parallel & ((power.imag != 0) | (power.real < 0))
