"""Options that several commands take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import click
from click.core import ParameterSource

import spice_pyomo as sp
from spice_pyomo.cli.run import Run
from spice_pyomo.errors import NoPowerFlow
from spice_pyomo.support import defaults

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def given(name: str) -> bool:
    """Whether the user set this option."""
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def pairs(text: str, key: Callable[[str], Any], form: str) -> dict[Any, float]:
    """A mapping from text such as 1=0.7,2=0.3."""
    try:
        items = [item.split("=") for item in text.split(",")]
        return {key(name.strip()): float(number) for name, number in items}
    except ValueError:
        raise click.BadParameter(f"{text!r} is not of the form {form}.") from None


def _participation(context: Any, parameter: Any, text: str | None) -> Any:
    return pairs(text, int, "ROW=FACTOR,ROW=FACTOR") if text and "=" in text else text


def _numbers(context: Any, parameter: Any, texts: tuple[str, ...]) -> list[int]:
    try:
        return [int(number) for text in texts for number in text.split(",")]
    except ValueError:
        raise click.BadParameter("Give whole numbers, separated by commas.") from None


def engine(default: str = defaults.ENGINES[0]) -> Decorator:
    return click.option(
        "--engine",
        type=click.Choice(defaults.ENGINES),
        default=default,
        help="Pyomo models on IPOPT, or the same equations by block Newton, far sooner.",
    )


expansion_options = together(
    click.option(
        "--degree", type=click.IntRange(1), default=defaults.DEGREE, help="Degree of the expansion."
    ),
    click.option(
        "--basis",
        type=click.Choice(defaults.BASES),
        default=defaults.BASES[0],
        help=f"All functions, or the main ones. auto: all to {defaults.MOST_FULL_INPUTS} inputs.",
    ),
    click.option(
        "--per-input",
        type=float,
        help=f"Sparse basis: higher functions per input. Default: {defaults.PER_INPUT:g} or more.",
    ),
)
distributed_slack = click.option(
    "--distributed-slack", is_flag=True, help="Share the slack as the change in demand is shared."
)
saturate = click.option(
    "--saturate", is_flag=True, help="Let generators stop at their P and Q limits, as real ones do."
)
flow_options = together(
    distributed_slack,
    saturate,
    click.option(
        "--enforce-q-limits", is_flag=True, help="Hold reactive limits by MATPOWER's rule."
    ),
)
dc_lines = click.option(
    "--dc-lines",
    type=click.Choice(defaults.DC_LINES),
    default=defaults.DC_LINES[0],
    help="Keep the DC lines' flows, or choose them within their limits.",
)
study_file = click.option("--uncertainty", "study", metavar="TOML", help="A study file of sources.")
participation = click.option(
    "--participation",
    callback=_participation,
    metavar="RULE",
    help="Shares in a change of demand: equal (default), capacity, range, or ROW=FACTOR,... "
    "In ccopf and schedule also optimal.",
)
uncertainty_options = together(
    click.option(
        "--areas",
        default=str(defaults.AREAS),
        metavar="N|area|zone|CSV",
        help="Load areas: a count for METIS, the case's own, or a file of bus and area.",
    ),
    click.option(
        "--epsilon", default=defaults.EPSILON, help="Relative standard deviation of each load."
    ),
    click.option(
        "--distribution",
        default=defaults.DISTRIBUTION,
        help="Distribution of each area: uniform or normal.",
    ),
    study_file,
    participation,
)
sampling_options = together(
    click.option(
        "--samples",
        type=click.IntRange(1),
        default=defaults.SAMPLES,
        help="Number of random samples.",
    ),
    click.option(
        "--seed", type=click.IntRange(0), default=defaults.SEED, help="Seed of the random inputs."
    ),
)
worker_options = together(
    click.option(
        "--workers", type=click.IntRange(1), help="Local processes. Default: use every core."
    ),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster: tcp://host:8786."
    ),
)
top = click.option("--top", type=click.IntRange(1), default=10, help="Rows to print.")
dispatch = click.option(
    "--dispatch",
    type=click.Choice(defaults.DISPATCHES[:2]),
    help="The set-points to study. Default: the file's, or the OPF's if those have no solution.",
)
ignore_options = together(
    *(
        click.option(
            f"--ignore-{kind}-limits", multiple=True, callback=_numbers, metavar=what, help=text
        )
        for kind, what, text in (
            ("v", "BUS,...", "Lift the voltage limits at these buses."),
            ("p", "BUS,...", "Lift the active limits of the generators at these buses."),
            ("q", "BUS,...", "Lift the reactive limits of the generators at these buses."),
            ("flow", "ROW,...", "Lift the flow and angle limits of these branches."),
        )
    )
)


def take_uncertainty(run: Run, options: dict[str, Any]) -> sp.Uncertainty:
    """The uncertainty that `uncertainty_options` describe. Removes them from `options`."""
    names = ("areas", "epsilon", "distribution")
    (areas, epsilon, distribution), study = map(options.pop, names), options.pop("study")
    if study is not None:
        if clash := [f"--{name}" for name in names if given(name)]:
            raise sp.InputError(
                f"{clash[0]} cannot go with --uncertainty. Set it in the study file."
            )
        uncertainty = sp.read_uncertainty(run.network, study)
    else:
        if not given("areas"):  # a small grid may have fewer loads than that
            grid = run.network.grid
            areas = str(max(1, min(int(areas), int(((grid.pd != 0) | (grid.qd != 0)).sum()))))
        areas = int(areas) if areas.lstrip("+-").isdecimal() else areas
        uncertainty = sp.load_areas(run.network, areas, epsilon, distribution)
    if uncertainty.kept_variance < 1:
        run.notice(
            f"The principal components keep {uncertainty.kept_variance:.1%} of the variance."
        )
    if (shares := options.pop("participation")) is not None:
        uncertainty = replace(uncertainty, participation=shares)
    return uncertainty


def at_dispatch(
    run: Run, choice: str | None, uncertainty: sp.Uncertainty, study: Any, options: dict[str, Any]
) -> tuple[Any, sp.Network, str]:
    """`study` at the dispatch that --dispatch names, that network, and which dispatch it was."""
    if choice != "opf":
        try:
            return study(run.network, uncertainty, **options), run.network, "file"
        except NoPowerFlow as failure:
            turn_to_optimum(run, failure, chosen=choice == "file")
    network = sp.optimal_power_flow(run.network, uncertainty).network
    return study(network, uncertainty, **options), network, "opf"


def turn_to_optimum(run: Run, failure: NoPowerFlow, *, chosen: bool) -> None:
    """Announce the OPF dispatch in place of the file's, or fail if that was `chosen` or there can
    be no other."""
    if run.network.gencost is None:
        raise NoPowerFlow(failure.cause, "Check its set-points: it has no costs for an OPF.")
    if chosen:
        raise failure
    run.notice(f"{failure.cause} Studying the OPF dispatch instead.")


def _delta(context: Any, parameter: Any, text: str) -> float | dict[str, float]:
    try:
        return float(text)
    except ValueError:
        return pairs(text, str, "0.05, or voltage=0.01,active=0.05,reactive=0.05,flow=0.01")


def choice(name: str, choices: Sequence[str], text: str) -> Decorator:
    return click.option(name, type=click.Choice(choices), default=choices[0], help=text)


risk_options = together(
    click.option(
        "--delta",
        default=str(defaults.DELTA),
        callback=_delta,
        metavar="RISK",
        help="Risk allowed on each side of each limit, or voltage=…,active=…,reactive=…,flow=…"
        " One limit is named as in flow:7=…",
    ),
    click.option("--joint", is_flag=True, help="Let delta be the risk that any limit fails."),
    click.option(
        "--hold-out", default=0.0, help="Share of the recorded errors to validate on, unseen."
    ),
    choice("--measure", defaults.MEASURES, "What must stay within each limit, at that risk."),
)
max_rounds = click.option(
    "--max-rounds",
    type=click.IntRange(1),
    default=defaults.MAX_ROUNDS,
    help="Rounds before giving up.",
)
validate = click.option(
    "--validate/--no-validate", default=True, help="Count violations by Monte Carlo."
)
