"""Read a case from a name, a file or a dict. The larger readers load on use."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network.catalogue import find_case, short_name
from spice_pyomo.network.readers.converted import Converted
from spice_pyomo.network.readers.fields import choose_case, network_from_fields
from spice_pyomo.network.readers.mat_file import read_mat
from spice_pyomo.network.readers.matlab import run_file
from spice_pyomo.support.text import read_text

_OTHER_FORMATS = (".rawx", ".epc", ".pwb", ".aux", ".dss", ".xml", ".csv", ".py")


def convert(case: Any) -> Converted:
    """Whatever `read_case` takes, as a checked network with its notices."""
    if type(case).__name__ == "pandapowerNet":
        from spice_pyomo.network.readers.pandapower import from_pandapower

        return from_pandapower(case, str(case.get("name") or "unnamed"))
    if isinstance(case, Mapping):
        name = case.get("name")
        return Converted(*network_from_fields(name if isinstance(name, str) else "unnamed", case))
    if not isinstance(case, str | os.PathLike):
        raise InputError(
            "A case is a name, a path, a PYPOWER dict, a pandapower network or a Network, not "
            f"{type(case).__name__}."
        )
    file, name = _resolve(os.fsdecode(case))
    if file.suffix.lower() == ".raw":
        from spice_pyomo.network.readers.psse import read_raw

        return read_raw(file)
    if file.suffix.lower() == ".json":
        from spice_pyomo.network.readers.pandapower import read_json

        return read_json(file)
    return Converted(*network_from_fields(name, _read_file(file)))


def _resolve(text: str) -> tuple[Path, str]:
    path = os.path.expanduser(text)
    for candidate in (path, f"{path}.m", f"{path}.mat"):
        if os.path.exists(candidate) and not os.path.isdir(candidate):
            return Path(candidate), Path(candidate).stem
    if not os.path.dirname(path):
        try:
            file = find_case(text)
            return file, short_name(file)
        except InputError:
            # A folder of results is often named after its case, so it does not hide the name.
            if not os.path.isdir(path):
                raise
    return Path(path), Path(path).stem  # reading it reports what is wrong


def _read_file(file: Path) -> Mapping[str, Any]:
    suffix = file.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(
            f"The case file {file} is not in MATPOWER's format, nor PSS/E's RAW or pandapower's "
            f"JSON. Convert it to one of those, or pass a PYPOWER dict."
        )
    if suffix == ".mat":
        return choose_case(read_mat(file), file)
    return choose_case(run_file(read_text(file, "case file"), str(file)), file)
