"""Running array work on all cores."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from spice_pyomo.support.quotas import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")
_state = threading.local()
_locks: dict[str, threading.RLock] = {}
_blas_limits: dict[Any, int] = {}  # those in force, and the thread that set each


def lock(name: str) -> threading.RLock:
    """This process's lock of that name: a forked child gets new ones, which nobody holds.

    A fork also waits for "setup", which guards brief changes that no child should see half made.
    """
    return _locks.setdefault(name, threading.RLock())


@cache
def cores() -> int:
    """The cores this process may use, up to OMP_NUM_THREADS if that is set, and else up to 16."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(
        1, math.ceil(min(count or 1, cpu_quota(), int(wanted) if wanted.isdecimal() else 16))
    )


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS threads spin after each call, and would take the cores from ours.

    Most libraries have one count for the whole process. A thread that finds it at 1 leaves it
    alone, or it might put that 1 back after the thread that set it has restored the true count.
    """
    with lock("setup"):
        several = [info["filepath"] for info in _blas().info() if info["num_threads"] != 1]
        limit = _blas().select(filepath=several).limit(limits=1)
        _blas_limits[limit] = threading.get_ident()
    try:
        yield
    finally:
        _restore_blas_threads(limit)


def _restore_blas_threads(limit: Any) -> None:
    with lock("setup"), limit:  # which restores the counts on leaving
        del _blas_limits[limit]


def _mark_serial() -> None:
    _state.serial = True


@contextmanager
def serial() -> Iterator[None]:
    """Keep the work inside on this thread, as a worker among others should."""
    before = getattr(_state, "serial", False)
    _mark_serial()
    try:
        with single_threaded_blas():
            yield
    finally:
        _state.serial = before


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), initializer=_mark_serial)


def _forget_other_threads() -> None:
    """Only the thread that forks lives on in the child."""
    _locks.clear()
    _pool.cache_clear()
    for limit, thread in list(_blas_limits.items()):
        if thread != threading.get_ident():
            _restore_blas_threads(limit)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: lock("setup").acquire(),
        after_in_parent=lambda: lock("setup").release(),
        after_in_child=_forget_other_threads,
    )


def threaded_map(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, in order, on threads. Few results wait at a time, so memory stays bounded."""
    if getattr(_state, "serial", False) or cores() == 1:
        yield from map(work, items)
        return
    waiting = []
    try:
        for item in items:
            waiting.append(_pool().submit(work, item))
            if len(waiting) > 2 * cores():
                yield waiting.pop(0).result()
        while waiting:
            yield waiting.pop(0).result()
    finally:
        for future in waiting:
            future.cancel()


def in_background(work: Callable[[], object]) -> None:
    """Start work that nothing waits for, if there is a core to spare."""
    if cores() > 1 and not getattr(_state, "serial", False):
        _pool().submit(work)


def in_parallel(
    work: Callable[[Item], object], items: Sequence[Item], *, threaded: bool = True
) -> None:
    """Do brief work on every item. This thread takes a share, which saves waking one."""
    count = (
        min(cores(), len(items) or 1) if threaded and not getattr(_state, "serial", False) else 1
    )

    def share(first: int) -> None:
        for item in items[first::count]:
            work(item)

    others = [_pool().submit(share, first) for first in range(1, count)]
    try:
        share(0)
    finally:
        for other in others:
            other.result()
