"""What a case holds beyond MATPOWER's own columns and tables: read it, or name it in a notice."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.tables import TABLES, as_numbers
from spice_pyomo.support import Array

# pandapower exports its last five branch columns as these fields.
BRANCH_FIELDS = ("branch_r_asym", "branch_x_asym", "branch_g", "branch_g_asym", "branch_b_asym")
READ_FIELDS = (
    *("version", "basemva", "bus_name", "dcline_status", "dcline_load"),
    *("forecast_load", "fixed_injection_load"),
    *TABLES,
    *BRANCH_FIELDS,
)
# Labels, and what MATPOWER, PYPOWER and pandapower record of a solve.
_HARMLESS = re.compile(
    r"(.*_)?(names?|(source|uu)?ids?|coords?|geo|notes?|comments?|description)"
    r"|gen_?(fuel|type)|areas|freq|basekva|source_(type|version)"
    r"|f|et|success|iterations|order|om|x|mu|var|nle|nli|nln|lin|qdc|nlc|cost|raw|g|dg|internal"
)
_STANDARD_WIDTH = {"bus": c.MU_VMIN + 1, "gen": c.MU_QMIN + 1, "branch": c.MU_ANGMAX + 1}
_ZIP_SHARES = [13, 14, 16, 17]  # in pandapower's bus table of 18 columns


def branch_with_fields(branch: Array, case: Mapping[str, Any]) -> Array:
    """`branch` with pandapower's fields as its last columns, where they follow their rows."""
    given = {key: case[key] for key in BRANCH_FIELDS if _has_numbers(case.get(key))}
    if not given:
        return branch
    wide, kept = np.zeros((len(branch), c.BR_B_ASYM + 1)), branch[:, : c.BR_R_ASYM]
    wide[:, : kept.shape[1]] = kept
    # pandapower leaves open branches out of the table, but not out of these fields.
    internal = case.get("internal")
    closed = np.ravel(internal.get("branch_is", ()) if isinstance(internal, Mapping) else ()) != 0
    for key, value in given.items():
        column = as_numbers(key, value).ravel()
        if len(branch) != len(column) == len(closed):
            column = column[closed]
        if len(column) != len(branch):
            raise InputError(
                f"{key} has {len(column)} numbers for {len(branch)} branches; give one for each"
            )
        wide[:, c.BR_R_ASYM + BRANCH_FIELDS.index(key)] = column
    return wide


def branch_as_fields(branch: Array) -> dict[str, Array]:
    """The inverse of `branch_with_fields`."""
    extra = dict(zip(BRANCH_FIELDS, pandapower_columns(branch), strict=True))
    found = {key: column[:, None].copy() for key, column in extra.items() if column.any()}
    return {"branch": branch[:, : c.BR_R_ASYM].copy(), **found} if found else {}


def pandapower_columns(branch: Array) -> Array:
    """The columns of `BRANCH_FIELDS`, shape (5, branches). Only pandapower's width has them."""
    has_them = branch.shape[1] == c.BR_B_ASYM + 1
    return branch[:, c.BR_R_ASYM :].T if has_them else np.zeros((5, len(branch)))


def extension_notices(case: Mapping[str, Any], tables: Mapping[str, Array]) -> Iterator[str]:
    """All in `case` that might change the answer and is not used. `tables` are the network's."""
    ignored = [
        str(key)
        for key, value in case.items()
        if str(key).lower() not in READ_FIELDS
        and not _HARMLESS.fullmatch(str(key).lower())
        and _has_numbers(value)
    ]
    if ignored:
        yield f"ignores the fields that are not modelled here: {', '.join(ignored)}"
    for key, width in _STANDARD_WIDTH.items():
        table = tables[key]
        if key == "bus" and table.shape[1] == 18 and table[:, _ZIP_SHARES].any():
            yield "ignores bus columns 14 to 18, where pandapower makes loads depend on voltage"
        elif key == "gen" and table.shape[1] == 26:
            continue  # pandapower's slack weight, which like APF yields to the study's factors
        elif key == "branch" and pandapower_columns(table).any():
            if not any(field in case for field in BRANCH_FIELDS):
                yield f"read branch columns 22 to 26 as pandapower's {', '.join(BRANCH_FIELDS)}"
        elif table[:, width:].any():
            yield f"ignores the columns of {key} after MATPOWER's {width}"


def _has_numbers(value: Any) -> bool:
    """False for text and for what is empty. What could not be read may hold anything."""
    if isinstance(value, Mapping):  # a function handle is None
        return any(part is None or _has_numbers(part) for part in value.values())
    if isinstance(value, np.ndarray) and value.dtype.kind in "OSU":
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return any(map(_has_numbers, value))
    return not (value is None or isinstance(value, str | bytes) or 0 in getattr(value, "shape", ()))
