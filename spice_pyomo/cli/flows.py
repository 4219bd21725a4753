"""The pf and opf commands."""

from __future__ import annotations

from typing import Any

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.run import Run, study_command

_TABLES = ("buses", "generators", "branches")


def tables_of(solution: sp.Solution) -> dict[str, Any]:
    tables, names = {name: getattr(solution, name) for name in _TABLES}, solution.layout.grid.names
    return tables | ({"buses": solution.buses.assign(name=names)} if names.any() else {})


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
@o.ignore_options
@o.top
def opf(run: Run, study: str | None, top: int, **options: Any) -> None:
    """Find the cheapest dispatch within the limits.

    Of a study file, only the mean wind and solar output counts.
    """
    from spice_pyomo.views import terminal

    run.will_write("dispatch.m", *(f"{name}.csv" for name in (*_TABLES, "binding")))
    uncertainty = None if study is None else sp.read_uncertainty(run.network, study)
    solution = sp.optimal_power_flow(run.network, uncertainty, **options)
    tables = tables_of(solution) | {"binding": solution.binding}
    if run.out:
        run.write_tables(**tables)
        solution.network.save(run.path("dispatch.m"))

    facts = {
        "cost": solution.cost,
        "iterations": solution.iterations,
        "losses_mw": solution.losses_mw,
    }
    run.finish(lambda: terminal.optimum_text(solution, top), lambda: facts | tables)
