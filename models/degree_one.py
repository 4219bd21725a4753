"""The degree-1 polynomial chaos system: the power flow, projected on 1, ξ1, ..., ξn."""

import math

import pyomo.environ as pyo

import spice_pyomo as sp

network = sp.read_case("case14_ieee")
uncertainty = sp.load_areas(network, areas=3, epsilon=0.05)
model = sp.power_flow_model(network, uncertainty)

# Every variable and equation gains a last index: its basis function.
projected = pyo.TransformationFactory("spice.galerkin").create_using(model, degree=1)
print(f"{projected.active_balance[14, 1].name}: {projected.active_balance[14, 1].expr}")

results = pyo.SolverFactory("spice.ipopt").solve(projected)
pyo.assert_optimal_termination(results)

# The basis is orthonormal: coefficient 0 is the mean, and the others' norm the deviation.
mean, *slopes = (projected.pg[1, k].value * network.base_mva for k in projected.basis)
print(f"Generator 1: mean {mean:.2f} MW, deviation {math.hypot(*slopes):.2f} MW")
