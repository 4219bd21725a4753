"""Forks, threads, imports, quotas, and machines without pymetis."""

import os
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from packaging.requirements import Requirement
from truth import ROOT

import spice_pyomo as sp
from spice_pyomo.parallel import threads as _threads
from spice_pyomo.support import quotas as _quotas
from spice_pyomo.support.memory import available_bytes
from spice_pyomo.uncertainty.areas.partition import partition

GB = 10**9


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_amid_other_threads_work_can_study():
    run("""
import os, pickle, signal, threading, time
import spice_pyomo as sp
from threadpoolctl import threadpool_info, threadpool_limits
network = sp.read_case("case14_ieee")
uncertainty = sp.load_areas(network, 2, 0.02)
from spice_pyomo.parallel import threads as _threads
from spice_pyomo.solvers import kernels
from spice_pyomo.parallel.task import SOFTWARE, perform

compiling, forked, source = threading.Event(), threading.Event(), kernels._source
kernels._source = lambda: compiling.set() or time.sleep(0.2) or source()
def busy(item):
    kernels.compiled_kernels()
    forked.wait()

setter = threading.Thread(target=threadpool_limits, args=[2])
setter.start()
setter.join()
_threads.in_parallel(abs, range(4))
task = SOFTWARE, pickle.dumps(busy), pickle.dumps(0)
threading.Thread(target=perform, args=task, daemon=True).start()
compiling.wait()
if not (child := os.fork()):
    signal.alarm(60)
    assert {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"} <= {2}
    sp.spice(network, uncertainty, engine="newton")
    assert threading.active_count() == 1
    _threads.in_parallel(abs, range(4))
    perform(SOFTWARE, pickle.dumps(abs), pickle.dumps(0))
    os._exit(0)
forked.set()
assert os.waitpid(child, 0)[1] == 0
""")


@pytest.mark.parametrize("first", ["", "import numpy"])
def test_pyomo_knows_numpys_types_and_scipy_stats_waits(first):
    run(f"""
{first}
import sys
import spice_pyomo.plugins
import numpy as np
from pyomo.core import RangeSet
assert list(RangeSet(np.int64(3))) == [1, 2, 3]
assert "scipy.stats" not in sys.modules
from pyomo.common.dependencies import scipy
assert scipy.stats.norm.cdf(0) == 0.5
""")


def test_blas_gets_its_threads_back_when_the_first_study_to_begin_ends_first():
    run("""
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from spice_pyomo.parallel.threads import single_threaded_blas

def counts():
    return {info["num_threads"] for info in threadpool_info()}

with ThreadPoolExecutor(1) as setter:  # threadpoolctl lets no other thread in while this one lives
    setter.submit(threadpool_limits, 2).result()
before, second = counts(), single_threaded_blas()
with ThreadPoolExecutor(1) as other:
    with single_threaded_blas():
        assert counts() <= {1}
        other.submit(second.__enter__).result()
    other.submit(second.__exit__, None, None, None).result()
assert counts() == before
""")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """12 cores and 64 GB free, of which this process holds 1; call it to set the limits."""
    monkeypatch.setattr(_quotas, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(_quotas, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(12), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GB))
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMP_"))]:
        monkeypatch.delenv(name)

    def limit(settings):
        for name, value in settings.items():
            if name.startswith("SLURM_"):
                monkeypatch.setenv(name, str(value))
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{value}\n")

    return limit


LIMITS = {
    "none": ({}, 12, 64 * GB),
    "v2 container": (
        {
            "self": "0::/",
            "cpu.max": "250000 100000",
            "memory.max": 8 * GB,
            "memory.current": 7 * GB,
            "memory.stat": f"file {4 * GB}\nshmem {GB}\nactive_file {GB}\ninactive_file {2 * GB}",
        },
        3,
        4 * GB,
    ),
    "v2 nested": (
        {
            "self": "0::/slurm/job/step",
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/job/step/memory.max": "max",
            "slurm/job/cpu.max": "50000 100000",
            "slurm/job/memory.max": 8 * GB,
            "slurm/job/memory.current": GB,
            "slurm/memory.max": 32 * GB,
            "slurm/memory.current": 30 * GB,
        },
        1,
        2 * GB,
    ),
    "v1 container, mounted as the root": (
        {
            "self": "9:name=systemd:/x\n4:memory:/docker/x\n2:cpu,cpuacct:/docker/x\n0::/",
            "cpu/cpu.cfs_quota_us": 200000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 8 * GB,
            "memory/memory.usage_in_bytes": 7 * GB,
            "memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {2 * GB}",
        },
        2,
        3 * GB,
    ),
    "v1 nested, and over its limit": (
        {
            "self": "4:memory:/slurm/job/step\n2:cpu:/",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job/memory.limit_in_bytes": GB,
            "memory/slurm/job/memory.usage_in_bytes": 2 * GB,
        },
        12,
        0,
    ),
    "Slurm by core": ({"SLURM_CPUS_ON_NODE": 4, "SLURM_MEM_PER_CPU": 1024}, 4, 2**32 - GB),
    "Slurm by node": ({"SLURM_CPUS_PER_TASK": 2, "SLURM_MEM_PER_NODE": 2048}, 2, 2**31 - GB),
    "Slurm, the whole node": ({"SLURM_MEM_PER_NODE": 0}, 12, 64 * GB),
}


@pytest.mark.parametrize(("settings", "cores", "free"), LIMITS.values(), ids=LIMITS)
def test_the_limits_of_containers_and_jobs_are_seen(machine, settings, cores, free):
    machine(settings)
    assert (_threads.cores.__wrapped__(), available_bytes()) == (cores, free)


def test_areas_without_pymetis_are_balanced_compact_and_repeatable(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    network = sp.read_case("case118_ieee")
    with pytest.warns(sp.SpiceWarning, match="pymetis .* areas differ"):
        areas, again = (sp.load_areas(network, 6).areas for _ in range(2))
    assert areas == again
    assert set(np.bincount(list(areas.values()))[1:]) <= {19, 20}
    assert sum(areas[f] != areas[t] for f, t in network.branch[:, :2]) < 45  # of 186


def test_without_pymetis_islands_stay_whole_and_every_area_holds_a_load(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    buses, loaded = np.arange(24), np.arange(24) % 3 == 0
    two_chains = SimpleNamespace(bus=buses, from_bus=buses[:-2], to_bus=buses[2:])
    with pytest.warns(sp.SpiceWarning, match="pymetis"):
        areas = {count: partition(two_chains, loaded, count) for count in range(2, 9)}
    assert {tuple(pair) for pair in areas[2].reshape(-1, 2)} in ({(0, 1)}, {(1, 0)})
    for count, area in areas.items():
        assert set(area[loaded]) == set(range(count))


@pytest.mark.parametrize(
    ("system", "processor", "pymetis", "new_llvmlite"),
    [
        ("linux", "x86_64", True, True),
        ("linux", "aarch64", False, True),
        ("win32", "AMD64", False, True),
        ("darwin", "arm64", True, True),
        ("darwin", "x86_64", True, False),
    ],
)
def test_only_what_has_a_wheel_is_required(system, processor, pymetis, new_llvmlite):
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    there = {"sys_platform": system, "platform_machine": processor, "python_version": "3.12"}
    needed = {
        r.name: r.specifier
        for r in map(Requirement, lines)
        if not r.marker or r.marker.evaluate(there)
    }
    assert ("pymetis" in needed, "0.46" in needed["llvmlite"]) == (pymetis, new_llvmlite)
