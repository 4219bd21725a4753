"""The sweep command."""

from __future__ import annotations

from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.outages import LIMITS, outage_options, take_outages
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.errors import NoPowerFlow
from spice_pyomo.support import count, defaults

_DISPATCHES = {
    "file": "the file's set-points",
    "opf": "the base case's OPF dispatch",
    "opf-each": "each scenario's OPF dispatch",
}
_SAMPLING = ("uq", "samples", "seed")


def _factors(context: Any, parameter: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of factors such as 0.9,1.1.") from None


@study_command
@outage_options
@click.option("--loads", callback=_factors, metavar="FACTOR,...", help="Load levels: 0.9,1.1.")
@click.option("--profile", metavar="CSV", help="Each row's load and forecasts.")
@o.uncertainty_options
@click.option(
    "--dispatch",
    type=click.Choice(defaults.DISPATCHES),
    help="The file's set-points, the base case's OPF, or an OPF per scenario. Default: the "
    "file's, or the OPF's if those have no solution.",
)
@o.choice("--uq", defaults.UQ, "SPICE, or Monte Carlo.")
@o.engine(defaults.SWEEP_ENGINE)
@o.expansion_options
@o.flow_options
@o.sampling_options
@o.worker_options
@o.top
def sweep(run: Run, dispatch: str | None, top: int, **options: Any) -> None:
    """Find the risk under each outage, load level or hour.

    With no scenarios named, each branch is lost in turn. The normal limits hold after an outage,
    unless --outages, --rating, --rating-factor or --voltage-band is given. With --out, finished
    scenarios are kept, and the same command resumes an interrupted sweep.
    """
    from spice_pyomo.parallel.local import tune_garbage_collector
    from spice_pyomo.views.sweep_text import sweep_text

    tune_garbage_collector()
    uncertainty = o.take_uncertainty(run, options)
    if any(options[name] is not None for name in ("outages", *LIMITS)):
        options["outages"] = take_outages(run, options)
    else:  # rows alone are no list of outages, and keep the normal limits
        options = {name: value for name, value in options.items() if name not in LIMITS}
    run.will_write("sweep.csv", "scenarios.jsonl", "report.html")
    chosen = dispatch or "file"
    try:
        table = sp.sweep(run.network, uncertainty, dispatch=chosen, out=run.out, **options)
    except NoPowerFlow as failure:
        o.turn_to_optimum(run, failure, chosen=dispatch is not None)
        chosen = "opf"
        table = sp.sweep(run.network, uncertainty, dispatch=chosen, out=run.out, **options)
    if resumed := table.attrs["resumed"]:
        run.notice(f"Took {resumed:,} of {count(len(table), 'row')} from an earlier run.")
    if run.out:
        from spice_pyomo.views.report import write_sweep_report

        run.write_tables(sweep=table)
        write_sweep_report(
            *(run.path("report.html"), run.network, uncertainty, table),
            options={name: options[name] for name in _SAMPLING},
            dispatch=_DISPATCHES[chosen],
            outage_list=options["outages"],
            command=run.command,
            notices=run.notices,
        )
    heading = (
        f"{run.network.name} at {_DISPATCHES[chosen]}, "
        f"{count(len(uncertainty.names), 'uncertain input')}, {count(len(table) - 1, 'scenario')}"
    )
    run.finish(
        lambda: f"{heading}\n\n{sweep_text(table, top)}",
        lambda: {
            "dispatch": chosen,
            "inputs": uncertainty.names,
            **{name: options[name] for name in _SAMPLING},
            "scenarios": table,
        },
    )
