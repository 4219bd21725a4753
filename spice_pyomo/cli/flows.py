"""The pf and opf commands."""

from __future__ import annotations

from typing import Any

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.outages import outage_options, take_outages
from spice_pyomo.cli.run import Run, study_command

_TABLES = ("buses", "generators", "branches")


def tables_of(solution: sp.Solution) -> dict[str, Any]:
    tables, names = {name: getattr(solution, name) for name in _TABLES}, solution.layout.grid.names
    return tables | ({"buses": solution.buses.assign(name=names)} if names.any() else {})


def choices_of(solution: sp.Solution) -> dict[str, Any]:
    tables = {"plants": solution.plants, "dc_lines": solution.dc_lines}
    return {name: table if len(table) else None for name, table in tables.items()}


@study_command
@o.engine()
@o.flow_options
def pf(run: Run, **options: Any) -> None:
    """Solve the AC power flow at the case's set-points."""
    from spice_pyomo.views import terminal

    run.will_write(*(f"{name}.csv" for name in _TABLES))
    solution = sp.power_flow(run.network, **options)
    if run.out:
        run.write_tables(**tables_of(solution))
    run.finish(
        lambda: terminal.flow_text(solution),
        lambda: (
            {"iterations": solution.iterations, "losses_mw": solution.losses_mw}
            | tables_of(solution)
        ),
    )


@study_command
@o.study_file
@o.dc_lines
@outage_options
@o.saturate
@o.participation
@o.ignore_options
@o.worker_options
@o.top
def opf(run: Run, study: str | None, top: int, **options: Any) -> None:
    """Find the cheapest dispatch within the limits.

    Of a study file, only the mean wind and solar output counts. Any option on outages or their
    limits makes the dispatch secure against them: each branch, unless others are named.
    --saturate and --participation say how the units answer an outage.
    """
    from spice_pyomo.views import terminal

    outages = take_outages(run, options)
    run.will_write(
        "dispatch.m", *(f"{name}.csv" for name in (*_TABLES, "binding", "plants", "dc_lines"))
    )
    uncertainty = None if study is None else sp.read_uncertainty(run.network, study)
    if outages is not None:
        run.will_write("outages.csv", "report.html")
    solution = sp.optimal_power_flow(run.network, uncertainty, outages=outages, **options)
    plain_cost = solution.plain_cost
    if outages is not None and plain_cost is None:
        lifted = {k: rows for k, rows in options.items() if k.startswith(("ignore_", "dc_"))}
        plain_cost = sp.optimal_power_flow(run.network, uncertainty, **lifted).cost
    tables = (
        tables_of(solution)
        | {"binding": solution.binding, "outages": solution.outages}
        | choices_of(solution)
    )
    if run.out:
        run.write_tables(**tables)
        solution.network.save(run.path("dispatch.m"))
        _write_report(run, solution, outages, plain_cost)

    facts = {
        "cost": solution.cost,
        "deterministic_cost": solution.cost if outages is None else plain_cost,
        "secure_cost": None if outages is None else solution.cost,
        "iterations": solution.iterations,
        "losses_mw": solution.losses_mw,
    }
    run.finish(lambda: terminal.optimum_text(solution, top, plain_cost), lambda: facts | tables)


def _write_report(
    run: Run, solution: sp.Solution, outages: sp.Outages | None, plain_cost: float | None
) -> None:
    if outages is None or plain_cost is None:
        run.note_if_stale("report.html")
        return
    from spice_pyomo.views.report import write_optimum_report

    path = run.path("report.html")
    write_optimum_report(
        path, solution, outages, plain_cost, command=run.command, notices=run.notices
    )
