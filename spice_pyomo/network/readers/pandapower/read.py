"""Assemble a `Network` from a pandapower network or its JSON file."""

import copy
import json
import warnings
from pathlib import Path
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.asked import with_dc_control
from spice_pyomo.network.checks import refuse
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.converted import Converted, optional
from spice_pyomo.network.readers.pandapower.conversion import Conversion, convert
from spice_pyomo.network.readers.pandapower.costs import read_costs
from spice_pyomo.network.readers.pandapower.equipment import control_bands, dc_lines, zip_loads
from spice_pyomo.network.readers.pandapower.limits import current_ratings, ratings, voltage_limits
from spice_pyomo.network.readers.pandapower.optimum_notices import optimum_notices
from spice_pyomo.network.readers.pandapower.power_flow_notices import power_flow_notices
from spice_pyomo.network.readers.pandapower.tables import bus_columns, in_service
from spice_pyomo.network.readers.pandapower.units import (
    Units,
    curve_notices,
    fixed_injections,
    read_units,
    settle_units,
)
from spice_pyomo.support import listing
from spice_pyomo.support.text import read_text


def read_json(file: Path) -> Converted:
    text = read_text(file, "case file")
    try:
        kind = json.loads(text).get("_class")
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{file} is damaged or holds no JSON object ({error!s:.100}). Save it again."
        ) from None
    if kind != "pandapowerNet":
        raise InputError(f"{file} holds no pandapower network. Write one with pandapower.to_json.")
    pandapower = optional("pandapower", "Reading a pandapower file")
    try:
        with warnings.catch_warnings(action="ignore"):
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # its reader has no exception of its own
        raise InputError(f"pandapower cannot read {file}: {error!s:.200}. Save it again.") from None
    return from_pandapower(net, file.stem)


def from_pandapower(given: Any, name: str) -> Converted:
    _check_buses(given, name)
    net = copy.deepcopy(given)
    settle_units(net)
    case = convert(net)
    units = read_units(case)

    bus, gen, branch = case.bus.copy(), units.gen.copy(), case.branch.copy()
    number = case.bus_number
    bus[:, c.BUS_I], gen[:, c.GEN_BUS] = number, number[units.bus_row]
    bus[:, c.VMIN], bus[:, c.VMAX], voltage_notices = voltage_limits(case, units)
    branch[:, [c.F_BUS, c.T_BUS]] = number[branch[:, [c.F_BUS, c.T_BUS]].astype(int)]
    branch[:, c.RATE_A] = ratings(case)
    costs, cost_notices = read_costs(net, units)
    (fixed, injecting), zip_load = fixed_injections(case), zip_loads(case, bus)
    elements = _elements(case, units, injecting)
    names = {index: label for kind, _, _, index, label in elements if kind == "bus"}
    network = Network(
        name,
        net.sn_mva,
        bus,
        gen,
        branch,
        dcline=dc_lines(case),
        bus_names=tuple(names.get(index, "") for index in number.tolist()),
        source_elements=elements,
        current_rating=current_ratings(case, branch),
        zip_load=zip_load,
        fixed_injection=fixed,
        control_band=control_bands(case),
        **costs,
    )
    notices = [
        *voltage_notices,
        *power_flow_notices(case, units, network),
        *curve_notices(net, units),
        *cost_notices,
        *optimum_notices(case, units, network),
    ]
    return Converted(with_dc_control(network), notices, scheduled=False)


def _check_buses(net: Any, name: str) -> None:
    """The converter would put an element whose bus does not exist on some other bus."""
    import pandas as pd

    tables = {
        key: in_service(table)
        for key, table in net.items()
        if isinstance(table, pd.DataFrame) and "in_service" in table
    }
    faults = [
        f"{key} {listing(unknown)}: {end} is no index of the table bus; "
        "correct it, or drop the element"
        for key, table in (tables | {"switch": net.switch}).items()
        for end in bus_columns(table)
        if len(unknown := table.index[~table[end].isin(net.bus.index)])
    ]
    if faults:
        raise refuse(name, faults)


def _elements(
    case: Conversion, units: Units, injecting: list[tuple[str, int]]
) -> tuple[tuple[str, int, str, int, str], ...]:
    """Each one's kind and number here, and its table, index and name in the source."""
    net = case.net
    found = [("bus", case.bus_number[case.bus_row[i]], "bus", i) for i in net.bus.index]
    found += [("generator", row, *source) for row, source in enumerate(units.sources, 1)]
    found += [("branch", row, *source) for row, source in enumerate(case.branch_sources, 1)]
    found += [("injection", row, *source) for row, source in enumerate(injecting, 1)]
    names: dict[str, dict[int, Any]] = {
        table: net[table]["name"].dropna().to_dict() if "name" in net[table] else {}
        for table in {table for _, _, table, _ in found}
    }
    return tuple(
        (kind, int(number), table, int(index), str(names[table].get(index, "")))
        for kind, number, table, index in found
    )
