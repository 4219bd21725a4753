"""The deterministic AC power flow as a Pyomo model: build it, read it, solve it."""

import pyomo.environ as pyo

import spice_pyomo as sp

network = sp.read_case("case14_ieee")
model = sp.power_flow_model(network)

for equation in (model.active_balance[2], model.recourse[1], model.voltage_control[2]):
    print(f"{equation.name}: {equation.expr}")

results = pyo.SolverFactory("spice.ipopt").solve(model)
pyo.assert_optimal_termination(results)

voltage = {b: complex(model.vr[b].value, model.vi[b].value) for b in model.buses}
print(f"Voltage at bus 14: {abs(voltage[14]):.6f} p.u.")
print(f"The slack generator makes {model.pg[1].value * network.base_mva:.2f} MW")
