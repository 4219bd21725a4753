"""Running array work on all cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_state = threading.local()


@cache
def cores() -> int:
    """The cores this process may use; OMP_NUM_THREADS lowers the count, as it does for BLAS."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(count or 1, int(wanted) if wanted.isdigit() else 16))


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS threads spin after each call, and would take the cores from ours."""
    with _blas().limit(limits=1, user_api="blas"):
        yield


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
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), initializer=_mark_serial)


def as_they_come(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, in order, on threads. Few results wait at a time, so memory stays bounded."""
    if getattr(_state, "serial", False) or cores() == 1:
        yield from map(work, items)
        return
    waiting = []
    try:
        for item in items:
            waiting.append(_pool(os.getpid()).submit(work, item))
            if len(waiting) > 2 * cores():
                yield waiting.pop(0).result()
        while waiting:
            yield waiting.pop(0).result()
    finally:
        for future in waiting:
            future.cancel()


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

    others = [_pool(os.getpid()).submit(share, first) for first in range(1, count)]
    try:
        share(0)
    finally:
        for other in others:
            other.result()
