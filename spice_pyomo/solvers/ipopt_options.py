"""IPOPT's options, in the types that it insists on."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support.text import read_text

# IPOPT cannot be asked for an option's type, and prints an error when it is given the wrong one.
_INTEGER = re.compile(
    r"(_iters?|_iter_max|_levels?|_steps|_trigger|_resets|max_soc|soc_method|_variables|_history"
    r"|_skipping|_index|_order|_percent|mumps_\w*scaling|_size|_amalgamation|_flag|_[ln]page"
    r"|_maxstore|_nemin|_msglvl|_row_fill|_corrections)$"
)


def typed_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """`options`, and over them those in their `option_file_name`, each in IPOPT's type."""
    given = dict(options or {})
    if path := given.pop("option_file_name", None):
        given |= _read(path)
    # Left to itself, IPOPT reads any ipopt.opt in the working directory.
    given["option_file_name"] = ""
    return {name: _typed(str(name), setting) for name, setting in given.items()}


def _read(path: Any) -> dict[str, str]:
    text = read_text(str(path), "option file")
    words = [w.strip('"') for w in re.findall(r'#.*|"[^"]*"|\S+', text) if w[0] != "#"]
    if len(words) % 2:
        raise InputError(f"{path} has an option without a value. Give a name and a value a line.")
    return dict(zip(words[::2], words[1::2], strict=True))


def _typed(name: str, setting: Any) -> Any:
    if isinstance(setting, bool | np.bool_):
        return "yes" if setting else "no"
    if isinstance(setting, os.PathLike) or name == "output_file":
        return str(setting)
    with suppress(TypeError, ValueError, OverflowError):
        # An option file may hold Fortran's exponents, as in 1d-8.
        number = float(setting.lower().replace("d", "e") if isinstance(setting, str) else setting)
        return int(number) if number.is_integer() and _INTEGER.search(name) else number
    return setting


def set_options(problem: Any, options: Mapping[str, Any]) -> None:
    for name, setting in options.items():
        forms = [setting]
        if isinstance(setting, float) and setting.is_integer():
            forms.append(int(setting))  # other builds of IPOPT have more integer options
        for form in forms:
            with suppress(TypeError, OverflowError):
                problem.add_option(name, form)
                break
        else:
            raise InputError(
                f"IPOPT refuses the option {name}={setting!r}. Check its name and value."
            )
