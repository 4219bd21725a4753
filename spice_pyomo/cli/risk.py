"""The uq and mc commands."""

from __future__ import annotations

from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.cli.sweep import worker_options
from spice_pyomo.support import count, defaults

_DISPATCHES = {"file": "the file's set-points", "opf": "the OPF dispatch"}
_ACCURACY = ("errors", "samples", "unsolved", "doubts", "trusted", "reduction")


def _saturation(samples: sp.Samples) -> Any:
    return samples.saturation() if samples.layout.grid.stops else None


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
@o.top
def uq(
    run: Run, dispatch: str | None, samples: int, seed: int, check: int, top: int, **options: Any
) -> None:
    """Find the limits at risk with SPICE, and check it against true power flows.

    Unless --degree is given, an expansion that fails the check gives way to a higher degree, or
    to true power flows.
    """
    from spice_pyomo.engines.stages import NO_SPARSITY
    from spice_pyomo.results import with_columns
    from spice_pyomo.studies.trusted_risk import trusted_risk
    from spice_pyomo.views import terminal

    uncertainty = o.take_uncertainty(run, options)
    run.will_write("expansion.npz", "report.html", "summary.csv", "risk.csv", "stages.csv")
    run.will_write("accuracy.csv", "saturation.csv")
    o.warn_if_long(run, uncertainty, options)

    def study(network: sp.Network) -> Any:
        found = trusted_risk(
            network,
            uncertainty,
            options,
            samples=samples,
            seed=seed,
            check=check,
            persist=not o.given("degree"),
            keep_samples=run.out is not None,
            say=run.notice,
        )
        return network, found

    (network, found), dispatch = o.at_dispatch(run, dispatch, uncertainty, study)
    expansion, accuracy, flows = found.expansion, found.accuracy, found.flows
    used = options | {"edited_model": False} if expansion is None else expansion.options
    used |= {"samples": samples, "seed": seed}
    if accuracy and not accuracy.trusted:
        run.warn(
            f"Do not trust this expansion: {'; '.join(accuracy.doubts[:2])}. "
            "Leave out --degree, or use the mc command."
        )
    if accuracy and accuracy.reduction:
        run.warn(
            "The principal components misstate the risks. With the sources' whole errors, "
            f"{'; '.join(accuracy.reduction[:2])}. Keep more components."
        )
    drawn = flows or expansion.for_limits(uncertainty.sample(samples, seed=seed))
    saturation = _saturation(drawn)
    if flows is None:
        risk = expansion.with_drivers(drawn.risk())
    else:
        risk = with_columns(flows.risk(), driver="", driver_share=float("nan"))
    if run.out:
        _write_uq(run, network, uncertainty, found, drawn, risk, saturation, used, dispatch)

    def text() -> str:
        if flows is not None:
            return terminal.flows_text(flows, top)
        return terminal.expansion_text(expansion, accuracy, risk, saturation, top)

    run.finish(
        lambda: f"{_heading(run, uncertainty, dispatch)}\n{text()}",
        lambda: {
            "dispatch": dispatch,
            "inputs": uncertainty.names,
            "method": "spice" if flows is None else "mc",
            "options": used,
            "stages": expansion.stages if expansion else [],
            "sparsity": expansion.sparsity if expansion else NO_SPARSITY,
            "accuracy": accuracy and {name: getattr(accuracy, name) for name in _ACCURACY},
            "risk": risk,
            "saturation": saturation,
        },
    )


def _write_uq(
    run: Run,
    network: sp.Network,
    uncertainty: sp.Uncertainty,
    found: Any,
    samples: sp.Samples,
    risk: Any,
    saturation: Any,
    options: dict[str, Any],
    dispatch: str,
) -> None:
    from spice_pyomo.views.report import write_risk_report

    if found.expansion is not None:
        found.expansion.save(run.path("expansion.npz"))
        run.write_tables(stages=found.expansion.stages)
    if found.flows is not None and run.path("expansion.npz").exists():
        which = "the one that failed its check" if found.expansion else "from an earlier run"
        run.notice(f"The tables owe nothing to expansion.npz and stages.csv, which are {which}.")
    expansion = None if found.flows else found.expansion
    if expansion and not expansion.following:  # `samples` may then serve for the limits alone
        samples = expansion.evaluate(samples.inputs)
    summary = samples.summary()
    run.write_tables(summary=summary, risk=risk, saturation=saturation)
    if found.accuracy:
        run.write_tables(accuracy=found.accuracy.errors)
    results = network, uncertainty, expansion, samples, risk, summary, found.accuracy
    write_risk_report(
        run.path("report.html"),
        *results,
        options=options,
        saturation=saturation,
        dispatch=_DISPATCHES[dispatch],
        command=run.command,
        notices=run.notices,
    )


@study_command
@o.uncertainty_options
@o.dispatch
@o.flow_options
@o.sampling_options
@worker_options
@o.top
def mc(run: Run, dispatch: str | None, top: int, **options: Any) -> None:
    """Find the limits at risk by Monte Carlo, with true AC power flows."""
    from spice_pyomo.views import terminal

    uncertainty = o.take_uncertainty(run, options)
    run.will_write("summary.csv", "risk.csv", "saturation.csv")
    options["keep_samples"] = run.out is not None  # the summary's quantiles need them
    samples, dispatch = o.at_dispatch(
        run, dispatch, uncertainty, lambda network: sp.monte_carlo(network, uncertainty, **options)
    )
    risk = samples.risk()
    if run.out:
        run.write_tables(summary=samples.summary(), risk=risk, saturation=_saturation(samples))
    run.finish(
        lambda: f"{_heading(run, uncertainty, dispatch)}\n{terminal.flows_text(samples, top)}",
        lambda: {
            "dispatch": dispatch,
            "inputs": uncertainty.names,
            "samples": len(samples),
            "seed": options["seed"],
            "unsolved": samples.unsolved,
            "risk": risk,
            "saturation": _saturation(samples),
        },
    )
