"""The part of a saved expansion with which it follows the generators' switches.

With it, `coefficients` are those of the smooth problem. The arrays under `switches/` are the fields
of `LimitResponse`, `Response`, `Switches`, `Reserve` and `Stops`, in per unit, with `slack_units`
named `takers`. `read_response` states their shapes. The sparse matrices are stored by rows.
`readout` gives the state, and then V², P and Q at each end and the losses, these in MW and MVAr.
"""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.engines.model.switches import Reserve, Switches
from spice_pyomo.engines.saturation.limit_response import LimitResponse
from spice_pyomo.network import Grid, Stops
from spice_pyomo.results.storage.archive import Archive
from spice_pyomo.support import Array

_PREFIX = "switches/"
_CSR = ("data", "indices", "indptr")


def response_arrays(limit_response: LimitResponse) -> dict[str, Array]:
    switches = limit_response.switches
    own = {k: v for k, v in _fields(switches).items() if k not in ("reserve", "stops", "others")}
    arrays = own | {"arguments": limit_response.arguments}
    for name, part in (("reserve", switches.reserve), ("stops", switches.stops)):
        arrays |= {f"{name}/{key}": value for key, value in _fields(part).items()}
    readouts = {
        "argument_readout": limit_response.argument_readout,
        "readout": limit_response.readout,
    }
    for name, matrix in (_fields(limit_response.response) | readouts).items():
        arrays |= {f"{name}/{part}": getattr(matrix, part) for part in _CSR}
    return {
        _PREFIX + name.replace("slack_units", "takers"): np.asarray(a) for name, a in arrays.items()
    }


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def read_response(archive: Archive, grid: Grid, rows: int, functions: int) -> LimitResponse:
    """For a state of `rows` rows. Raises ValueError where the parts do not fit together."""
    from spice_pyomo.solvers import Response

    arrays = archive.group(_PREFIX)
    buses, units, islands = (len(arrays[k]) for k in ("sides", "p_slope", "stops/takers"))
    unknowns, generators = len(arrays["jacobian/indptr"]) - 1, len(grid.gen)

    def take(name: str, *shape: int, below: int | None = None) -> Array:
        array = arrays[name]
        outside = below is not None and not np.isin(array, np.arange(below)).all()
        if array.shape != shape or np.isnan(array).any() or outside:
            raise ValueError(f"{_PREFIX}{name} does not fit the rest")
        return array

    def matrix(name: str, height: int, width: int) -> sparse.csr_array:
        found = sparse.csr_array(tuple(arrays[f"{name}/{part}"] for part in _CSR), (height, width))
        found.check_format(full_check=True)
        if not np.isfinite(found.data).all():
            raise ValueError(f"{_PREFIX}{name} is not finite")
        return found

    reserve = Reserve(
        **{key: take(f"reserve/{key}", units) for key in ("set_point", "share", "lower", "upper")},
        island=take("reserve/island", units, below=islands),
        slack_units=take("reserve/takers", islands, below=units),
    )
    stops = Stops(
        **{key: take(f"stops/{key}", 2, generators) for key in ("active", "reactive")},
        **{key: take(f"stops/{key}", islands) for key in ("unshared", "least", "most")},
        sharing=take("stops/sharing", generators),
        slack_units=take("stops/takers", islands, below=generators),
    )
    switches = Switches(
        **{key: take(key, buses) for key in ("lower", "upper", "sides")},
        **{key: take(key, units) for key in ("p_offset", "p_slope")},
        reserve=reserve,
        stops=stops,
        lets_go=bool(take("lets_go")),
        tolerance=float(take("tolerance")),
        others=(),
    )
    shifts, outputs = buses + units, rows + len(grid.bus) + 4 * len(grid.branch) + 1
    return LimitResponse(
        switches,
        take("arguments", buses + islands, functions),
        Response(matrix("jacobian", unknowns, unknowns), matrix("forcing", unknowns, shifts)),
        matrix("argument_readout", buses + islands, unknowns + shifts),
        matrix("readout", outputs, unknowns + shifts),
    )
