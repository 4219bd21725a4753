"""PSS/E RAW files, revisions 29 to 35."""

from pathlib import Path

from spice_pyomo.errors import InputError
from spice_pyomo.network.readers.converted import Converted
from spice_pyomo.network.readers.psse import branches, injections, left_out
from spice_pyomo.network.readers.psse.case import Case
from spice_pyomo.network.readers.psse.records import read_records


def read_raw(file: Path) -> Converted:
    case = Case(read_records(file))
    try:
        injections.add_loads(case)
        injections.add_shunts(case)
        injections.add_generators(case)
        injections.add_dc_lines(case)
        branches.add_branches(case)
    except ArithmeticError:
        raise InputError(
            f"{file} holds a voltage, ratio or impedance too large or small to compute with. "
            "Correct that, or export the case again."
        ) from None
    left_out.note_devices(case)
    left_out.note_split_buses(case)
    return Converted(case.network(file.stem), case.notices(), case.solved)
