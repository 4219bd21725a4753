"""What happens in a worker. Jobs, items and results travel as pickles, whoever carries them."""

import os
import pickle
import sys
import warnings
from importlib import import_module
from typing import Any

from spice_pyomo._version import VERSION
from spice_pyomo.errors import InputError
from spice_pyomo.parallel.threads import lock, serial

PYTHON = "{}.{}".format(*sys.version_info)
# A job may hold bytecode, which crashes any other Python.
SOFTWARE = f"{VERSION} on Python {PYTHON}"
_last: dict[bytes, Any] = {}  # the job seen last, with whatever it has prepared


def perform(software: str, job: bytes, item: bytes) -> bytes:
    """`job(item)` on one core, with the warnings that it raised."""
    if software != SOFTWARE:
        raise InputError(
            f"A worker has spice-pyomo {SOFTWARE}, and this is {software}. "
            "Install the same on both."
        )
    # Pyomo, IPOPT and the warning filters are not thread-safe, and a Dask worker may have threads.
    with lock("task"):
        if job not in _last:
            import_module("spice_pyomo.plugins")
            _last.clear()
            _last[job] = _unpickle_job(job)
        with serial(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = _last[job](pickle.loads(item))
    raised = [(str(warning.message), warning.category) for warning in caught]
    return pickle.dumps((result, raised), pickle.HIGHEST_PROTOCOL)


def _unpickle_job(job: bytes) -> Any:
    try:
        return pickle.loads(job)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"Worker process {os.getpid()} cannot load the study: {error}. Install there every "
            "module that an edited model uses, or leave out workers and scheduler."
        ) from None
