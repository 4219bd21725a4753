"""The uq and mc commands."""

from __future__ import annotations

from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.support import count, defaults

_DISPATCHES = {"file": "the file's set-points", "opf": "the OPF dispatch"}
_ACCURACY = ("errors", "samples", "unsolved", "doubts", "trusted", "reduction")


def _heading(run: Run, uncertainty: sp.Uncertainty, dispatch: str) -> str:
    inputs = count(len(uncertainty.names), "uncertain input")
    return f"{run.network.name} at {_DISPATCHES[dispatch]}, {inputs}"


@study_command
@o.uncertainty_options
@o.dispatch
@o.engine()
@o.expansion_options
@click.option(
    "--cutoff", default=defaults.CUTOFF, help="Threshold for dropping second-degree coefficients."
)
@click.option("--truncate/--no-truncate", default=True, help="Drop the highest-order products.")
@click.option("--safeguard/--no-safeguard", default=True, help="Keep coefficients that matter.")
@o.flow_options
@o.sampling_options
@click.option(
    "--check",
    type=click.IntRange(0),
    default=defaults.CHECK_SAMPLES,
    help="True power flows to check against.",
)
@click.option("--rare", is_flag=True, help="Estimate the nearest limits' small risks too.")
@o.top
def uq(run: Run, dispatch: str | None, top: int, **options: Any) -> None:
    """Find the limits at risk with SPICE, and check it against true power flows.

    Unless --degree is given, an expansion that fails the check gives way to a higher degree, or
    to true power flows.
    """
    from spice_pyomo.engines.expansion.stages import NO_SPARSITY
    from spice_pyomo.views import terminal

    uncertainty = o.take_uncertainty(run, options)
    run.will_write("expansion.npz", "report.html", "summary.csv", "risk.csv", "stages.csv")
    run.will_write("accuracy.csv", "saturation.csv")
    asked = (
        options | {"keep_samples": bool(run.out)} | ({} if o.given("degree") else {"degree": None})
    )
    found, network, dispatch = o.at_dispatch(run, dispatch, uncertainty, sp.assess_risk, asked)
    made, accuracy, saturation = found.expansion or found.rejected, found.accuracy, found.saturation
    del options["check"]
    rare = options.pop("rare")
    used = made.options if made else options | {"edited_model": False}
    if run.out:
        _write_uq(run, network, uncertainty, found, used, dispatch)
    run.finish(
        lambda: f"{_heading(run, uncertainty, dispatch)}\n{terminal.assessment_text(found, top)}",
        lambda: {
            "dispatch": dispatch,
            "inputs": uncertainty.names,
            "method": found.method,
            "options": used,
            "stages": made.stages if made else [],
            "sparsity": made.sparsity if made else NO_SPARSITY,
            "accuracy": accuracy and {name: getattr(accuracy, name) for name in _ACCURACY},
            "risk": found.table,
            "saturation": saturation,
            "rare": rare,
            "any_limit": vars(found.any_limit),
        },
    )


def _write_uq(
    run: Run,
    network: sp.Network,
    uncertainty: sp.Uncertainty,
    found: sp.RiskAssessment,
    options: dict[str, Any],
    dispatch: str,
) -> None:
    from spice_pyomo.views.report import write_risk_report

    expansion, samples = found.expansion, found.drawn
    if made := expansion or found.rejected:
        made.save(run.path("expansion.npz"))
        run.write_tables(stages=made.stages)
    if expansion is None and run.path("expansion.npz").exists():
        which = "the one that failed its check" if made else "from an earlier run"
        run.notice(f"The tables owe nothing to expansion.npz and stages.csv, which are {which}.")
    if expansion and not expansion.limit_response:  # `samples` may then serve for the limits alone
        samples = expansion.evaluate(samples.inputs)
    summary = samples.summary()
    run.write_tables(summary=summary, risk=found.table, saturation=found.saturation)
    if found.accuracy:
        run.write_tables(accuracy=found.accuracy.errors)
    write_risk_report(
        run.path("report.html"),
        *(network, uncertainty, expansion, samples, found.table, summary, found.accuracy),
        options=options,
        saturation=found.saturation,
        any_limit=found.any_limit,
        dispatch=_DISPATCHES[dispatch],
        command=run.command,
        notices=run.notices,
    )


@study_command
@o.uncertainty_options
@o.dispatch
@o.flow_options
@o.sampling_options
@o.worker_options
@o.top
def mc(run: Run, dispatch: str | None, top: int, **options: Any) -> None:
    """Find the limits at risk by Monte Carlo, with true AC power flows."""
    from spice_pyomo.results import saturation_of
    from spice_pyomo.views import terminal

    uncertainty = o.take_uncertainty(run, options)
    run.will_write("summary.csv", "risk.csv", "saturation.csv")
    options["keep_samples"] = run.out is not None  # the summary's quantiles need them
    samples, _, dispatch = o.at_dispatch(run, dispatch, uncertainty, sp.monte_carlo, options)
    risk, saturation = samples.risk(), saturation_of(samples)
    if run.out:
        run.write_tables(summary=samples.summary(), risk=risk, saturation=saturation)
    run.finish(
        lambda: (
            f"{_heading(run, uncertainty, dispatch)}\n{terminal.flows_text(samples, top, risk)}"
        ),
        lambda: {
            "dispatch": dispatch,
            "inputs": uncertainty.names,
            "samples": len(samples),
            "seed": options["seed"],
            "unsolved": samples.unsolved,
            "risk": risk,
            "saturation": saturation,
        },
    )
