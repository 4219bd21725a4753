"""An existing Dask cluster."""

import operator
import pkgutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from spice_pyomo._version import VERSION
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.parallel.task import PYTHON, SOFTWARE, perform

_CONNECT_SECONDS = 10
_CONNECT_ATTEMPTS = 5
_COUNT_SECONDS = 2.0
_LOST = (
    "The Dask scheduler went away, or cancelled the work. Check it and run again: a sweep resumes "
    "from its output directory."
)


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """The client of `scheduler`. One that the caller gave us stays open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("This Dask client is closed or asynchronous. Make a new, plain one.")
        yield scheduler
        return
    # Given no address, Client would start a cluster of its own.
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(
            "scheduler must be an address such as tcp://host:8786, or a distributed.Client, "
            f"not {scheduler!r:.60}."
        )
    try:
        client = _client_of(scheduler)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler}: {error}. Give the address that "
            "`dask scheduler` prints, such as tcp://host:8786."
        ) from None
    try:
        yield client
    finally:
        client.close()


def _client_of(address: str) -> Any:
    from distributed import Client

    for _ in range(_CONNECT_ATTEMPTS):
        # Dask asserts that the scheduler's greeting comes alone, and now and then it does not.
        with suppress(AssertionError):
            return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    raise OSError("its greeting was not understood")


def _require_same_python(client: Any) -> None:
    """Workers that join later make this check themselves, before they load the job."""
    try:
        workers = client.get_versions()["workers"]
    except OSError:
        raise InputError(_LOST) from None
    for address, versions in workers.items():
        theirs = ".".join(versions["host"]["python"].split(".")[:2])
        if theirs != PYTHON:
            raise InputError(
                f"The Dask worker at {address} runs Python {theirs}, and this is {PYTHON}. "
                "Install the same on both."
            )


class ClusterPool:
    """Dask itself gives a dead worker's tasks to the others."""

    def __init__(self, job: bytes, client: Any) -> None:
        self._client, self._name = client, uuid.uuid4().hex
        self._require_connection()
        _require_same_python(client)
        # By name, so that the scheduler need not have this package, and Dask loads no bytecode.
        name = f"{perform.__module__}:{perform.__name__}"
        self._perform = client.submit(pkgutil.resolve_name, name, key=f"spice-code-{self._name}")
        # As a task, unlike scattered data, the job outlives the workers that hold it.
        self._job = client.submit(bytes, job, key=f"spice-job-{self._name}")
        self._futures: set[Any] = set()
        self._submitted, self._workers, self._next_count = 0, -1, 0.0

    def capacity(self) -> int:
        """Enough to keep every worker busy, and to make an adaptive cluster grow."""
        if time.monotonic() >= self._next_count:
            self._require_connection()
            try:
                workers = len(self._client.nthreads())
            except OSError:
                raise InputError(_LOST) from None
            if not workers and self._workers:
                warnings.warn(
                    "The Dask cluster has no workers. Waiting for some to join.",
                    SpiceWarning,
                    stacklevel=2,
                )
            self._workers, self._next_count = workers, time.monotonic() + _COUNT_SECONDS
        return 2 * self._workers + 4

    def submit(self, item: bytes, when_done: Callable[[Any], None]) -> Any:
        self._require_connection()
        self._submitted += 1
        key = f"spice-{self._name}-{self._submitted}"
        future = self._client.submit(
            operator.call, self._perform, SOFTWARE, self._job, item, key=key
        )
        self._futures.add(future)
        future.add_done_callback(when_done)
        return future

    def result(self, future: Any) -> bytes | None:
        """None if the task was on too many workers when they died."""
        from distributed import KilledWorker

        self._require_connection()
        try:
            return future.result()
        except KilledWorker:
            return None
        except ImportError as error:
            raise InputError(
                f"A Dask worker lacks a package: {error}. Install spice-pyomo {VERSION} on each."
            ) from None
        except (CancelledError, OSError):
            if future.status == "error":  # the task itself raised it
                raise
            raise InputError(_LOST) from None
        finally:
            self._futures.discard(future)
            future.release()

    def _require_connection(self) -> None:
        if self._client.status != "running":
            raise InputError(_LOST)

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel([*self._futures, self._job, self._perform])
