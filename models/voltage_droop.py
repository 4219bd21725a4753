"""An extension: generators let their voltage sag as their reactive output rises."""

import pyomo.environ as pyo

import spice_pyomo as sp

DROOP = 0.04  # per unit of voltage per unit of reactive power


def with_droop(network, uncertainty):
    m = sp.power_flow_model(network, uncertainty)
    m.voltage_control.deactivate()  # the law that droop replaces
    m.droop = pyo.Constraint(m.held_buses)
    m.regulates = pyo.Suffix()  # with saturate, a bus at its reactive limit gives up its droop
    for b in m.voltage_control:
        output = sum(m.qg[g] for g in m.generators if network.gen[g - 1, 0] == b)
        m.droop[b] = pyo.sqrt(m.vr[b] ** 2 + m.vi[b] ** 2) == m.v_set[b] - DROOP * output
        m.regulates[m.droop[b]] = b
    return m


if __name__ == "__main__":
    network = sp.read_case("case14_ieee")
    uncertainty = sp.load_areas(network, areas=3, epsilon=0.05)
    model = with_droop(network, uncertainty)
    expansion = sp.spice(network, uncertainty, model=model)
    print(expansion.summary(quantities=["qg_mvar"])[["mean", "std"]])
    print(sp.check_expansion(expansion, model=model).errors)
    print(sp.spice(network, uncertainty, model=model, saturate=True).saturation().head())
