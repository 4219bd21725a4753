"""What joins the OPFs of a schedule's periods t, which last h_t hours:

    energy[k, t] = energy[k, t − 1] + h_t (η charge − discharge / η) + lack[k, t]
    change[g, t] = pg[g] in period t − pg[g] in period t − 1

Each limit is a bound. That of `lack` is zero, and gives way only to show a store at fault.
"""

from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo

from spice_pyomo.uncertainty import Store


def link_model(
    periods: Sequence[Any], hours: Sequence[float], stores: Sequence[Store], base_mva: float
) -> Any:
    """The `periods` are OPF models, whose variables it shares."""
    m = pyo.ConcreteModel("links")
    m.energy, m.lack, m.change = (pyo.Var(pyo.Any, dense=False) for _ in range(3))
    m.stored, m.ramp = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    for k, store in enumerate(stores):
        before = initial = store.initial_mwh / base_mva
        for t, (period, length) in enumerate(zip(periods, hours, strict=True)):
            own, energy, lack = period.stores_, m.energy[k, t], m.lack[k, t]
            energy.bounds, lack.bounds = (0.0, store.energy_mwh / base_mva), (0.0, 0.0)
            inflow = store.efficiency * own.charge[k] - own.discharge[k] / store.efficiency
            m.stored[k, t] = energy == (gained := before + length * inflow) + lack
            energy.set_value(pyo.value(gained), skip_validation=True)
            lack.value, before = 0.0, energy
        energy.setlb(initial)
    return m


def add_ramp(m: Any, periods: Sequence[Any], unit: int, t: int, most: float) -> None:
    change, difference = m.change[unit, t], periods[t].pg[unit] - periods[t - 1].pg[unit]
    change.value = pyo.value(difference)
    change.bounds = -most, most
    m.ramp[unit, t] = change == difference
