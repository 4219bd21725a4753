"""Read the variables of a MATLAB .mat file."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo._text import read_bytes
from spice_pyomo.errors import InputError

_REMEDY = "Save it again with save(file, '-v7', 'mpc'), or as a .m file."


def read_mat(file: Path) -> dict[str, Any]:
    """The variables in `file`, with each struct as a dict."""
    from scipy.io import loadmat

    data = read_bytes(file, "case file")
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"The case file {file} is in MATLAB's HDF5 format, -v7.3. {_REMEDY}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy has no one exception for a damaged file
        raise InputError(
            f"The case file {file} is damaged or is no MAT-file ({error}). {_REMEDY}"
        ) from None
    return {name: _unpack(value) for name, value in variables.items() if name[:2] != "__"}


def _unpack(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value[name].flat[0] for name in value.dtype.names}
    return value
