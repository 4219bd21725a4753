"""Chance-constrained OPF in which every unit answers each input in its own way.

The whole OPF is projected with no rule for the generators, so each P and Q is a free expansion.
"""

from statistics import NormalDist

import pyomo.environ as pyo

import spice_pyomo as sp


def with_free_recourse(network, uncertainty):
    m = sp.optimal_power_flow_model(network, uncertainty)
    for rule in (m.recourse, m.total_imbalance, m.voltage_control, m.real_reference):
        rule.deactivate()
    for b in m.slack_buses:  # which now only fixes the angle
        m.imaginary_reference[b].set_value(m.vi[b] == 0)
    m.angle_limit.deactivate()
    return m


def solved(m, degree, multiplier):
    """The projected model, with each limit held that many standard deviations from the mean."""
    solver = pyo.SolverFactory("spice.ipopt")
    pyo.assert_optimal_termination(solver.solve(m))  # the deterministic OPF is the start
    projected = None
    for d in range(1, degree + 1):  # and each degree starts the next
        projected = pyo.TransformationFactory("spice.galerkin").create_using(
            m, degree=d, multiplier=multiplier, start=projected, cones=True
        )
        pyo.assert_optimal_termination(solver.solve(projected))
    return projected


if __name__ == "__main__":
    network = sp.read_case("case30_as")
    uncertainty = sp.load_areas(network, areas=2, epsilon=0.03)
    result = solved(with_free_recourse(network, uncertainty), 1, NormalDist().inv_cdf(0.95))
    print(f"Expected cost: {pyo.value(result.cost):,.2f}")
    for g in range(1, 7):
        print(
            f"Generator {g}, MW per input:", [round(100 * result.pg[g, k].value, 2) for k in (1, 2)]
        )
