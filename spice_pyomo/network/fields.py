"""Make a `Network` from the fields of a MATPOWER struct or a PYPOWER dict."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.checks import refuse
from spice_pyomo.network.forecast import restore_load
from spice_pyomo.network.network import Network
from spice_pyomo.network.tables import TABLES, as_table

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
# Equipment and constraints that extensions of the format add, and that would change the answer.
_NOT_MODELLED = (
    *("storage", "switch", "busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    *("bus3p", "reserves", "if", "softlims", "A", "N"),
)


def choose_case(variables: Mapping[str, Any], file: Path) -> Mapping[str, Any]:
    """The struct that holds the case, or the variables themselves as in format version 1."""
    structs = {
        name: value
        for name, value in variables.items()
        if isinstance(value, Mapping) and any(_get(value, key) is not None for key in _REQUIRED)
    }
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{file} holds several cases: {', '.join(structs)}. Name one of them mpc.")
    if structs:
        return structs.get("mpc") or next(iter(structs.values()))
    if _get(variables, "bus") is None:
        raise InputError(
            f"{file} holds no case. It must define mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch."
        )
    return {"version": "1", **variables}


def network_from_fields(name: str, case: Mapping[str, Any]) -> tuple[Network, list[str]]:
    """The network, and notices about the fields that it leaves out."""
    if missing := [key for key in _REQUIRED if _get(case, key) is None]:
        needs = f"every case needs {', '.join(_REQUIRED)}"
        raise refuse(name, [f"{key} is missing; {needs}" for key in missing])
    tables = {key: _get(case, key) for key in TABLES}
    try:
        _convert(tables, case)
    except InputError as error:
        raise refuse(name, [str(error)]) from None

    notices = []
    if ignored := [key for key in _NOT_MODELLED if _has_content(case.get(key))]:
        notices.append(f"ignores the fields that are not modelled here: {', '.join(ignored)}")
    names = _names(_get(case, "bus_name"))
    return Network(name, _get(case, "baseMVA"), **tables, bus_names=names), notices


def _convert(tables: dict[str, Any], case: Mapping[str, Any]) -> None:
    version = _get(case, "version")
    if isinstance(version, np.ndarray) and version.size == 1:
        version = version.item()
    version = "2" if version is None else str(version).strip().removesuffix(".0")
    if version not in ("1", "2"):
        raise InputError(f"version is {version:.20}; save the case in MATPOWER's format version 2")
    if version == "1":
        # Where version 2 has more data, version 1 has the results of a solve.
        for key, width in (("gen", c.PMIN + 1), ("branch", c.BR_STATUS + 1)):
            table = as_table(key, tables[key])
            if table is not None and (key == "gen" or np.shape(tables[key])[-1] != c.ANGMAX + 1):
                tables[key] = table[:, :width]
    if tables["forecast"] is not None:
        bus, forecast = as_table("bus", tables["bus"]), as_table("forecast", tables["forecast"])
        if bus is not None and forecast is not None and np.isfinite(forecast).all():
            tables["bus"] = restore_load(bus, forecast, _get(case, "forecast_load"))


def _get(case: Mapping[str, Any], key: str) -> Any:
    """A field, in any letter case if the proper spelling is absent."""
    if key in case:
        return case[key]
    found = [other for other in case if str(other).lower() == key.lower()]
    if len(found) > 1:
        raise InputError(f"The case has both {found[0]} and {found[1]}. Keep one, named {key}.")
    return case[found[0]] if found else None


def _has_content(value: Any) -> bool:
    return value is not None and 0 not in getattr(value, "shape", ())


def _names(value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if not isinstance(value, list | tuple):
        value = [value]
    return tuple(map(_name, value))


def _name(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(map(_name, value.ravel().tolist()))
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value) if isinstance(value, str | int) else ""
