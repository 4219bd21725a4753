"""What the benchmarks share: the unit of time, whole-process measurements, and printing."""

import argparse
import compileall
import os
import platform
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import spice_pyomo as sp
from benchmarks.lightsim import Peer

PAPER_CASE = "case1354_pegase"


def arguments(
    description: str | None, parts: Sequence[str] = (), buses: int = 0
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small cases, to see that it runs")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    if buses:
        parser.add_argument("--buses", type=int, default=buses, help="of the largest case")
    # As pip does on installing. Commands would otherwise be timed with the compiling of a checkout.
    compileall.compile_dir(sp.__path__[0], quiet=1)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    return parser.parse_args()


def run_parts(description: str | None, parts: Mapping[str, Callable[[bool], None]]) -> None:
    """Run the parts that the command line asks for. Each is told whether to be quick."""
    given = arguments(description, list(parts))
    warnings.simplefilter("ignore", sp.SpiceWarning)
    for name in given.only:
        parts[name](given.quick)


@cache
def unit_seconds(quick: bool) -> float:
    """P: lightsim2grid's time for 10,000 power flows of the paper's case, the median of three.

    In quick mode it is scaled up from 100.
    """
    network = sp.read_case(PAPER_CASE)
    uncertainty = sp.load_areas(network, 10, 0.03)
    peer, count = Peer(network, uncertainty.areas, 0.03), 100 if quick else 10_000
    times = []
    for _ in range(3):
        peer.solve(uncertainty.sample(count))
        times.append(peer.seconds * 10_000 / count)
    print(f"P = {statistics.median(times):.2f} s", flush=True)
    return statistics.median(times)


def timed(work: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*args, **options)
    return time.perf_counter() - began, result


@dataclass(frozen=True)
class Process:
    seconds: float
    gigabytes: float
    output: str


# A child's peak memory starts from its parent's, so a small parent stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def process(*python_arguments: str, repeats: int = 1, status: int = 0) -> Process:
    """Run Python afresh, and give the run with the median time, with its peak memory."""
    runs = []
    for _ in range(repeats):
        command = [sys.executable, "-c", _LAUNCHER, sys.executable, *python_arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != status:
            raise RuntimeError(f"{python_arguments} ended with {done.returncode}:\n{done.stderr}")
        output, _, last = done.stdout.rstrip().rpartition("\n")
        seconds, peak = map(float, last.split())
        runs.append(
            Process(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, output)
        )
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def command(line: str, repeats: int = 1, status: int = 0) -> Process:
    return process("-m", "spice_pyomo", *line.split(), repeats=repeats, status=status)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
