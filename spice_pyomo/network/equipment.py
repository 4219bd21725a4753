"""What a grid has beyond MATPOWER's tables, laid out for the part that is in service."""

from dataclasses import dataclass

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.lookup import locate
from spice_pyomo.network.tables import Case, rows_of
from spice_pyomo.support import Array, name_buses


@dataclass(frozen=True, eq=False)
class Regulation:
    """Per bus: the position of the bus whose voltage its units hold. Buses that hold the same one
    each make their `offset`, and their `share` of a common amount of reactive power."""

    regulated: Array
    share: Array
    offset: Array
    notices: tuple[str, ...]

    @property
    def is_remote(self) -> Array:
        return self.regulated != np.arange(len(self.regulated))

    def groups(self, kind: Array) -> list[list[int]]:
        """The PV buses that hold a voltage together, by position."""
        holders = np.flatnonzero(kind == c.PV)
        held = self.regulated[holders]
        return [holders[held == bus].tolist() for bus in np.flatnonzero(np.bincount(held) > 1)]


def read_regulation(network: Case, number: Array, kind: Array, island: Array) -> Regulation:
    """For the buses `number`. Only a PV bus can hold another, which is no slack."""
    rows = rows_of(network, "remote_control")
    at, far = (locate(number, rows[:, column]) for column in (c.PLANT_BUS, c.REGULATED_BUS))
    running = (at >= 0) & (kind[at] != c.PQ)
    able = running & (far >= 0) & (island[at] == island[far]) & (kind[[at, far]] != c.REF).all(0)
    regulated, share, offset = np.arange(len(number)), np.ones(len(number)), np.zeros(len(number))
    regulated[at[able]], share[at[able]] = far[able], rows[able, c.Q_SHARE]
    offset[at[able]] = rows[able, c.Q_OFFSET] / network.base_mva
    unable = rows[running & ~able & (at != far), c.PLANT_BUS]
    notice = (
        f"lets the units at {name_buses(unable)} hold their own bus at their VG, since the bus "
        "that they regulate is out of their reach, or one of the two is a slack"
    )
    return Regulation(regulated, share, offset, (notice,) * bool(len(unable)))


def scheduled_voltages(network: Case, number: Array, v_set: Array) -> Array:
    """Per bus, or NaN. A row lapses once its bus's VG is no longer the stored one."""
    rows = _by_bus(rows_of(network, "voltage_schedule"), number, np.nan)
    return np.where(is_unchanged(rows[:, c.STORED_VG], v_set), rows[:, c.SCHEDULED_VG], np.nan)


def is_unchanged(set_point: Array, stored: Array) -> Array:
    return np.abs(set_point - stored) < 1e-9


def zip_shares(network: Case, number: Array) -> Array:
    """(2, 2, buses): of P and of Q, the shares of constant current and of constant impedance."""
    return _by_bus(rows_of(network, "zip_load"), number, 0.0)[:, c.P_CURRENT :].T.reshape(2, 2, -1)


def zip_row(varying: Array, whole: Array) -> tuple[list[float], list[float]]:
    """A bus's four shares, from the MW and MVAr of its constant current and impedance as rows, and
    its `whole` load. If the parts cancel, that is moved off zero by a billionth of them."""
    least = 1e-9 * np.abs(varying).max(axis=1)
    whole = np.where(np.abs(whole) < least, least, whole)
    return (varying / np.where(whole, whole, 1)[:, None]).ravel().tolist(), whole.tolist()


def current_factors(network: Case) -> Array:
    """(2, rows of the branch table), infinite at an end whose current is not limited."""
    rows, factors = rows_of(network, "current_rating"), np.full((2, len(network.branch)), np.inf)
    factors[:, rows[:, c.RATED_BRANCH].astype(int) - 1] = rows[:, c.FROM_FACTOR :].T
    return factors


def converter_lines(network: Case) -> Array:
    """Per row of the generator table, the row of its DC line from 0, or -1 for a true generator."""
    rows, lines = rows_of(network, "dc_converter").astype(int) - 1, np.full(len(network.gen), -1)
    lines[rows[:, c.GENERATOR]] = rows[:, c.DC_LINE]
    return lines


def _by_bus(rows: Array, number: Array, missing: float) -> Array:
    """The row of each bus of `number`, in a table whose first column has bus numbers."""
    return np.vstack([rows, np.full(rows.shape[1], missing)])[locate(rows[:, 0], number)]
