"""The paper's Algorithm 1, step by step. It is what sp.spice does with safeguard=False."""

import pyomo.environ as pyo

import spice_pyomo as sp

CUTOFF = 1e-4  # large, so that a small grid has something to drop

network = sp.read_case("case30_ieee")
uncertainty = sp.load_areas(network, areas=4, epsilon=0.03)
galerkin = pyo.TransformationFactory("spice.galerkin")
ipopt = pyo.SolverFactory("spice.ipopt", options={"tol": 1e-10})

# 1. The power flow.
model = sp.power_flow_model(network, uncertainty)
pyo.assert_optimal_termination(ipopt.solve(model))

# 2. Degree 1. Its means start from the power flow's values.
first = galerkin.create_using(model, degree=1)
pyo.assert_optimal_termination(ipopt.solve(first))

# 3. Degree 2 without its fourth-order terms, as least squares, starting from degree 1.
second = galerkin.create_using(model, degree=2, truncate=True, least_squares=True, start=first)

# 4. The cutoff. The solver takes fixed variables out of the problem.
dropped = 0
for name in ("vr", "vi"):
    for bus in model.buses - model.slack_buses:
        slopes = [abs(first.component(name)[bus, 1 + j].value) for j in model.inputs]
        for k in second.basis:
            match second.basis_inputs[k]:
                case (i, j) if slopes[i] * slopes[j] < CUTOFF * max(slopes):
                    second.component(name)[bus, k].fix(0.0)
                    dropped += 1

# 5. The least-squares solve.
results = ipopt.solve(second)
pyo.assert_optimal_termination(results)
print(f"Dropped {dropped} coefficients; {results.problem.number_of_variables} variables are left")
print(f"Sum of squared residuals: {pyo.value(second.squared_residuals):.2e}")
print(f"Mean reactive output of generator 2: {second.qg[2, 0].value * network.base_mva:.4f} MVAr")
