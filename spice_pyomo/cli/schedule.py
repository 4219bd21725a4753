"""The schedule command."""

from __future__ import annotations

import re
from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli import options as o
from spice_pyomo.cli.outages import outage_options, take_outages
from spice_pyomo.cli.run import Run, study_command
from spice_pyomo.support import defaults, listing

_SOURCES = ("study", "areas", "epsilon", "distribution")
_NEED_UNCERTAINTY = ("epsilon", "distribution", "delta", "samples", "seed")
_TABLES = ("generators", "buses", "plants", "storage", "outages")
_FILES = ("periods", *_TABLES, "rounds", "validation", "held_out")
_STORE = "bus=5,power_mw=30,energy_mwh=60,efficiency=0.9"


def _stores(context: Any, parameter: Any, texts: tuple[str, ...]) -> list[dict[str, Any]]:
    stores = []
    for text in texts:
        name = re.search(r"(?:^|,) *name=([^,]*)", text)
        numbers = o.pairs(text.replace(name[0], "").strip(",") if name else text, str, _STORE)
        stores.append(numbers | ({"name": name[1]} if name else {}))
    return stores


@study_command
@click.option(
    "--profile", required=True, metavar="CSV", help="Each period's time, load and forecasts."
)
@click.option("--storage", multiple=True, callback=_stores, metavar="STORE", help=f"As {_STORE}.")
@click.option(
    "--ramp",
    type=float,
    help="Share of Pmax by which a unit may move in an hour, or inf. Default: the case's own.",
)
@o.uncertainty_options
@click.option("--certain", is_flag=True, help="Count only the study's forecasts and stores.")
@o.risk_options
@o.engine(defaults.SWEEP_ENGINE)
@o.expansion_options
@o.choice("--uq", defaults.UQ, "How each round measures the spread.")
@o.max_rounds
@outage_options
@o.dc_lines
@o.distributed_slack
@o.saturate
@o.ignore_options
@o.validate
@o.sampling_options
@o.worker_options
def schedule(run: Run, certain: bool, validate: bool, samples: int, **options: Any) -> None:
    """Schedule several periods, with ramps and storage.

    With --uncertainty or any option of the load areas, each limit holds with probability 1 - delta
    in each period. Without them it is a plain multi-period OPF.
    """
    from spice_pyomo.views.schedule_rows import schedule_text

    participation, options["participation"] = options["participation"], None
    uncertainty = o.take_uncertainty(run, options) if any(map(o.given, _SOURCES)) else None
    options = {name: value for name, value in options.items() if name not in _SOURCES}
    if certain and o.given("delta"):
        raise sp.InputError("--certain leaves no risk for --delta. Keep one of them.")
    idle = [f"--{name}" for name in _NEED_UNCERTAINTY if o.given(name)]
    if idle and (certain or uncertainty is None):
        raise sp.InputError(
            f"This schedule has no chance constraints, so {listing(idle)} would have no effect. "
            "Give it an uncertainty and a delta, or leave that out."
        )
    if o.given("samples") and not validate:
        raise sp.InputError("With --no-validate, --samples would have no effect. Keep one of them.")
    options |= {"participation": participation, "outages": take_outages(run, options)}
    run.will_write("report.html", *(f"{name}.csv" for name in _FILES))
    options["delta"] = None if certain else options["delta"]
    day = sp.schedule(run.network, uncertainty=uncertainty, **options)
    own = {name: getattr(day, name) for name in _TABLES}
    tables = {"periods": day.table, "rounds": day.rounds if day.is_uncertain else None}
    tables |= {name: None if table is None or table.empty else table for name, table in own.items()}
    if run.out:
        run.write_tables(**tables)
        written = day.save(run.out)
        for path in sorted(set(run.out.glob("dispatch_*.m")).difference(written)):
            run.note_if_stale(path.name)
    team = {name: options[name] for name in ("workers", "scheduler")}
    checked = unseen = None
    if validate and day.is_uncertain:
        checked = day.validate(samples, seed=options["seed"] + 1, **team)
    if options["hold_out"]:
        unseen = day.validate([period.held_out for period in day.periods], **team)
    if checked and not checked.holds:
        run.warn("This schedule is unsafe: a limit fails more than it may in true power flows.")
    if unseen and not unseen.holds:
        run.notice("On the records that were held out, a limit fails more than it may.")
    verdicts = {"validation": checked and checked.table, "held_out": unseen and unseen.table}
    if run.out:
        from spice_pyomo.views.report import write_schedule_report

        run.write_tables(**verdicts)
        about = {"command": run.command, "notices": run.notices, "outage_list": options["outages"]}
        write_schedule_report(run.path("report.html"), run.network, day, checked, **about)
    costs = {name: getattr(day, name) for name in ("cost", "expected_cost", "deterministic_cost")}
    run.finish(
        lambda: schedule_text(day, checked),
        lambda: costs | {"holds": checked and checked.holds} | tables | verdicts,
    )
