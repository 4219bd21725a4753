"""The part of a case that is in service, in the form that the equations use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spice_pyomo.errors import InputError
from spice_pyomo.network.capability import Capability
from spice_pyomo.network.columns import REF
from spice_pyomo.network.dc_lines import DcLines
from spice_pyomo.network.equipment import Regulation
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
    zip_shares: Array  # (2, 2, buses): of pd and of qd, constant current and constant impedance
    p_fixed: Array  # injected by fixed generation, storage and DC lines
    q_fixed: Array
    fixed_generation: Array  # the complex part of that which is no DC line's
    p_forecast: Array  # injected by renewables
    q_forecast: Array
    forecast_bias: Array  # complex part of the forecast that is loads' mean error; NaN if not known
    gs: Array
    bs: Array
    vm: Array  # starting point
    va: Array
    v_set: Array  # held by the units of PV and slack buses; vm elsewhere
    v_scheduled: Array  # in its place where units stop at their limits, or NaN
    regulation: Regulation  # where they hold it
    vmin: Array
    vmax: Array
    area: Array
    zone: Array
    island: Array  # from 0, in order of first bus

    gen: Array  # rows in the file, from 1
    gen_bus: Array  # positions in `bus`
    dc_line: Array  # of a converter, which makes only reactive power: its row from 0. Else -1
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
    current_factor: Array  # (2, branches): where either is finite, |I| ≤ factor × rate at each end
    angmin: Array  # -inf for no limit
    angmax: Array

    dc: DcLines
    control_bands: Array  # as in the case
    plant_settings: Array  # likewise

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

    @property
    def by_current(self) -> Array:
        """Marks the branches whose rating limits the current, and not the apparent power."""
        return np.isfinite(self.current_factor.min(axis=0))

    @property
    def zip_buses(self) -> Array:
        """The positions of the buses whose load depends on voltage."""
        return np.flatnonzero(self.zip_shares.any(axis=(0, 1)))

    @property
    def own_voltages(self) -> Array:
        """`v_set` where a bus holds its own voltage, and otherwise the starting point."""
        return np.where(self.regulation.is_remote, self.vm, self.v_set)

    @property
    def angle_holders(self) -> Array:
        """Marks the first unit of each slack bus in an island that has several. Their outputs are
        whatever those angles call for."""
        slack = self.kind == REF
        several = slack & (np.bincount(self.island, slack)[self.island] > 1)
        first = np.unique(self.gen_bus, return_index=True)[1]
        return several[self.gen_bus] & np.isin(np.arange(len(self.gen)), first)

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
