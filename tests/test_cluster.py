"""A real Dask scheduler and worker processes, started here on the loopback interface."""

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pandas as pd
import pytest

import spice_pyomo as sp
from spice_pyomo._progress import listening
from spice_pyomo.studies.workers import Workers, cluster

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def study():
    network = sp.read_case("case14_ieee")
    return network, sp.load_areas(network, 3, 0.03)


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as stack:

        def start(role, *options):
            line = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *options]
            line += ["--scheduler-file", "scheduler.json"]
            process = subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        options = "--no-nanny", "--nthreads", "2", "--local-directory", str(folder)
        workers = [start("worker", *options) for _ in range(2)]
        address, deadline = None, time.monotonic() + 120
        while address is None:
            try:
                address = json.loads((folder / "scheduler.json").read_text())["address"]
            except (OSError, ValueError):
                assert time.monotonic() < deadline
                time.sleep(0.05)
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield SimpleNamespace(address=address, client=client, workers=workers)


@pytest.mark.parametrize("keep", [True, False])
def test_monte_carlo_is_the_same_to_the_bit(dask, study, keep):
    here, there = (
        sp.monte_carlo(*study, 13_000, keep_samples=keep, scheduler=scheduler)
        for scheduler in (None, dask.client)
    )
    summaries = (samples.summary(quantiles=()) for samples in (here, there))
    pd.testing.assert_frame_equal(*summaries, check_exact=True)
    assert not keep or here.vm_pu.equals(there.vm_pu)
    assert dask.client.status == "running"


def test_a_worker_killed_midway_loses_nothing(dask, study, tmp_path):
    def kill(task, done, total):
        if task == "Scenarios" and done == 6:
            dask.workers[0].kill()

    options = {"branches": "all", "generators": "all", "samples": 200}
    with listening(kill):
        table = sp.sweep(*study, scheduler=dask.address, out=tmp_path, **options)
    assert dask.workers[0].poll() is not None
    pd.testing.assert_frame_equal(table, sp.sweep(*study, workers=1, **options), check_exact=True)
    assert len((tmp_path / "scenarios.jsonl").read_text().splitlines()) == 1 + 26


def test_a_worker_with_another_release_is_refused(dask, study, monkeypatch):
    monkeypatch.setattr(cluster, "VERSION", "0.0.0")
    with pytest.raises(sp.InputError, match="Install the same on both"):
        sp.monte_carlo(*study, 10, scheduler=dask.client)


def test_a_lost_connection_is_an_error_and_no_hang(dask):
    with Workers.of(None, dask.address) as team, pytest.raises(sp.InputError, match="went away"):
        for _ in team.run(time.sleep, [0.05] * 50):
            team.client.close()


def test_nothing_answers(study, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, so that it is nobody else's, but not listening
        with pytest.raises(sp.InputError, match="No Dask scheduler answers"):
            sp.sweep(*study, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_no_address_and_no_dask(study, monkeypatch):
    with pytest.raises(sp.InputError, match="must be an address"):
        sp.sweep(*study, scheduler="")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sp.InputError, match=r"dask\[distributed\]"):
        sp.monte_carlo(*study, scheduler="")
