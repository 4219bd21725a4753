"""PSS/E RAW files, revisions 29 to 35."""

from pathlib import Path

from spice_pyomo.errors import InputError
from spice_pyomo.network.asked import with_dc_control
from spice_pyomo.network.readers.converted import Converted
from spice_pyomo.network.readers.psse import (
    branches,
    dc_lines,
    injections,
    left_out,
    magnetising,
    regulation,
)
from spice_pyomo.network.readers.psse.case import Case
from spice_pyomo.network.readers.psse.records import read_records


def read_raw(file: Path) -> Converted:
    case = Case(read_records(file))
    try:
        injections.add_loads(case)
        injections.add_shunts(case)
        plants = injections.running_plants(case)
        set_points = regulation.add_regulation(case, plants, dc_lines.regulating_converters(case))
        injections.add_generators(case, set_points)
        dc_lines.add_dc_lines(case, set_points)
        branches.add_branches(case)
    except ArithmeticError:
        raise InputError(
            f"{file} holds a voltage, ratio or impedance too large or small to compute with. "
            "Correct that, or export the case again."
        ) from None
    left_out.note_devices(case)
    left_out.note_split_buses(case)
    network = magnetising.as_solved(case, with_dc_control(case.network(file.stem)))
    return Converted(network, case.notices(), case.solved)
