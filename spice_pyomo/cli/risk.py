"""The uq and mc commands."""

from __future__ import annotations

from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.printing import risk_text
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.cli.sweep import worker_options
from spice_pyomo.results.display import count

_DISPATCHES = {"file": "the file's set-points", "opf": "the OPF dispatch"}


def _heading(run: Run, uncertainty: sp.Uncertainty, dispatch: str) -> str:
    inputs = count(len(uncertainty.names), "uncertain input")
    return f"{run.network.name} at {_DISPATCHES[dispatch]}, {inputs}"


@study_command
@o.uncertainty_options
@o.dispatch
@o.engine()
@o.degree
@click.option("--cutoff", default=1e-10, help="Threshold for dropping second-degree coefficients.")
@click.option("--truncate/--no-truncate", default=True, help="Drop the highest-order products.")
@click.option("--safeguard/--no-safeguard", default=True, help="Keep coefficients that matter.")
@o.flow_options
@o.sampling_options
@click.option(
    "--check", type=click.IntRange(0), default=48, help="True power flows to check against."
)
@o.top
def uq(
    run: Run, dispatch: str | None, samples: int, seed: int, check: int, top: int, **options: Any
) -> None:
    """Find the limits at risk with SPICE, and check it against true power flows."""
    uncertainty = o.take_uncertainty(run, options)
    run.will_write("expansion.npz", "report.html", "summary.csv", "risk.csv", "stages.csv")
    run.will_write("accuracy.csv")
    o.warn_if_long(run, uncertainty, options["engine"], options["degree"])
    expansion, dispatch = o.at_dispatch(
        run, dispatch, uncertainty, lambda network: sp.spice(network, uncertainty, **options)
    )
    expansion.options |= {"samples": samples, "seed": seed}
    if run.out:
        expansion.save(run.path("expansion.npz"))
    risk = expansion.risk(samples, seed=seed)
    accuracy = sp.check_expansion(expansion, check, seed=seed) if check else None
    if accuracy and not accuracy.trusted:
        run.warn(
            f"Do not trust this expansion: {'; '.join(accuracy.doubts[:2])}. "
            "Raise --degree, lower --epsilon or --cutoff, or use the mc command."
        )
    if run.out:
        from spice_pyomo.results.report import write_risk_report

        summary = expansion.summary(samples, seed=seed)
        run.write_tables(summary=summary, risk=risk, stages=expansion.stages)
        if accuracy:
            run.write_tables(accuracy=accuracy.errors)
        write_risk_report(
            run.path("report.html"),
            expansion,
            risk,
            summary,
            accuracy,
            samples=samples,
            seed=seed,
            command=run.command,
            notices=run.notices,
        )

    def text() -> str:
        sparsity, seconds = expansion.sparsity, expansion.stages["seconds"].sum()
        lines = [
            _heading(run, uncertainty, dispatch),
            f"Degree {options['degree']} on the {options['engine']} engine in {seconds:.2f} s; "
            f"risks from {count(samples, 'sample')}",
        ]
        if sparsity["with_injections"]:
            lines.append(
                f"Cutoff names {sparsity['voltages']:.2%} of second-degree voltage coefficients, "
                f"{sparsity['with_injections']:.0%} counting p and q"
            )
        lines += ["", risk_text(risk, top)]
        if accuracy and accuracy.unsolved < check:
            errors = accuracy.errors
            lines.append(
                f"\nError against {count(check - accuracy.unsolved, 'true power flow')}: voltage "
                f"{errors.loc['vm_pu', 'rms']:.1e} p.u. rms, flow at most "
                f"{errors.loc[['s_from_mva', 's_to_mva'], 'max'].max():.2g} MVA"
                + (" (not to be trusted)" if accuracy.doubts else "")
            )
        return "\n".join(lines)

    run.finish(
        text,
        lambda: {
            "dispatch": dispatch,
            "inputs": uncertainty.names,
            "options": expansion.options,
            "stages": expansion.stages,
            "sparsity": expansion.sparsity,
            "accuracy": accuracy and vars(accuracy) | {"trusted": accuracy.trusted},
            "risk": risk,
        },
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
    uncertainty = o.take_uncertainty(run, options)
    run.will_write("summary.csv", "risk.csv")
    options["keep_samples"] = run.out is not None  # the summary's quantiles need them
    samples, dispatch = o.at_dispatch(
        run, dispatch, uncertainty, lambda network: sp.monte_carlo(network, uncertainty, **options)
    )
    risk, unsolved = samples.risk(), int((~samples.converged).sum())
    if run.out:
        run.write_tables(summary=samples.summary(), risk=risk)
    run.finish(
        lambda: (
            f"{_heading(run, uncertainty, dispatch)}\n"
            f"Monte Carlo of {count(len(samples), 'power flow')}, {unsolved:,} with no solution\n\n"
            f"{risk_text(risk, top)}"
        ),
        lambda: {
            "dispatch": dispatch,
            "inputs": uncertainty.names,
            "samples": len(samples),
            "seed": options["seed"],
            "unsolved": unsolved,
            "risk": risk,
        },
    )
