"""An interpreter for the small part of MATLAB that case files use. Anything else is refused."""

from spice_pyomo.network.readers.matlab.interpreter import run_file

__all__ = ["run_file"]
