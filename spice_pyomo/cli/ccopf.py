"""The ccopf command."""

from __future__ import annotations

from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.flows import tables_of
from spice_pyomo.cli.printing import columns
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.results.display import any_failure, cost_facts, count, limit, one_end, percent

_FILES = ("buses", "generators", "branches", "rounds", "validation")


def _delta(context: Any, parameter: Any, text: str) -> float | dict[str, float]:
    try:
        return float(text)
    except ValueError:
        return o.pairs(text, str, "0.05, or voltage=0.01,active=0.05,reactive=0.05,flow=0.01")


def _choice(name: str, choices: list[str], text: str) -> o.Decorator:
    return click.option(name, type=click.Choice(choices), default=choices[0], help=text)


@study_command
@o.uncertainty_options
@click.option(
    "--delta",
    default="0.05",
    callback=_delta,
    metavar="RISK",
    help="Risk allowed on each side of each limit, or voltage=…,active=…,reactive=…,flow=…",
)
@_choice("--method", ["iterative", "direct"], "Narrow the limits in rounds, or optimise once.")
@o.engine()
@o.degree
@_choice("--uq", ["spice", "mc"], "Iterative: how each round measures the spread.")
@_choice("--update", ["recompute", "cumulative"], "Iterative: how the margins move.")
@_choice(
    "--multipliers",
    ["calibrated", "gaussian", "distribution-free"],
    "Direct: deviations between mean and limit. It also takes --participation optimal.",
)
@click.option("--max-rounds", type=click.IntRange(1), default=20, help="Rounds before giving up.")
@o.distributed_slack
@o.ignore_options
@click.option("--validate/--no-validate", default=True, help="Count violations by Monte Carlo.")
@o.sampling_options
@o.top
def ccopf(run: Run, validate: bool, samples: int, top: int, **options: Any) -> None:
    """Find the cheapest dispatch whose limits each hold with probability 1 - delta."""
    participation, options["participation"] = options["participation"], None
    uncertainty = o.take_uncertainty(run, options)
    run.will_write("dispatch.m", "expansion.npz", "report.html", *(f"{n}.csv" for n in _FILES))
    if options["uq"] == "spice":
        o.warn_if_long(run, uncertainty, options["engine"], options["degree"])
    result = sp.chance_constrained_opf(
        run.network, uncertainty, participation=participation, **options
    )
    tables = tables_of(result.solution) | {"rounds": result.rounds}
    shares = result.uncertainty._shares(result.network._grid)
    tables["generators"] = tables["generators"].assign(participation=shares)
    if run.out:
        run.write_tables(**tables)
        result.network.save(run.path("dispatch.m"))
        if result.expansion is not None:
            result.expansion.save(run.path("expansion.npz"))
    checked = result.validate(samples, seed=options["seed"] + 1) if validate else None
    if checked and not checked.holds:
        run.warn(
            "This dispatch is unsafe: a limit fails more often than delta in true power flows. "
            "Raise --degree, or use --uq mc or calibrated multipliers."
        )
    if run.out:
        from spice_pyomo.results.report import write_dispatch_report

        if checked:
            run.write_tables(validation=checked.limits)
        path = run.path("report.html")
        write_dispatch_report(path, result, checked, command=run.command, notices=run.notices)

    facts = ("cost", "expected_cost", "deterministic_cost", "iterations", "delta")
    run.finish(
        lambda: _text(run, result, checked, top),
        lambda: (
            {name: getattr(result, name) for name in facts}
            | {"inputs": uncertainty.names, "validation": checked and vars(checked)}
            | tables
        ),
    )


def _text(run: Run, result: sp.ChanceResult, checked: sp.Validation | None, top: int) -> str:
    rows = [
        [str(r.Index), f"{r.cost:,.2f}", f"{r.excess_pu:.1e}", f"{r.seconds:.1f}"]
        for r in result.rounds.itertuples()
    ]
    lines = [
        f"{run.network.name}: chance-constrained dispatch",
        *(f"{name}: {fact}" for name, fact in cost_facts(result).items()),
        "",
        columns(["round", "cost", "worst excess (p.u.)", "seconds"], rows, ">>>>"),
    ]
    if checked is None:
        return "\n".join([*lines, "\nNot validated."])
    rows = [
        [
            r.where,
            limit(r),
            f"{r.delta:.2%}",
            percent(r.rate),
            f"{percent(r.rate_low)} to {percent(r.rate_high)}",
        ]
        for r in one_end(checked.limits).head(top).itertuples()
    ]
    verdict = "every limit holds, within sampling error" if checked.holds else "UNSAFE"
    return "\n".join(
        [
            *lines,
            f"\nValidation on {count(checked.samples, 'true power flow')} "
            f"({checked.unsolved:,} with no solution): {verdict}",
            columns(["element", "limit", "delta", "fails", "95% interval"], rows, "<<>>>"),
            any_failure(checked),
        ]
    )
