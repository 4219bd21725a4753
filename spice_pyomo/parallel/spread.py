"""Choosing where tasks run, and seeing each of them through."""

from __future__ import annotations

import math
import multiprocessing
import pickle
import queue
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.parallel.cluster import ClusterPool, connected
from spice_pyomo.parallel.local import LocalPool
from spice_pyomo.parallel.threads import cores, serial
from spice_pyomo.support import available_bytes, whole_number

Job = Callable[[Any], Any]
Results = Generator[tuple[int, Any], None, None]

_WORTH_PROCESSES = 6.0  # seconds saved; a process takes several to start and build its model
_ATTEMPTS = 2


class Lost:
    """Stands for the result of a task whose worker died each time."""

    reason = (
        "Its worker process died each time, perhaps for lack of memory. Use fewer workers, or "
        "give them more memory."
    )


@dataclass
class Workers:
    """A Dask client, or a count of processes. A count of 1 is this process, on one core; with no
    count, processes start once the work proves long enough to repay them."""

    count: int | None
    client: Any
    _kept: tuple[Job, LocalPool | ClusterPool] | None = None  # it serves that job's next run

    @staticmethod
    @contextmanager
    def of(workers: int | None, scheduler: Any) -> Iterator[Workers]:
        """Check the two options and connect, so that a mistake shows before any work."""
        count = None if workers is None else whole_number("workers", workers, 1)
        if count and scheduler is not None:
            raise InputError("Give workers or scheduler, not both: a cluster has its own workers.")
        if multiprocessing.current_process().daemon and scheduler is None:
            if count and count > 1:
                raise InputError("A daemon process cannot start workers. Use workers=1 in it.")
            count = 1
        connection = nullcontext() if scheduler is None else connected(scheduler)
        with connection as client, closing(Workers(count, client)) as team:
            yield team

    def close(self) -> None:
        kept, self._kept = self._kept, None
        if kept:
            kept[1].close()

    def run(self, job: Job, items: Sequence[Any], *, ordered: bool = False) -> Results:
        """(position, `job(item)` or Lost) for each item, as they finish or in order.

        Close the generator to end the workers early.
        """
        left, count = deque(range(len(items))), self.count
        if self._kept and self._kept[0] is not job:
            self.close()
        if self.client is None and (count is None or count == 1) and not self._kept:
            count = yield from _run_here(job, items, left, 1 if count else _affordable_processes())
        if not left:
            return
        if not self._kept:
            packed = _pickle_job(job)
            self._kept = (
                job,
                LocalPool(packed, count) if count else ClusterPool(packed, self.client),
            )
        try:
            yield from _run_on_pool(self._kept[1], items, left, ordered)
        except BaseException:
            self.close()
            raise


def _affordable_processes() -> int:
    """A process per core, as far as memory holds processes of this one's size."""
    import psutil

    size = min(psutil.Process().memory_info().rss, 2e9)
    return max(1, min(cores(), int(available_bytes() / size)))


def _run_here(
    job: Job, items: Sequence[Any], left: deque[int], processes: int
) -> Generator[tuple[int, Any], None, int]:
    """Work in this process until the rest is worth `processes`, whose number is returned."""
    began = time.perf_counter()
    while left:
        position = left.popleft()
        with serial():
            result = job(items[position])
        yield position, result
        each = (time.perf_counter() - began) / (position + 1)
        if each * (len(left) - math.ceil(len(left) / processes)) > _WORTH_PROCESSES:
            break
    return processes


def _run_on_pool(
    pool: LocalPool | ClusterPool, items: Sequence[Any], left: deque[int], ordered: bool
) -> Results:
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: dict[Any, int] = {}
    early: dict[int, Any] = {}  # results that wait for their turn
    deaths: Counter[int] = Counter()
    warned, turn = set(), left[0]

    def fill() -> None:
        capacity = pool.capacity()
        while left and len(running) < capacity and not (ordered and left[0] > turn + 2 * capacity):
            position = left.popleft()
            running[pool.submit(pickle.dumps(items[position]), finished.put)] = position

    while left or running:
        fill()
        try:
            future = finished.get(timeout=0.5)  # on Windows, Ctrl-C does not break a wait
        except queue.Empty:
            continue
        position, packed = running.pop(future), pool.result(future)
        if packed is None:
            deaths[position] += 1
            if deaths[position] < _ATTEMPTS:
                left.appendleft(position)
                message = "A worker process died. Its task is being run again."
                warnings.warn(message, SpiceWarning, stacklevel=2)
                continue
        fill()  # no worker should wait while the caller deals with this result
        early[position], raised = (Lost(), []) if packed is None else pickle.loads(packed)
        for text, category in raised:
            if text not in warned:
                warned.add(text)
                warnings.warn(text, category, stacklevel=2)
        while (ready := turn if ordered else position) in early:
            yield ready, early.pop(ready)
            turn += 1


def _pickle_job(job: Job) -> bytes:
    import cloudpickle  # a Pyomo model holds its rules, which are often local functions

    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"The study cannot be sent to other processes: {error}. Remove that object from the "
            "edited model and its rules, or leave out workers and scheduler."
        ) from None
