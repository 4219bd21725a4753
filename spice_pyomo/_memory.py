"""Refusing work that cannot fit in memory, before it allocates."""

from pathlib import Path

from spice_pyomo.errors import InputError

_ALWAYS_FITS = 200e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    """Free memory, or the container's limit where that is lower."""
    import psutil

    free = float(psutil.virtual_memory().available)
    for name in _CONTAINER_LIMITS:
        try:
            free = min(free, float(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return free


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise InputError if `work` needs more bytes than the machine has free."""
    if needed > _ALWAYS_FITS and needed > (free := available_bytes()):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:.1f} GB is free. {remedy}"
        )
