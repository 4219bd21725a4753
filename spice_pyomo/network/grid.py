"""The part of a case that is in service, in the form that the equations use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spice_pyomo.errors import InputError
from spice_pyomo.network.capability import Capability
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.stops import Stops
from spice_pyomo.support import Array, name_buses


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """In-service elements in file order, in per unit and radians. The arrays are read-only."""

    base_mva: float
    power_size: float  # a typical power of this grid, to which tolerances are relative

    bus: Array  # numbers in the file
    names: Array  # empty where the case has none
    kind: Array  # 1 PQ, 2 PV, 3 slack, as solved rather than as declared
    pd: Array
    qd: Array
    p_fixed: Array  # injected by DC lines
    q_fixed: Array
    p_forecast: Array  # injected by renewables
    q_forecast: Array
    forecast_bias: Array  # complex part of the forecast that is loads' mean error; NaN if not known
    gs: Array
    bs: Array
    vm: Array  # starting point
    va: Array
    v_set: Array  # held at PV and slack buses; vm elsewhere
    vmin: Array
    vmax: Array
    area: Array
    zone: Array
    island: Array  # from 0, in order of first bus

    gen: Array  # rows in the file, from 1
    gen_bus: Array  # positions in `bus`
    pg: Array
    qg: Array
    pmin: Array
    pmax: Array
    qmin: Array
    qmax: Array
    capability: Capability
    curve_min: Array  # Q may lie this far above its capability curve's lower line: 0, or -inf
    curve_max: Array
    participation: dict[int, float]  # by row: the factors that the dispatch relies on, if any

    branch: Array  # rows in the file, from 1
    from_bus: Array  # positions in `bus`
    to_bus: Array
    yff: Array  # I_from = yff V_from + yft V_to
    yft: Array
    ytf: Array  # I_to = ytf V_from + ytt V_to
    ytt: Array
    shift: Array  # by which the from bus leads the to bus at no load
    rate: Array  # inf for no limit
    angmin: Array  # -inf for no limit
    angmax: Array

    notices: tuple[str, ...] = ()  # where the grid departs from what the file declares
    stops: Stops | None = None
    slack_units: tuple[int, ...] = ()  # after an outage, the units that take the slack

    def __post_init__(self) -> None:
        # Every study of a network shares its grid.
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        sizes = f"{len(self.bus)} buses, {len(self.gen)} generators, {len(self.branch)} branches"
        return f"<Grid: {sizes}>"

    @cached_property
    def ybus(self) -> sparse.csr_array:
        """The complex bus admittance matrix, shunts included."""
        f, t, own = self.from_bus, self.to_bus, np.arange(len(self.bus))
        values = np.concatenate([self.yff, self.yft, self.ytf, self.ytt, self.gs + 1j * self.bs])
        rows, columns = np.concatenate([f, f, t, t, own]), np.concatenate([f, t, f, t, own])
        return sparse.csr_array((values, (rows, columns)), shape=(len(own), len(own)))

    def positions(self, bus_numbers: ArrayLike) -> Array:
        """The position in `bus` of each bus number, in an array of the same shape."""
        try:
            wanted = np.asarray(bus_numbers, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"Buses are named by number, as in [4, 7], not by {bus_numbers!r:.80}."
            ) from None
        found = locate(self.bus, wanted)
        if (found < 0).any():
            raise InputError(
                f"Unknown or out of service: {name_buses(np.unique(wanted[found < 0]))}. "
                "Use the numbers in the first column of the case's bus table."
            )
        return found
