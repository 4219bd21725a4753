"""The pf and opf commands."""

from __future__ import annotations

from typing import Any

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.printing import columns
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.results.display import count, grid_size, limit

_TABLES = ("buses", "generators", "branches")


def tables_of(solution: sp.Solution) -> dict[str, Any]:
    return {name: getattr(solution, name) for name in _TABLES}


def _overview(solution: sp.Solution) -> str:
    vm, units = solution.buses["vm_pu"], solution.generators
    return (
        f"{grid_size(solution._layout.grid)}\n"
        f"Generation {units['pg_mw'].sum():,.2f} MW and {units['qg_mvar'].sum():,.2f} MVAr, "
        f"losses {solution.losses_mw:,.2f} MW\n"
        f"Voltage from {vm.min():.4f} p.u. at bus {vm.idxmin()} "
        f"to {vm.max():.4f} p.u. at bus {vm.idxmax()}"
    )


@study_command
@o.engine()
@o.flow_options
def pf(run: Run, **options: Any) -> None:
    """Solve the AC power flow at the case's set-points."""
    run.will_write(*(f"{name}.csv" for name in _TABLES))
    solution = sp.power_flow(run.network, **options)
    if run.out:
        run.write_tables(**tables_of(solution))
    steps = count(solution.iterations, "iteration")
    run.finish(
        lambda: f"{run.network.name}: power flow solved in {steps}\n{_overview(solution)}",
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
    run.will_write("dispatch.m", *(f"{name}.csv" for name in (*_TABLES, "binding")))
    uncertainty = None if study is None else sp.read_uncertainty(run.network, study)
    solution = sp.optimal_power_flow(run.network, uncertainty, **options)
    tables = tables_of(solution) | {"binding": solution.binding}
    if run.out:
        run.write_tables(**tables)
        solution.network.save(run.path("dispatch.m"))

    def text() -> str:
        prices, binding = solution.buses["price_mw"], solution.binding
        rows = [[r.where, limit(r), f"{r.price:,.2f}"] for r in binding.head(top).itertuples()]
        return (
            f"{run.network.name}: cost {solution.cost:,.2f} per hour\n{_overview(solution)}\n"
            f"Price from {prices.min():,.2f} to {prices.max():,.2f} per MWh\n\n"
            f"Binding: {count(len(binding), 'limit')}"
            + f" ({top} shown)" * (len(binding) > top)
            + f"\n{columns(['element', 'limit', 'price per unit'], rows, '<<>')}" * bool(rows)
        )

    facts = {
        "cost": solution.cost,
        "iterations": solution.iterations,
        "losses_mw": solution.losses_mw,
    }
    run.finish(text, lambda: facts | tables)
