"""A case as MATPOWER holds it."""

import hashlib
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network.build import build_grid
from spice_pyomo.network.checks import check, refuse
from spice_pyomo.network.columns import BUS_I
from spice_pyomo.network.dc_lines import net_dc_lines
from spice_pyomo.network.extensions import BRANCH_FIELDS, branch_as_fields
from spice_pyomo.network.forecast import NETTED, net_of
from spice_pyomo.network.grid import Grid
from spice_pyomo.network.tables import TABLES, Case, as_scalar, as_table, rows_of
from spice_pyomo.network.write import write_case
from spice_pyomo.support import DataFrame, one_of

_BEYOND_MATPOWER = ("current_rating", "zip_load", "remote_control", "voltage_schedule")


@dataclass(frozen=True, eq=False, repr=False)
class Network(Case):
    """A checked case: every row of the file, in its units (MW, MVAr, degrees, p.u. impedances).

    The tables are read-only copies, with the columns of `spice_pyomo.network.columns`.
    `dataclasses.replace(network, gen=...)` makes a changed network and checks it.

    `forecast` has rows of bus number, MW and MVAr: renewable injections that the dispatch already
    counts on. The demand in `bus` is the load alone. `forecast_bias` has rows of the same form:
    the part of `forecast` that is no plant's output, but minus the mean error of the loads.
    `participation` has rows of generator row and factor: the shares that a dispatch relies on,
    which a study takes unless it states its own. `emergency_voltage` has rows of bus number, Vmax
    and Vmin: the limits after an outage, with NaN on a side that has none of its own.
    `plant_setting` has rows of a plant's bus, its number among that bus's plants in the order of
    their names, the share of its output that is taken, and its MVAr. docs/equipment.md describes
    the tables of equipment.
    """

    def __post_init__(self) -> None:
        faults = []
        for key in ("base_mva", *TABLES):
            value = getattr(self, key)
            try:
                value = as_table(key, value) if key in TABLES else as_scalar("baseMVA", value)
            except InputError as error:
                faults.append(str(error))
            object.__setattr__(self, key, value)
        if faults:
            raise refuse(self.name, faults)
        object.__setattr__(self, "bus_names", tuple(map(str, self.bus_names)))
        check(self)
        _ = self.grid  # building it checks the islands

    def __repr__(self) -> str:
        sizes = f"{len(self.bus)} buses, {len(self.gen)} generators, {len(self.branch)} branches"
        return f"<Network {self.name}: {sizes}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Rebuilding leaves the caches out of the pickle and makes the copy read-only too.
        return type(self), tuple(getattr(self, item.name) for item in fields(self))

    @cached_property
    def grid(self) -> Grid:
        return build_grid(self)

    @cached_property
    def sha256(self) -> str:
        """A hash of the numbers, whatever the name, layout or encoding of their file."""
        digest = hashlib.sha256(repr(self.base_mva).encode())
        for key in TABLES:
            # Released hashes have no dclinecost, on which no saved study depends.
            if (table := getattr(self, key)) is not None and key != "dclinecost":
                digest.update(f"{key}{table.shape}".encode())
                # One bit pattern each for zero and for NaN.
                canonical = np.where(np.isnan(table), np.nan, table + 0.0)
                digest.update(canonical.astype("<f8").tobytes())
        return digest.hexdigest()

    def elements(self, kind: str) -> DataFrame:
        """For "bus", "generator", "branch" or "injection": each one's `table`, `index` and `name`
        in a PSS/E or pandapower source, by its number here. Joined buses share a number."""
        import pandas as pd

        if not self.source_elements:
            raise InputError(f"{self.name} is a MATPOWER case, whose numbers and rows results use.")
        one_of("kind", kind, ("bus", "generator", "branch", "injection"))
        rows = [row[1:] for row in self.source_elements if row[0] == kind]
        return pd.DataFrame(rows, columns=[kind, "table", "index", "name"]).set_index(kind)

    def to_dict(self) -> dict[str, Any]:
        """A writable PYPOWER dict, from which `read_case` makes an identical network.

        As in `save`, any forecast and fixed injections are subtracted from Pd and Qd.
        """
        case: dict[str, Any] = {"version": "2", "name": self.name, "baseMVA": self.base_mva}
        for key in TABLES:
            if key != "forecast" and (table := getattr(self, key)) is not None:
                case[key] = table.copy()
        case |= branch_as_fields(self.branch)
        for key in NETTED:
            if len(rows_of(self, key)):
                case |= net_of(case["bus"], key, rows_of(self, key))
        if self.bus_names:
            case["bus_name"] = list(self.bus_names)
        return case

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a MATPOWER .m file that reads back with exactly the same numbers.

        Any forecast and fixed injections, those of DC lines too, are subtracted from Pd and Qd, so
        that other tools solve the same power flow. Extra fields let `read_case` separate them.
        """
        case = self.to_dict()
        notes = list(self._not_in_a_file(case))
        write_case(case | net_dc_lines(case, self.grid.bus), path, notes)
        if notes:
            warnings.warn(f"{path}: {' '.join(notes)}", SpiceWarning, stacklevel=2)

    def _not_in_a_file(self, case: dict[str, Any]) -> Iterator[str]:
        if self.relies_on:
            yield (
                "The file cannot hold all that this dispatch relies on. For the same risks, study "
                f"it with {'; '.join(self.relies_on)}."
            )
        if self.source_elements:
            text = (
                "The file cannot hold the source's element names and indices, only the bus names."
            )
            if extra := [key for key in BRANCH_FIELDS if key in case]:
                text += (
                    f" Iron losses and unequal branch ends are in {', '.join(extra)}, which "
                    "read_case reads and MATPOWER ignores."
                )
            yield text
        if ours := [key for key in _BEYOND_MATPOWER if key in case]:
            yield (
                f"read_case reads {', '.join(ours)}, but MATPOWER does not, and so solves or "
                "limits this grid differently."
            )
        if (self.bus[:, BUS_I] == 0).any():
            yield (
                "MATPOWER cannot run this case, since its buses count from 1 and here one is "
                "numbered 0. read_case can. For MATPOWER, add 1 to every bus number."
            )
