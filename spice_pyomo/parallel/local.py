"""Processes on this machine. loky starts them afresh, and does not run the caller's script."""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

from spice_pyomo.parallel.task import SOFTWARE, perform

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class LocalPool:
    """An executor per process: a death breaks a whole executor, and so costs only its own task."""

    def __init__(self, job: bytes, size: int) -> None:
        self._job, self._size = job, size
        self._idle: list[Any] = []
        self._busy: dict[Any, Any] = {}

    def capacity(self) -> int:
        return self._size

    def submit(self, item: bytes, when_done: Callable[[Any], None]) -> Any:
        from loky import BrokenProcessPool, ProcessPoolExecutor

        if not self._idle:
            options = {"initializer": _prepare, "initargs": (os.getpid(),), "env": _ONE_THREAD}
            self._idle.append(ProcessPoolExecutor(1, **options))
        try:
            future = self._idle[-1].submit(perform, SOFTWARE, self._job, item)
        except BrokenProcessPool:  # it died between two tasks
            self._idle.pop().shutdown(kill_workers=True)
            return self.submit(item, when_done)
        self._busy[future] = self._idle.pop()
        future.add_done_callback(when_done)
        return future

    def result(self, future: Any) -> bytes | None:
        """None if the process died."""
        from loky import BrokenProcessPool

        if isinstance(future.exception(), BrokenProcessPool):
            self._busy.pop(future).shutdown(kill_workers=True)
            return None
        self._idle.append(self._busy.pop(future))
        return future.result()

    def close(self) -> None:
        for executor in (*self._busy.values(), *self._idle):
            executor.shutdown(kill_workers=True)


def tune_garbage_collector() -> None:
    """Tune the garbage collector of a process that is ours, for one Pyomo model after another.

    Python's default scans each model many times as it grows; much rarer scans let old ones pile up.
    """
    gc.set_threshold(200_000, 2, 2)


def _prepare(parent: int) -> None:
    # Ctrl-C reaches the whole process group, and it is the parent that ends its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Pyomo makes a process lock on import. Only under this method does a kill not leak its name.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)
    tune_garbage_collector()
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    """Exit with a parent that was killed before it could end us."""
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)
