"""An extension: loads that mix constant impedance, constant current and constant power."""

import pyomo.environ as pyo

import spice_pyomo as sp

IMPEDANCE, CURRENT, POWER = 0.4, 0.3, 0.3


def with_zip_loads(network, uncertainty):
    m = sp.power_flow_model(network, uncertainty)
    for b in m.buses:  # pd and qd are the demand as the power balance sees it
        square = m.vr[b] ** 2 + m.vi[b] ** 2
        factor = IMPEDANCE * square + CURRENT * pyo.sqrt(square) + POWER
        m.pd[b] = m.pd[b].expr * factor
        m.qd[b] = m.qd[b].expr * factor
    return m


if __name__ == "__main__":
    network = sp.read_case("case14_ieee")
    uncertainty = sp.load_areas(network, areas=3, epsilon=0.05)
    model = with_zip_loads(network, uncertainty)
    expansion = sp.spice(network, uncertainty, model=model)
    print(expansion.summary(quantities=["vm_pu"])[["mean", "std"]])
    print(sp.check_expansion(expansion, model=model).errors)
