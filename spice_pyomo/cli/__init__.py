"""The spice-pyomo command. Its modules import the numerical packages only when a command runs."""

import gc
import os
import sys

import click

from spice_pyomo._version import VERSION
from spice_pyomo.cli.ccopf import ccopf
from spice_pyomo.cli.flows import opf, pf
from spice_pyomo.cli.risk import mc, uq
from spice_pyomo.cli.schedule import schedule
from spice_pyomo.cli.sweep import sweep


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, prog_name="spice-pyomo")
def commands() -> None:
    """What uncertain load and renewables do to an AC grid, and how to dispatch for them.

    CASE is a PGLib-OPF name such as case118_ieee, a MATPOWER .m or .mat file, a PSS/E .raw file
    or a pandapower .json file.

    Exit status: 0 done, 2 bad input, 3 no solution, 130 interrupted.
    """


for command in (pf, opf, uq, mc, ccopf, schedule, sweep):
    commands.add_command(command)


def main() -> None:
    # Imports and Pyomo models make millions of objects that live to the end. Scanning them for
    # cycles, now and at exit, would take a fifth of a short run.
    gc.set_threshold(3_000_000, 50, 50)
    # Our threads share the cores; idle BLAS threads would spin on them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        commands(prog_name="spice-pyomo")
    finally:
        gc.freeze()
