"""Make a `Network` from the fields of a MATPOWER struct or a PYPOWER dict."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.checks import refuse
from spice_pyomo.network.dc_lines import restore_dc_lines
from spice_pyomo.network.extensions import branch_with_fields, extension_notices
from spice_pyomo.network.forecast import NETTED, restore_load
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.matlab.library import INDEX_FUNCTIONS
from spice_pyomo.network.tables import TABLES, as_table

_REQUIRED = ("baseMVA", "bus", "gen", "branch")


def choose_case(variables: Mapping[str, Any], file: Path) -> Mapping[str, Any]:
    """The struct that holds the case, or the variables themselves as in format version 1."""
    structs = {
        name: value
        for name, value in variables.items()
        if isinstance(value, Mapping)
        and any(key.lower() in map(str.lower, value) for key in _REQUIRED)
    }
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{file} holds several cases: {', '.join(structs)}. Name one of them mpc.")
    if structs:
        return structs.get("mpc") or next(iter(structs.values()))
    if _get(variables, "bus") is None:
        raise InputError(
            f"{file} holds no case. It must define mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch."
        )
    # The constants of define_constants are no data of the case.
    constants = {name for names in INDEX_FUNCTIONS.values() for name in names}
    return {"version": "1", **{k: v for k, v in variables.items() if k not in constants}}


def network_from_fields(name: str, case: Mapping[str, Any]) -> tuple[Network, list[str]]:
    """The network, and notices about the fields that it leaves out."""
    if missing := [key for key in _REQUIRED if _get(case, key) is None]:
        needs = f"every case needs {', '.join(_REQUIRED)}"
        raise refuse(name, [f"{key} is missing; {needs}" for key in missing])
    costs, notices = ("gencost", "dclinecost"), []
    tables = {key: _get(case, key) for key in TABLES if key not in costs}
    for key in costs:
        try:
            tables[key] = as_table(key, _get(case, key))
        except InputError as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            notices.append(f"left out {key}, which only optimisation needs: {reason}")
    try:
        _convert(tables, case)
    except InputError as error:
        raise refuse(name, [str(error)]) from None
    names = _names(_get(case, "bus_name"))
    network = Network(name, _get(case, "baseMVA"), **tables, bus_names=names)
    return network, [*notices, *extension_notices(case, vars(network))]


def _convert(tables: dict[str, Any], case: Mapping[str, Any]) -> None:
    """Bring `tables` to format version 2, and undo what `Network.save` does for other tools."""
    try:
        bus, gen, branch = (as_table(key, tables[key]) for key in ("bus", "gen", "branch"))
    except InputError:
        return  # Network lists these faults together
    assert bus is not None and gen is not None and branch is not None
    width = np.shape(tables["branch"])[-1]
    if _version(_get(case, "version"), gen.shape[1], width) == "1":
        # Where version 2 has more data, version 1 has the results of a solve.
        tables["gen"] = gen[:, : c.PMIN + 1]
        if width != c.ANGMAX + 1:
            branch = np.column_stack(
                [branch[:, : c.ANGMIN], np.tile([-360, 360], (len(branch), 1))]
            )
    tables["branch"] = branch_with_fields(branch, case)
    if (status := _get(case, "dcline_status")) is not None:
        dcline = as_table("dcline", tables["dcline"])
        if dcline is not None:
            load = _get(case, "dcline_load")
            bus, tables["dcline"] = restore_dc_lines(bus, dcline, status, load)
    for key in reversed(NETTED):
        injections = as_table(key, tables[key])
        if injections is not None and len(injections) and np.isfinite(injections).all():
            bus = restore_load(bus, key, injections, _get(case, f"{key}_load"))
    tables["bus"] = bus


def _version(given: Any, gen_width: int, branch_width: int) -> str:
    if given is None:
        # Version 1 has 11 branch columns, 15 after a power flow and 17 after an OPF. Version 2
        # has 17 after a power flow, and MATPOWER tells them apart by the generators.
        old = branch_width == 15 or (branch_width in (11, 17) and gen_width <= c.APF)
        return "1" if old else "2"
    if isinstance(given, np.ndarray) and given.size == 1:
        given = given.item()
    version = str(given).strip().removesuffix(".0")
    if version not in ("1", "2"):
        raise InputError(f"version is {version:.20}; save the case in MATPOWER's format version 2")
    return version


def _get(case: Mapping[str, Any], key: str) -> Any:
    """A field, in any letter case if the proper spelling is absent. It must have been read."""
    found = [key] if key in case else [other for other in case if str(other).lower() == key.lower()]
    if len(found) > 1:
        raise InputError(f"The case has both {found[0]} and {found[1]}. Keep one, named {key}.")
    value = case[found[0]] if found else None
    if isinstance(value, InputError):
        raise value
    return value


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
