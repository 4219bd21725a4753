"""Finished scenarios on disk: a line of JSON for the inputs, and then one per scenario.

Lines are only ever added, so a kill can spoil none but the last, which is then skipped.

The first line has the `format`, its `version`, the `release` that began it, and `inputs_of` the
sweep. Each other has the table's columns that apply, and the `release` that computed them. Its
scenario is named by `outage`, `row` and `load_factor`, for a group by `branches` and `generators`,
and for a profile by `changes`, as rows of kind, name and value.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo import legacy
from spice_pyomo._version import VERSION
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Network
from spice_pyomo.scenarios.changes import BASE, Scenario
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.studies.sweeps.rows import Row
from spice_pyomo.studies.sweeps.study import Options
from spice_pyomo.support.files import atomic_write
from spice_pyomo.uncertainty import Uncertainty

NAME = "scenarios.jsonl"
_FORMAT, _VERSION = "spice-pyomo sweep", 1
_REMEDY = "It is left as it is. Choose another output directory"


def inputs_of(
    network: Network, uncertainty: Uncertainty, options: Options, outages: Outages | None
) -> dict[str, Any]:
    """All that a row depends on, besides its scenario."""
    meta, arrays = uncertainty.on(network.grid).to_arrays()
    lists = {key: np.real(a).tolist() + np.imag(a).tolist() for key, a in arrays.items()}
    digest = hashlib.sha256(json.dumps([meta, lists], sort_keys=True).encode())
    limits = {f: getattr(outages, f, None) for f in ("rating", "rating_factor", "voltage_band")}
    return {"case": network.sha256, "uncertainty": digest.hexdigest(), **asdict(options), **limits}


class Journal:
    """`rows` are those that an earlier run with the same `inputs` finished. `bases` are the rows
    that the base case may have had, today's first. `converted` says that the case is from another
    format."""

    def __init__(
        self, directory: Path, inputs: dict[str, Any], bases: Iterator[Row], converted: bool
    ) -> None:
        self._path = directory / NAME
        self.rows: dict[Scenario, Row] = {}
        self._releases: dict[Scenario, str] = {}
        try:
            text = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise self._unusable(error) from None
        if not text:
            header = {"format": _FORMAT, "version": _VERSION, "release": VERSION, "inputs": inputs}
            with atomic_write(self._path) as stream:
                stream.write(_line(header))
            return
        first, *others = map(_parsed, text.split(b"\n"))
        for row in others:
            if row.keys() >= {*BASE.record(), "status"} and not legacy.is_unstudied_split(row):
                scenario = Scenario.take_from(row)
                self._releases[scenario] = str(row.pop("release", legacy.UNSIGNED))
                self.rows[scenario] = row
        then, now, edited = self.rows.get(BASE, {}), next(bases), inputs["model"] is not None
        bases = chain([now], bases)
        if first.get("release") != VERSION and any(legacy.same_base_case(then, b) for b in bases):
            exempt = {"model", "uncertainty"} | ({"case"} if converted else set())
            inputs = {k: v for k, v in inputs.items() if k not in exempt}
        self._check(first, inputs)
        # A digest cannot tell all that an edited model does: its objective, its set-points' bounds
        # and its starting values show only in the solution.
        if edited and self._releases.get(BASE) == VERSION and not _same_numbers(then, now):
            raise self._changed(["the model differs, and gives another base case"])
        if not text.endswith(b"\n"):
            self._append(b"\n")

    def add(self, scenario: Scenario, row: Row) -> None:
        self._append(_line(scenario.record() | row | {"release": VERSION}))

    def warn_of_other_releases(self, wanted: Iterable[Scenario]) -> None:
        others = [r for s in wanted if (r := self._releases.get(s, VERSION)) != VERSION]
        if others:
            warnings.warn(
                f"{len(others):,} of the rows taken from {self._path} come from release "
                f"{' or '.join(sorted(set(others)))}, and this is {VERSION}, whose results may "
                "differ. Choose another output directory to study them again.",
                SpiceWarning,
                stacklevel=3,
            )

    def _append(self, line: bytes) -> None:
        try:
            with self._path.open("ab") as stream:
                stream.write(line)
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise self._unusable(error) from None

    def _unusable(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot use {self._path}: {error.strerror or error}. Mend that and run again, or "
            "choose another output directory."
        )

    def _check(self, header: dict[str, Any], inputs: dict[str, Any]) -> None:
        stored = header.get("inputs")
        if header.get("format") != _FORMAT or not isinstance(stored, dict):
            raise InputError(f"{self._path} is not the record of a sweep. {_REMEDY}.")
        if header.get("version") != _VERSION:
            raise InputError(f"{self._path} is from a newer release. {_REMEDY}, or upgrade.")
        stored = legacy.JOURNAL_DEFAULTS | stored
        if legacy.has_short_model_digest(stored.get("model"), inputs.get("model")):
            stored["model"] = inputs["model"]
        changes = [
            f"the {key} differs"
            if key in ("case", "uncertainty", "model")
            else f"{key} was {stored.get(key)} and is now {value}"
            for key, value in inputs.items()
            if stored.get(key) != value
        ]
        if changes:
            raise self._changed(changes)

    def _changed(self, changes: list[str]) -> InputError:
        return InputError(
            f"The inputs have changed since {self._path} was written: {'; '.join(changes)}. "
            f"{_REMEDY}, or go back to those inputs to resume."
        )


def _same_numbers(then: Row, now: Row) -> bool:
    keys = [key for key, value in now.items() if isinstance(value, int | float)]
    old, new = (np.array([row.get(key) for key in keys], float) for row in (then, now))
    return bool(np.allclose(old, new, rtol=1e-6, atol=1e-9, equal_nan=True))


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _parsed(line: bytes) -> dict[str, Any]:
    """The object on a line, or an empty one if the line was cut short."""
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
