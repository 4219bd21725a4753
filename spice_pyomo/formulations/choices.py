"""Plants, DC lines and stores as decisions of an OPF.

The demand counts each as the network has it, and moves by whatever is chosen otherwise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from spice_pyomo.formulations.description import describe
from spice_pyomo.formulations.zip_loads import add_to_netted, linear_parts
from spice_pyomo.network import Network, rows_of
from spice_pyomo.network import columns as c
from spice_pyomo.uncertainty import Store, Uncertainty

_VARIABLES = (
    "plants_.share",
    "plants_.q_set",
    "dc_lines_.sent",
    "stores_.charge",
    "stores_.discharge",
)


def add_plants(m: Any, network: Network, uncertainty: Uncertainty) -> None:
    """The block `plants_`: p + j q = share × what is available + j q_set, by the plant's name."""
    table, base = uncertainty.source_table, network.base_mva
    assert table.freedom is not None
    m.plants_ = block = pyo.Block()
    entries, sources = table.plants, table.source[table.plants]
    block.names = pyo.Set(initialize=[table.names[i] for i in sources])
    block.share, block.q_set = pyo.Var(block.names, bounds=(0, 1)), pyo.Var(block.names)
    block.p, block.q = pyo.Expression(block.names), pyo.Expression(block.names)
    slopes = sparse.diags_array(table.slope_mva[entries] / -base) @ uncertainty.mixing[sources]
    settings, xi = table.settings(network.grid.plant_settings).tolist(), list(m.xi.values())
    for k, (bus, _, share, mvar), mean, row, (curtail, least, most) in zip(
        block.names,
        settings,
        (table.available_mva[entries] / base).tolist(),
        sparse.csr_array(slopes),
        table.freedom[sources].tolist(),
        strict=True,
    ):
        block.share[k].value, block.q_set[k].value = share, mvar / base
        block.share[k].fixed, block.q_set[k].fixed = not curtail, not (least or most)
        block.q_set[k].bounds = (least / base, most / base) if least or most else (None, None)
        errors = linear_parts(row, xi) if xi else (0, 0)
        p, q = mean.real + errors[0], mean.imag + errors[1]
        block.p[k], block.q[k] = block.share[k] * p, block.share[k] * q + block.q_set[k]
        _inject(m, int(bus), "p", block.p[k] - share * p)
        _inject(m, int(bus), "q", block.q[k] - share * q - mvar / base)


def add_dc_flows(m: Any, network: Network) -> None:
    """The block `dc_lines_`: each line delivers what is `sent`, less its losses."""
    rows, base = network.grid.dc.rows, network.base_mva
    m.dc_lines_ = block = pyo.Block()
    describe(m, dc_flows=True)
    block.sent = pyo.Var((rows + 1).tolist())
    for sent, line in zip(block.sent.values(), rows_of(network, "dcline")[rows], strict=True):
        sent.value = now = float(line[c.DC_PF] / base)
        sent.bounds = np.divide(line[[c.DC_PMIN, c.DC_PMAX]], base).tolist()
        _inject(m, int(line[c.F_BUS]), "p", now - sent)
        _inject(m, int(line[c.T_BUS]), "p", float(1 - line[c.LOSS1]) * (sent - now))


def add_stores(m: Any, network: Network, stores: Sequence[Store]) -> None:
    """The block `stores_`, by their position. The network has them idle."""
    m.stores_ = block = pyo.Block()
    limits = {k: (0.0, store.power_mw / network.base_mva) for k, store in enumerate(stores)}
    block.charge = pyo.Var(list(limits), bounds=limits, initialize=0.0)
    block.discharge = pyo.Var(list(limits), bounds=limits, initialize=0.0)
    for k, store in enumerate(stores):
        _inject(m, store.bus, "p", block.discharge[k] - block.charge[k])


def choice_variables(m: Any) -> list[Any]:
    found = map(m.find_component, _VARIABLES)
    return [variable for own in found if own is not None for variable in own.values()]


def choice_sizes(m: Any, power: float) -> dict[int, float]:
    """By the variables' `id`."""
    return {
        id(v): 1.0 if v.parent_component().local_name == "share" else power
        for v in choice_variables(m)
    }


def _inject(m: Any, bus: int, part: str, more: Any) -> None:
    demand = m.component(f"{part}d")[bus]
    demand.expr = demand.expr - more
    add_to_netted(m, bus, part, more)
