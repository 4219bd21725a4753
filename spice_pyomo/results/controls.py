"""How often the taps and switched shunts, which stay at their stored setting, would have moved."""

import warnings

import numpy as np

from spice_pyomo.errors import SpiceWarning
from spice_pyomo.network import columns as c
from spice_pyomo.network.lookup import locate
from spice_pyomo.quantities import Where
from spice_pyomo.results.states import States
from spice_pyomo.results.tables import table_of
from spice_pyomo.support import Array, DataFrame, count, listing, percent, tolerances

# By kind of control: its name, and the quantity that it keeps within its band.
_CONTROLS = {
    c.TAP_BY_VOLTAGE: ("tap of branch", "vm_pu"),
    c.TAP_BY_MVAR: ("tap of branch", "q_from_mvar"),
    c.SHIFT_BY_MW: ("phase shift of branch", "p_from_mw"),
    c.SHUNT_BY_VOLTAGE: ("switched shunt at bus", "vm_pu"),
}
_COLUMNS = {"control": str, "quantity": str, "element": int}
_COLUMNS |= dict.fromkeys(("lower", "upper", "p_below", "p_above", "probability"), float)
_FEW = 0.01  # of the samples
CONTROL_SAMPLES = 1000  # enough to tell that


def control_table(states: States) -> DataFrame:
    layout, grid, rows = states.layout, states.layout.grid, []
    for kind, (label, name) in _CONTROLS.items():
        bands = grid.control_bands[grid.control_bands[:, c.CONTROL] == kind]
        watched = bands[:, c.WATCHED_BUS if name == "vm_pu" else c.DEVICE]
        at = locate(layout.elements(name), watched)
        devices = grid.bus if kind == c.SHUNT_BY_VOLTAGE else grid.branch[grid.yft != 0]
        running = (at >= 0) & np.isin(bands[:, c.DEVICE], devices)
        bands, at = bands[running], at[running]
        for band, i, (below, above) in zip(
            bands, at, _outside(states, name, at, bands), strict=True
        ):
            cells = f"{label} {band[c.DEVICE]:.0f}", name, layout.elements(name)[i]
            rows.append((*cells, *band[c.BAND_MIN :], below, above, below + above))
    table = table_of((dict(zip(_COLUMNS, row, strict=True)) for row in rows), _COLUMNS)
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def _outside(states: States, name: str, at: Array, bands: Array) -> Array:
    """The shares of the samples below and above each band, of the elements `at`."""
    sizes, shares = states.layout.sizes(name), np.zeros((len(at), 2))
    every, room = np.arange(len(sizes)), tolerances.LIMIT * sizes

    def reduce(name: str, where: Where, values: Array) -> Array:
        for i, own in zip(every[where], values, strict=True):
            low, high = bands[at == i, c.BAND_MIN :].T[:, :, None]
            shares[at == i] = np.mean([own < low - room[i], own > high + room[i]], axis=2).T
        return np.empty((len(values), 0))

    if len(at):
        states.by_element([name], reduce, "Controls", ({}, {name: np.isin(every, at)}))
    return shares


def warn_if_controls_would_act(states: States) -> None:
    table = control_table(states).query(f"probability > {_FEW}")
    if len(table):
        worst = (f"the {row.control} ({percent(row.probability)})" for row in table.itertuples())
        warnings.warn(
            f"Taps and switched shunts stay at their stored setting, but "
            f"{count(len(table), 'control')} would have acted in over {_FEW:.0%} of the samples: "
            f"{listing(worst, 5)}. The real grid's voltages and flows near them will differ.",
            SpiceWarning,
            stacklevel=4,
        )
