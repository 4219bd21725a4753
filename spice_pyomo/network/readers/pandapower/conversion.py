"""Have pandapower convert a network, and solve it where a notice needs a number."""

import copy
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.converted import optional
from spice_pyomo.network.readers.pandapower.tables import in_service
from spice_pyomo.support import Array

_WORK = "Reading a pandapower network"
# The options of `runpp` that shape the grid, with its defaults. `user_pf_options` overrule them.
_GRID_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "enforce_p_lims": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_model": "t",
}
# Tables whose power flow has equations of its own. A DC grid acts only through these converters.
DEVICES = "svc", "ssc", "tcsc", "vsc", "vsc_stacked"
_DC_GRID = "bus_dc", "line_dc", "load_dc", "source_dc"
# The sign of each one's injection. The converter would subtract them from the demand.
INJECTIONS = {"sgen": 1, "storage": -1, "asymmetric_sgen": 1}


@dataclass(frozen=True, eq=False)
class Conversion:
    """`net` as the converter's tables, which name a bus by its row. Rows out of service stay."""

    net: Any
    bus: Array
    gen: Array
    branch: Array
    bus_row: Array  # by a bus's index in `net`
    bus_number: Array  # by row: the least index of the buses that switches join, or a new number
    gen_indices: dict[str, Any]  # by table, in the order of the rows
    branch_indices: dict[str, Any]  # likewise

    def rows(self, table: Any) -> Array:
        """The bus row of each element."""
        return self.bus_row[table["bus"].to_numpy(int)]

    @cached_property
    def live(self) -> Array:
        """A mask of the bus rows that a slack reaches."""
        return self.bus[:, c.BUS_TYPE] != c.NONE

    @cached_property
    def branch_sources(self) -> list[tuple[str, int]]:
        """Each branch row's table and index."""
        return [(name, i) for name, indices in self.branch_indices.items() for i in indices]

    def running(self, name: str) -> Any:
        """The elements of a table that are in service, at a bus that a slack reaches."""
        table = in_service(self.net[name])
        return table[self.live[self.rows(table)]]

    @cached_property
    def solved(self) -> Any:
        """A copy of `net` with the results of `runpp`, or None if that finds none."""
        return self.runpp()

    def runpp(self, *, run_control: bool = False, **options: Any) -> Any:
        """As `solved`, with more options."""
        pandapower, net = optional("pandapower", _WORK), copy.deepcopy(self.net)
        stored = user_options(net)
        kept = {
            key: stored[key] for key in (*_GRID_OPTIONS, "voltage_depend_loads") if key in stored
        }
        net["user_pf_options"] = kept | options
        net["vsc_stacked"] = in_service(net["vsc_stacked"])  # `runpp` does not heed that column
        net.pop("q_capability_characteristic", None)  # the units' columns hold its limits by now
        try:
            with warnings.catch_warnings(action="ignore"):
                # Compiling with numba takes longer than one power flow without it.
                pandapower.runpp(net, run_control=run_control, numba=False, lightsim2grid=False)
        except Exception:  # it fails in many ways, and the notices then say so
            return None
        return net


def user_options(net: Any) -> dict[str, Any]:
    return dict(net.get("user_pf_options") or {})


def convert(net: Any) -> Conversion:
    """The AC grid of `net`, without `DEVICES`, DC lines and `INJECTIONS`."""
    auxiliary, pd2ppc = (optional(f"pandapower.{part}", _WORK) for part in ("auxiliary", "pd2ppc"))
    plain, stored = copy.deepcopy(net), user_options(net)
    for name in (*DEVICES, "dcline", *_DC_GRID, *INJECTIONS):
        plain[name] = plain[name].iloc[:0]
    plain["_options"] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            # The public `to_ppc` lacks most of the options, and the rows that are out of service.
            auxiliary._add_ppc_options(  # noqa: SLF001
                plain,
                mode="pf",
                check_connectivity=True,
                enforce_q_lims=False,
                recycle=None,
                init_vm_pu="flat",
                init_va_degree="flat",
                **{key: stored.get(key, default) for key, default in _GRID_OPTIONS.items()},
            )
            case, _ = pd2ppc._pd2ppc(plain)  # noqa: SLF001
    except Exception as error:  # it has no exception of its own
        raise InputError(
            f"pandapower cannot convert this network ({type(error).__name__}: {error!s:.200}). "
            "Check it with pandapower.diagnostic."
        ) from None

    lookups, indices = plain["_pd2ppc_lookups"], net.bus.index.to_numpy()
    number = indices.max() + 1 + np.arange(len(case["bus"]))
    np.minimum.at(number, lookups["bus"][indices], indices)
    branch_indices = {name: net[name].index for name in lookups["branch"]}
    if "trafo3w" in branch_indices:  # all high-voltage windings, then the medium, then the low
        branch_indices["trafo3w"] = np.tile(net.trafo3w.index, 3)
    if "switch" in branch_indices:
        branch_indices["switch"] = net.switch.index[plain["_impedance_bb_switches"]]
    return Conversion(
        net=net,
        bus=case["bus"][:, : c.VMIN + 1],
        gen=case["gen"][:, : c.PMIN + 1],
        branch=np.real(case["branch"]),
        bus_row=lookups["bus"],
        bus_number=number,
        gen_indices={t: net[t].index[plain["_is_elements"][t]] for t in plain["_gen_order"]},
        branch_indices=branch_indices,
    )
