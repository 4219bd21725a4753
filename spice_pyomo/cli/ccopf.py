"""The ccopf command."""

from __future__ import annotations

from typing import Any

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.flows import choices_of, tables_of
from spice_pyomo.cli.outages import outage_options, take_outages
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.support import defaults

_FILES = (
    "buses",
    "generators",
    "branches",
    "rounds",
    "validation",
    "saturation",
    "risk_shares",
    "held_out",
    "outages",
    "outage_validation",
    "binding",
    "error_prices",
    "plants",
    "dc_lines",
)
_COSTS = ("cost", "expected_cost", "deterministic_cost", "secure_cost")


@study_command
@o.uncertainty_options
@o.risk_options
@o.choice("--method", defaults.METHODS, "Narrow the limits in rounds, or optimise once.")
@o.engine()
@o.expansion_options
@o.choice("--uq", defaults.UQ, "Iterative: how each round measures the spread.")
@o.choice("--update", defaults.UPDATES, "Iterative: how the margins move.")
@o.choice(
    "--multipliers", defaults.MULTIPLIERS, "Direct: standard deviations between mean and limit."
)
@o.max_rounds
@outage_options
@o.dc_lines
@o.distributed_slack
@o.saturate
@o.ignore_options
@o.validate
@o.sampling_options
@o.worker_options
@o.top
def ccopf(run: Run, validate: bool, samples: int, top: int, **options: Any) -> None:
    """Find the cheapest dispatch whose limits each hold with probability 1 - delta.

    Any option on outages or their limits makes that hold after the outages too: each branch,
    unless others are named. --workers or --scheduler share them out.
    """
    from spice_pyomo.views import terminal

    participation, options["participation"] = options["participation"], None
    uncertainty = o.take_uncertainty(run, options)
    outages = take_outages(run, options)
    run.will_write("dispatch.m", "expansion.npz", "report.html", *(f"{n}.csv" for n in _FILES))
    if options["uq"] == "mc" and o.given("engine") and options["engine"] != "newton":
        run.warn("--engine has no effect with --uq mc, which solves by Newton's method.")
    result = sp.chance_constrained_opf(
        run.network, uncertainty, participation=participation, outages=outages, **options
    )
    tables: dict[str, Any] = tables_of(result.solution) | {
        "rounds": result.rounds,
        "risk_shares": result.risk_shares,
        "outages": result.outages,
        "binding": result.solution.binding,
        "error_prices": None if result.error_prices is None else result.error_prices.to_frame(),
        **choices_of(result.solution),
    }
    buses = tables["buses"]  # the order of a file's columns is public
    tables["buses"] = buses[sorted(buses, key=lambda column: column in result.solution.prices)]
    if run.out:
        run.write_tables(**tables)
        result.network.save(run.path("dispatch.m"))
        if result.expansion is not None:
            result.expansion.save(run.path("expansion.npz"))
    team = {name: options[name] for name in ("workers", "scheduler")}
    checked = result.validate(samples, seed=options["seed"] + 1, **team) if validate else None
    unseen = None if result.held_out is None else result.validate(result.held_out, **team)
    _warn_if_unsafe(run, result, checked, unseen)
    if run.out:
        from spice_pyomo.views.report import write_dispatch_report

        if checked:
            run.write_tables(validation=checked.limits, saturation=checked.saturation)
        run.write_tables(
            held_out=unseen and unseen.limits, outage_validation=checked and checked.outages
        )
        path = run.path("report.html")
        write_dispatch_report(
            path, result, checked, unseen=unseen, command=run.command, notices=run.notices
        )

    facts = (*_COSTS, "iterations", "delta", "measure")
    run.finish(
        lambda: terminal.dispatch_text(result, checked, unseen, top),
        lambda: (
            {name: getattr(result, name) for name in facts}
            | {
                "inputs": uncertainty.names,
                "validation": checked and vars(checked),
                "held_out": unseen and vars(unseen),
            }
            | tables
        ),
    )


def _warn_if_unsafe(
    run: Run, result: sp.ChanceResult, checked: sp.Validation | None, unseen: sp.Validation | None
) -> None:
    from spice_pyomo.views.verdicts import scope, unsafe_remedy

    fault = (
        "fails more often than delta" if result.measure == "quantile" else "is passed by its CVaR"
    )
    if checked and not checked.holds:
        run.warn(
            f"This dispatch is unsafe{scope(checked)}: a limit {fault} in true power flows. "
            + unsafe_remedy(result)
        )
    if unseen and not unseen.holds:
        run.notice(f"On the records that were held out, a limit {fault}{scope(unseen)}.")
