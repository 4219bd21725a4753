"""The paper's study on lightsim2grid: the unit of time, and an independent answer."""

import time
from collections.abc import Mapping

import numpy as np
from lightsim2grid.lightsim2grid_cpp import AlgorithmType, InjectionSweepCPP, RefactorPolicyType
from lightsim2grid.network import init_from_matpower

import spice_pyomo as sp


class Peer:
    """Load areas with equal-share recourse, written from the paper and not from our code.

    `seconds` is the time that lightsim2grid itself took in the last `solve`.
    """

    def __init__(self, network: sp.Network, areas: Mapping[int, int], epsilon: float) -> None:
        self.case, self.epsilon, self.seconds = network.to_dict(), epsilon, 0.0
        self.grid = init_from_matpower(self.case)
        bus, gen = self.case["bus"], self.case["gen"]
        loads = list(self.grid.get_loads())
        labels = sorted(set(areas.values()))
        self.area = np.array([labels.index(areas[int(bus[load.bus_id, 0])]) for load in loads])
        self.load_p = np.array([load.target_p_mw for load in loads])
        self.load_q = np.array([load.target_q_mvar for load in loads])
        moves = (gen[:, 7] > 0) & (gen[:, 8] > gen[:, 9])
        self.shares = moves / moves.sum()
        self.grid.change_algorithm(AlgorithmType.NR_KLU)
        self.nominal = self.grid.ac_pf(bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])), 30, 1e-8)
        if not len(self.nominal):
            raise RuntimeError(f"lightsim2grid finds no power flow for {network.name}")

    def solve(self, xi: np.ndarray, *, outputs: bool = False) -> InjectionSweepCPP:
        """Power flows at the (M, n) inputs, to 1e-8, by chord steps on two threads."""
        factor = 1 + self.epsilon * xi[:, self.area]
        load_p, load_q = self.load_p * factor, self.load_q * factor
        change = load_p.sum(axis=1) - self.load_p.sum()
        gen_p = self.case["gen"][:, 1] + np.outer(change, self.shares)
        tables = [np.ascontiguousarray(t) for t in (gen_p, np.zeros((len(xi), 0)), load_p, load_q)]

        sweep = InjectionSweepCPP(self.grid)
        sweep.change_algorithm(AlgorithmType.NR_KLU)
        config = sweep.get_algo_config()
        scaling, _, *rest = config.int_params
        config.int_params = [scaling, int(RefactorPolicyType.Chord), *rest]
        sweep.set_algo_config(config)
        sweep.nb_thread, sweep.compute_gen_results = 2, outputs
        began = time.perf_counter()
        sweep.compute_Vs(*tables, self.nominal, 100, 1e-8)
        self.seconds = time.perf_counter() - began
        if sweep.nb_converged() != len(xi):
            raise RuntimeError(f"lightsim2grid solved {sweep.nb_converged()} of {len(xi)} samples")
        return sweep

    def voltages(self, xi: np.ndarray) -> np.ndarray:
        """(M, buses) complex voltages."""
        return np.array(self.solve(xi).get_voltages()[:, : len(self.case["bus"])])

    def apparent_power(self, voltages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(M, branches) MVA at the from and to ends."""
        at_from, at_to = self.complex_power(voltages)
        return abs(at_from), abs(at_to)

    def complex_power(self, voltages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the textbook branch model."""
        branch = self.case["branch"][self.case["branch"][:, 10] > 0]
        position = {number: i for i, number in enumerate(self.case["bus"][:, 0])}
        near, far = (voltages[:, [position[b] for b in branch[:, end]]] for end in (0, 1))
        near = near / (
            np.where(branch[:, 8], branch[:, 8], 1) * np.exp(1j * np.radians(branch[:, 9]))
        )
        series, charging = (near - far) / (branch[:, 2] + 1j * branch[:, 3]), 0.5j * branch[:, 4]
        base = self.case["baseMVA"]
        return base * near * (series + charging * near).conj(), base * far * (
            charging * far - series
        ).conj()
