"""Write a case as a MATPOWER .m file."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network.extensions import BRANCH_FIELDS
from spice_pyomo.network.tables import EQUIPMENT, columns_in_words
from spice_pyomo.support.files import atomic_write

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    **dict.fromkeys(BRANCH_FIELDS, "per branch, as in pandapower; MATPOWER does not use it"),
    "gencost": "model startup shutdown n, then the coefficients or points",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
    "dclinecost": "as gencost, for the power that each DC line sends",
    "dcline_status": "status of each DC line; off above, as its injections are in Pd and Qd",
    "dcline_load": "bus, its Pd Qd without DC lines, and the MW MVAr that they inject",
    "forecast": "bus MW MVAr of renewable injections, already subtracted from Pd and Qd above",
    "forecast_load": "Pd Qd at the bus of each forecast row, before that subtraction",
    "forecast_bias": "bus MW MVAr: the part of the forecast that is minus the loads' mean error",
    "participation": "generator row, and its share of a change in demand",
    "emergency_voltage": "bus Vmax Vmin after an outage, or NaN; MATPOWER does not use it",
    **{key: f"{columns_in_words(key)}; MATPOWER does not use it" for key in EQUIPMENT},
    "fixed_injection": "bus MW MVAr of fixed generation and storage, subtracted likewise",
    "fixed_injection_load": "Pd Qd at the bus of each fixed_injection row, before that subtraction",
}


def write_case(case: dict[str, Any], path: str | os.PathLike[str], notes: list[str]) -> None:
    """Write the result of `Network.to_dict`, under these comments."""
    file = Path(path)
    if file.suffix.lower() != ".m":
        raise InputError(f"Cannot save a case as {path}: the format is MATPOWER's. End it in .m.")
    function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", file.stem, flags=re.ASCII))
    with atomic_write(path) as stream:
        stream.write("".join(f"{line}\n" for line in _lines(case, function, notes)).encode())


def _lines(case: dict[str, Any], function: str, notes: list[str]) -> Iterator[str]:
    yield f"function mpc = {function}"
    yield f"% Written by spice-pyomo from {_one_line(str(case['name']))}."
    yield from (f"% {_one_line(note)}" for note in notes)
    yield "mpc.version = '2';"
    yield f"mpc.baseMVA = {_number(case['baseMVA'])};"
    for key, heading in _HEADINGS.items():
        if key in case:
            yield f"\n% {heading}\nmpc.{key} = ["
            yield from ("\t" + "\t".join(map(_number, row)) + ";" for row in case[key].tolist())
            yield "];"
    if "bus_name" in case:
        yield "\nmpc.bus_name = {"
        yield from ("\t'" + _one_line(name).replace("'", "''") + "';" for name in case["bus_name"])
        yield "};"


def _number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    text = repr(value)
    return {"inf": "Inf", "-inf": "-Inf", "nan": "NaN"}.get(text) or text.removesuffix(".0")


def _one_line(text: str) -> str:
    return re.sub("[\0\n\r\x85\u2028\u2029\ud800-\udfff]", " ", text)
