"""The constants and functions that a case file may use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spice_pyomo.network import columns
from spice_pyomo.network.readers.matlab.limits import Refusal, check_size
from spice_pyomo.network.readers.matlab.operations import binary, numeric, scalar
from spice_pyomo.support import Array


def _indices(codes: str, names: str) -> dict[str, Array]:
    values = {code: getattr(columns, code) for code in codes.split()}
    values |= {name: getattr(columns, name) + 1 for name in names.split()}
    return {name: np.array([[float(value)]]) for name, value in values.items()}


def _codes(**codes: int) -> dict[str, Array]:
    return {f"CT_{name}": np.array([[float(value)]]) for name, value in codes.items()}


# What MATPOWER's index functions return, in the order of their outputs.
INDEX_FUNCTIONS = {
    "idx_bus": _indices(
        "PQ PV REF NONE",
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX "
        "MU_VMIN",
    ),
    "idx_gen": _indices(
        "",
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    ),
    "idx_brch": _indices(
        "",
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
    ),
    "idx_cost": _indices("PW_LINEAR POLYNOMIAL", "MODEL STARTUP SHUTDOWN NCOST COST"),
    "idx_ct": {
        **_codes(LABEL=1, PROB=2, TABLE=3, TBUS=1, TGEN=2, TBRCH=3, TAREABUS=4, TAREAGEN=5),
        **_codes(TAREABRCH=6, ROW=4, COL=5, CHGTYPE=6, REP=1, REL=2, ADD=3, NEWVAL=7, TLOAD=7),
        **_codes(TAREALOAD=8, LOAD_ALL_PQ=1, LOAD_FIX_PQ=2, LOAD_DIS_PQ=3, LOAD_ALL_P=4),
        **_codes(LOAD_FIX_P=5, LOAD_DIS_P=6, TGENCOST=9, TAREAGENCOST=10),
        **_codes(MODCOST_F=-1, MODCOST_X=-2),
    },
}

_CONSTANTS = {
    "pi": np.pi,
    "inf": np.inf,
    "nan": np.nan,
    "eps": 2**-52,
    "true": True,
    "false": False,
}
_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(np, name) for name in ("deg2rad", "rad2deg", "isinf", "isnan")},
}


def call(name: str, arguments: list[Any]) -> Any:
    """The value of a built-in name, in any letter case."""
    key, count = name.lower(), len(arguments)
    if key in _CONSTANTS and count == 0:
        return np.array([[_CONSTANTS[key]]])
    if key == "struct" and count == 0:
        return {}
    if key in _ELEMENTWISE and count == 1:
        given = numeric(arguments[0]).astype(float)
        result = _ELEMENTWISE[key](given)
        if (np.isnan(result) & ~np.isnan(given)).any():
            raise Refusal(f"{name} gives no real number here")
        return result
    if key in ("min", "max") and count == 2:
        return binary(key, *arguments)
    if key in ("zeros", "ones") and count in (1, 2):
        return np.full(_shape(arguments), float(key == "ones"))
    if key == "size" and count == 1:
        return np.array([numeric(arguments[0]).shape], dtype=float)
    if key == "size" and count == 2 and (axis := scalar(arguments[1])) in (1, 2):
        return np.array([[numeric(arguments[0]).shape[int(axis) - 1]]], dtype=float)
    if key == "find" and count == 1:
        given = numeric(arguments[0])
        found = np.flatnonzero(given.ravel(order="F")) + 1.0
        return found[None, :] if len(given) == 1 else found[:, None]
    raise Refusal(f"'{name}' is neither a variable set above nor a supported call")


def _shape(arguments: list[Any]) -> tuple[int, int]:
    if len(arguments) == 1 and numeric(arguments[0]).size == 2:
        arguments = list(arguments[0].reshape(2, 1, 1))
    rows, width = scalar(arguments[0]), scalar(arguments[-1])
    if not all(n >= 0 and n.is_integer() for n in (rows, width)):
        raise Refusal("a size must be a whole number")
    check_size(max(rows, 1) * max(width, 1))
    return int(rows), int(width)
