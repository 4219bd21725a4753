"""Refusing work that cannot fit in memory, before it allocates."""

from spice_pyomo.errors import InputError
from spice_pyomo.support.quotas import memory_left

_ALWAYS_FITS = 200e6


def available_bytes() -> float:
    """Free memory, or what a container or a Slurm job has left, where that is less."""
    import psutil

    resident = psutil.Process().memory_info().rss
    return float(min(psutil.virtual_memory().available, memory_left(resident)))


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise InputError if `work` needs more bytes than the machine has free."""
    if needed > _ALWAYS_FITS and needed > (free := available_bytes()):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:.1f} GB is free. {remedy}"
        )
