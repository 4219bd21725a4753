"""A polar power flow and OPF in SciPy, with hooks for the edits that the tests make in Pyomo."""

import numpy as np
from scipy.optimize import minimize, root
from truth import admittance_matrix


def flow(network, demand):
    """Voltages of a case with buses 1..n, where demand(vm, load) is the complex per-unit demand."""
    bus, gen, y = network.bus, network.gen, admittance_matrix(network)
    at, load = gen[:, 0].astype(int) - 1, (bus[:, 2] + 1j * bus[:, 3]) / network.base_mva
    pg, v_set = np.bincount(at, gen[:, 1] / network.base_mva, len(bus)), np.ones(len(bus))
    v_set[at] = gen[:, 5]

    def mismatch(x):
        vm, va = np.split(x, 2)
        v = vm * np.exp(1j * va)
        made = v * (y @ v).conj() + demand(vm, load.copy())
        active = np.where(bus[:, 1] == 3, va, made.real - pg)
        return np.r_[active, np.where(bus[:, 1] == 1, made.imag, vm - v_set)]

    found = root(mismatch, np.r_[v_set, np.zeros(len(bus))], tol=1e-12)
    assert np.abs(found.fun).max() < 1e-9
    vm, va = np.split(found.x, 2)
    return vm * np.exp(1j * va)


def least(network, objective, limit=lambda pg, qg: 1.0, control=(0, 0), admittances=None):
    """The least objective(pg) and its control, without branch limits, where limit(pg, qg) ≥ 0.

    `admittances(control)` is Y."""
    bus, gen, base, n = network.bus, network.gen, network.base_mva, len(network.bus)
    at = np.eye(n)[:, gen[:, 0].astype(int) - 1]
    y = admittance_matrix(network)

    def parts(x):
        return np.split(x, np.cumsum([n, n, len(gen), len(gen)]))

    def balance(x):
        vm, va, pg, qg, (u,) = parts(x)
        v = vm * np.exp(1j * va)
        left = (
            at @ (pg + 1j * qg)
            - (bus[:, 2] + 1j * bus[:, 3]) / base
            - v * ((admittances(u) if admittances else y) @ v).conj()
        )
        return np.r_[left.real, left.imag, va[0]]

    bounds = np.vstack(
        [bus[:, [12, 11]], [[-1, 1]] * n, gen[:, [9, 8]] / base, gen[:, [4, 3]] / base, control]
    )
    found = minimize(
        lambda x: objective(parts(x)[2]),
        bounds.mean(axis=1),
        method="SLSQP",
        bounds=bounds,
        constraints=[
            {"type": "eq", "fun": balance},
            {"type": "ineq", "fun": lambda x: limit(*parts(x)[2:4])},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert np.abs(balance(found.x)).max() < 1e-7
    return found.fun, found.x[-1]
