"""A real Dask scheduler and worker processes, started here on the loopback interface."""

import json
import os
import pickle
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pandas as pd
import pytest
from truth import ROOT

import spice_pyomo as sp
from spice_pyomo.parallel import cluster, task
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.support.progress import listening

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
            env = os.environ | {"PYTHONPATH": str(ROOT)}  # this tree, whatever is installed
            process = subprocess.Popen(line, cwd=folder, env=env, stderr=subprocess.DEVNULL)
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
    monkeypatch.setattr(cluster, "SOFTWARE", "0.0.0")
    with pytest.raises(sp.InputError, match="Install the same on both"):
        sp.monte_carlo(*study, 10, scheduler=dask.client)


def test_a_worker_with_another_python_is_refused_before_anything_is_sent(dask, study, monkeypatch):
    versions = dask.client.get_versions()
    address, worker = versions["workers"].copy().popitem()
    worker["host"]["python"] = "3.99.1.final.0"
    monkeypatch.setattr(dask.client, "get_versions", lambda: versions)
    monkeypatch.setattr(dask.client, "submit", None)
    with pytest.raises(sp.InputError, match=f"{address} runs Python 3.99, and this is 3"):
        sp.monte_carlo(*study, 10, scheduler=dask.client)


def test_a_worker_that_joins_later_loads_no_bytecode_of_another_python(dask, monkeypatch):
    sent, submit = [], dask.client.submit
    monkeypatch.setattr(dask.client, "submit", lambda *a, **k: sent.append(a[0]) or submit(*a, **k))
    with Workers.of(None, dask.client) as team:
        assert list(team.run(lambda x: -x, [1])) == [(0, -1)]
    pickle.dumps(sent)  # which refuses functions that would have to travel by value
    assert "Python {}.{}".format(*sys.version_info) in task.SOFTWARE
    with pytest.raises(sp.InputError, match=r"this is .* on Python 3\.99"):
        task.perform(f"{sp.__version__} on Python 3.99", b"not to be loaded", b"")


def test_an_error_in_a_task_is_not_blamed_on_the_scheduler(dask, tmp_path):
    with Workers.of(None, dask.client) as team, pytest.raises(FileNotFoundError, match="absent"):
        list(team.run(open, [tmp_path / "absent"]))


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
