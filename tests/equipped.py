"""A grid with every kind of equipment, and its power flow in polar form, by separate arithmetic."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy.optimize import root
from truth import admittance_matrix

import spice_pyomo as sp

SHARES = {2: 1.0, 3: 2.0}  # of the plants that hold bus 7
ZIP = {5: (0.5, 0.3, 0.0, 1.0), 7: (1.0, 0.0, 0.2, 0.0), 9: (0.0, 0.6, 0.0, 0.0)}
SENT, RECEIVED, FIXED, WIND = 20.0, 18.5, 25 + 4j, 30.0
EPSILON, WIND_STD = 0.04, 4.0


def equipped():
    """WSCC's nine buses and a spur to bus 10, where a DC line from bus 4 ends."""
    case = sp.read_case("matpower:case9").to_dict()
    case["bus"] = np.vstack([case["bus"], [10, 1, 5, 2, 0, 0, 1, 1, 0, 345, 1, 1.1, 0.9]])
    case["branch"] = np.vstack([case["branch"], case["branch"][1]])
    case["branch"][-1, :2], case["branch"][6, 5:8] = (5, 10), 100
    case["gen"][:, [1, 3, 4, 5]] = [
        [60, 300, -300, 1.04],
        [110, -3.7, -60, 1.02],
        [90, -2, -60, 1.02],
    ]
    case["dcline"] = [[4, 10, 1, SENT, 0, -3, 0, 0, 1.01, 0, 50, 0, 0, -40, 40, 0.5, 0.05]]
    case["zip_load"] = [[bus, *shares] for bus, shares in ZIP.items()]
    case["remote_control"] = [[bus, 7, share, 0] for bus, share in SHARES.items()]
    case["fixed_injection"] = [[5, FIXED.real, FIXED.imag]]
    case["bus"][4, 2:4] -= FIXED.real, FIXED.imag
    return sp.read_case(case, current_ratings=True, dc_control=True)


def study(network):
    """The inputs are the loads of buses 5 and 7, the others, and a plant beside the load at 5."""
    areas = {"by": {5: "a", 7: "a", 9: "b", 10: "b"}, "epsilon": EPSILON}
    wind = {"bus": 5, "forecast_mw": WIND, "std_mw": WIND_STD, "replaces": False}
    return sp.read_uncertainty(network, {"areas": areas, "wind": wind})


def polar(network, xi=(0, 0, 0), *, saturate=False, shared=False, branch=None, unit=None):
    """Voltages, outputs, and each branch's larger current. The three units share equally, and with
    `saturate` the plants' sides are found by trying all. Their active limits are never reached."""
    bus, gen, base = network.bus, network.gen, network.base_mva
    lines = np.delete(network.branch, [branch - 1] if branch else [], axis=0)
    cut_off = {4: 3, 7: 2, 10: 10}.get(branch)
    y = admittance_matrix(SimpleNamespace(bus=bus, base_mva=base, branch=lines)) * base
    running = np.array([g + 1 not in (unit, cut_off) for g in range(3)])
    load = (bus[:, 2] + 1j * bus[:, 3]) * (1 + EPSILON * np.where(bus[:, 0] < 8, *xi[:2]))
    injected, shares = np.zeros(10, complex), np.zeros((4, 10))
    injected[4] = FIXED + WIND + WIND_STD * xi[2]
    injected[[3, 9]] = np.array([-SENT - 3j, RECEIVED]) * (cut_off != 10)
    shares[:, [b - 1 for b in ZIP]] = np.transpose(list(ZIP.values()))
    change = (
        load.real.sum() - bus[:, 2].sum() - WIND - WIND_STD * xi[2] + network.forecast[:, 1].sum()
    )

    def mismatch(x, sides):
        vm, va, qg, (converter, slack, level) = np.split(x, [10, 20, 23])
        v, rise = vm * np.exp(1j * va), shares * np.array([vm - 1, vm**2 - 1] * 2)
        drawn = load + load.real * rise[:2].sum(axis=0) + 1j * load.imag * rise[2:].sum(axis=0)
        pooled = saturate or shared
        pg = running * (gen[:3, 1] + (change + pooled * slack) / running.sum())
        pg[0] += slack * (not pooled)
        power = v * (y @ v).conj() + drawn - injected
        power[:3] -= pg + 1j * qg
        power[9] -= 1j * converter
        if cut_off:
            power[cut_off - 1] = complex(vm[cut_off - 1] - 1, va[cut_off - 1])
        wanted = [
            [gen[g, 4], level * SHARES[g + 1], gen[g, 3]][side + 1] * running[g]
            for g, side in zip((1, 2), sides, strict=True)
        ]
        holds = any(running[g] and not side for g, side in zip((1, 2), sides, strict=True))
        laws = va[0], vm[0] - gen[0, 5], vm[6] - gen[1, 5] if holds else level
        last = converter if cut_off == 10 else vm[9] - gen[3, 5]
        mismatch.pg = pg
        return np.r_[power.real / base, power.imag / base, qg[1:] - wanted, laws, last]

    for sides in product((0, 1, -1) if saturate else (0,), repeat=2):
        found = root(mismatch, np.r_[np.ones(10), np.zeros(16)], (sides,), tol=1e-13)
        vm, va, qg, (_, _, level) = np.split(found.x, [10, 20, 23])
        live = [(g, side) for g, side in zip((1, 2), sides, strict=True) if running[g]]
        if all(side for _, side in live):
            level = 1e12 * (gen[1, 5] - vm[6])
        clipped = [np.clip(level * SHARES[g + 1], *gen[g, [4, 3]]) - qg[g] for g, _ in live]
        if np.abs(mismatch(found.x, sides)).max() < 1e-9 and np.allclose(
            np.array(clipped) * saturate, 0, atol=1e-6
        ):
            v, (f, t) = vm * np.exp(1j * va), lines[:, :2].T.astype(int) - 1
            series, shunt = (v[f] - v[t]) / (lines[:, 2] + 1j * lines[:, 3]), 0.5j * lines[:, 4]
            current = np.maximum(abs(series + shunt * v[f]), abs(shunt * v[t] - series))
            loading = current * base / lines[:, 5]
            vm[cut_off - 1 if cut_off else []] = np.nan
            return SimpleNamespace(vm=vm, pg=mismatch.pg, qg=qg, loading=loading, sides=sides)
    raise AssertionError("no power flow")


def with_wind(network):
    return replace(network, forecast=[[5, WIND, 0]])
