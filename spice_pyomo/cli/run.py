"""What every command shares: its case, its destination, notices, progress and exit status."""

from __future__ import annotations

import functools
import json
import logging
import math
import shlex
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import spice_pyomo as sp
from spice_pyomo.cli.help import GroupedCommand
from spice_pyomo.cli.progress import Progress
from spice_pyomo.support import listening, printable
from spice_pyomo.support.files import check_writable, prepare_directory

BAD_INPUT, NO_SOLUTION, INTERRUPTED = 2, 3, 130
_THROUGH_OPF = (
    "\nThose are options of the opf command. Run it with them and --out DIR, and then give "
    "DIR/dispatch.m to this command, with --dispatch file."
)


class Run:
    """One command's surroundings. Results go to standard output, all else to standard error."""

    network: sp.Network

    def __init__(self, as_json: bool, progress: Progress) -> None:
        self.out: Path | None = None
        self.notices: list[str] = []
        self.command = shlex.join(["spice-pyomo", *sys.argv[1:]])
        self._as_json, self._progress = as_json, progress

    def notice(self, text: str, label: str = "Note") -> None:
        if text not in self.notices:
            self.notices.append(text)
            self._progress.clear()
            click.echo(printable(f"{label}: {text}"), err=True)

    def warn(self, text: str) -> None:
        self.notice(text, "Warning")

    def will_write(self, *names: str) -> None:
        """Fail now, before any solve, if these files in --out cannot be written."""
        for name in names if self.out else ():
            check_writable(self.path(name))

    def path(self, name: str) -> Path:
        assert self.out is not None
        return self.out / name

    def write_tables(self, **tables: Any) -> None:
        from spice_pyomo.views.csv_files import write_csv

        for name, table in tables.items():
            if table is not None:
                write_csv(table, self.path(f"{name}.csv"))
            else:
                self.note_if_stale(f"{name}.csv")

    def note_if_stale(self, name: str) -> None:
        """Of a file that this run does not write."""
        if self.path(name).exists():
            self.notice(f"{name} is from an earlier run, and does not belong to this one.")

    def finish(self, text: Callable[[], str], document: Callable[[], dict[str, Any]]) -> None:
        """Print the result, as text or as one JSON document."""
        self._progress.clear()
        if self._as_json:
            whole = {"case": self.network.name, **document(), "notices": self.notices}
            click.echo(json.dumps(_plain(whole), allow_nan=False))
        else:
            click.echo(printable(text()))
        if self.out:
            click.echo(f"Results are in {self.out}", err=True)


def _plain(value: Any) -> Any:
    """Tables as lists of rows, and numbers that JSON lacks as null."""
    if hasattr(value, "reset_index"):
        value = value.reset_index(drop=value.index.names == [None]).to_dict("records")
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def study_command(body: Callable[..., None]) -> click.Command:
    """Make a command of `body(run, **options)`, with CASE, how to read it, --out and --json."""

    @functools.wraps(body)
    def command(case: str, out: str | None, as_json: bool, **options: Any) -> None:
        progress = Progress()
        reading = {name: options.pop(name) for name in ("current_ratings", "dc_control")}
        run = Run(as_json, progress)
        try:
            with warnings.catch_warnings(), listening(progress.show, run.notice):
                warnings.simplefilter("always", sp.SpiceWarning)
                warnings.showwarning = lambda message, *_, **__: run.warn(str(message))
                run.network = sp.read_case(case, **reading)
                # Pyomo logs to standard output, even when Ctrl-C interrupts it.
                logging.getLogger("pyomo").setLevel(logging.CRITICAL)
                run.out = None if out is None else prepare_directory(out)
                body(run, **options)
                return
        except sp.InputError as error:
            message, status = f"Error: {error}", BAD_INPUT
        except MemoryError:
            message, status = "Error: out of memory. Use fewer areas or samples.", BAD_INPUT
        except sp.SolveError as error:
            message, status = f"No solution: {error}", NO_SOLUTION
            if "--ignore-" in message and "ignore_v_limits" not in options:
                message += _THROUGH_OPF
        except KeyboardInterrupt:
            message, status = "Interrupted.", INTERRUPTED
        progress.clear()
        click.echo(printable(message), err=True)
        sys.exit(status)

    made = click.command(cls=GroupedCommand, context_settings={"show_default": True})(command)
    made.params += [
        click.Argument(["case"]),
        click.Option(
            ["--current-ratings/--no-current-ratings"],
            default=None,
            help="Let all ratings limit the current, or none. Default: as in the case.",
        ),
        click.Option(
            ["--dc-control"],
            is_flag=True,
            help="Let a MATPOWER case's DC lines hold their voltages.",
        ),
        click.Option(["--out"], metavar="DIR", help="Write the full results into this directory."),
        click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON document."),
    ]
    return made
