"""The power flow after an outage, in polar arithmetic that shares nothing with the package."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

import spice_pyomo as sp

_CYCLING = 15
_LONGEST_STEP = 0.2  # in radians or p.u.


@dataclass(frozen=True)
class Flow:
    """By row of the case, in its units, with NaN for what is lost. `shortage` is in MW."""

    vm: np.ndarray
    mva: np.ndarray
    pg: np.ndarray
    q_bus: np.ndarray
    shortage: float


class AfterOutage:
    """For a case of one island. The part with the most load goes on, and its units share every
    change by their `weights`, which are by row."""

    def __init__(self, network: sp.Network, outage: Any, weights: Any, *, saturate: bool) -> None:
        case = network.to_dict()
        bus, gen, branch = self.bus, self.gen, self.branch = [
            case[key] for key in ("bus", "gen", "branch")
        ]
        branch[[row - 1 for row in outage.branches], 10] = 0
        gen[[row - 1 for row in outage.generators], 7] = 0
        self.base, self.saturate, size = network.base_mva, saturate, len(bus)
        row = {number: i for i, number in enumerate(bus[:, 0])}
        self.f, self.t, self.at = (
            np.array([row[b] for b in column]) for column in (*branch[:, :2].T, gen[:, 0])
        )
        closed = branch[:, 10] > 0
        links = sparse.csr_array((closed[closed], (self.f[closed], self.t[closed])), (size, size))
        part = connected_components(links, directed=False)[1]
        self.live = part == np.bincount(part, np.maximum(bus[:, 2], 0)).argmax()
        self.closed, self.on = closed & self.live[self.f], (gen[:, 7] > 0) & self.live[self.at]
        self.weights = np.asarray(weights) * self.on
        self.weights = self.weights / self.weights.sum()

        series = self.closed / (branch[:, 2] + 1j * branch[:, 3])
        ratio = np.where(branch[:, 8], branch[:, 8], 1) * np.exp(1j * np.radians(branch[:, 9]))
        own = series + 0.5j * branch[:, 4] * self.closed
        self.parts = own / abs(ratio) ** 2, -series / ratio.conj(), -series / ratio, own
        places = np.r_[self.f, self.f, self.t, self.t], np.r_[self.f, self.t, self.f, self.t]
        shunts = sparse.diags_array((bus[:, 4] + 1j * bus[:, 5]) / self.base)
        self.y = sparse.csr_array((np.concatenate(self.parts), places), (size, size)) + shunts
        self.regulating = self.on & (bus[self.at, 1] > 1)
        self.held = self._by_bus(self.regulating) > 0
        self.q_limits = [self._by_bus(np.where(self.regulating, gen[:, i], 0)) for i in (4, 3)]
        at_slack = self.on & (bus[self.at, 1] == 3)
        largest = self.at[np.argmax(np.where(self.regulating, gen[:, 8], -np.inf))]
        self.slack = np.argmax(at_slack if at_slack.any() else self.on & (self.at == largest))
        self.v_set = np.zeros(size)
        self.v_set[self.at[self.on]] = gen[self.on, 5]

    def _by_bus(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.at, values, len(self.bus))

    def _outputs(self, total: float) -> np.ndarray:
        """By bisection on the common level. What no unit can make falls on the slack unit."""
        set_points, (high, low) = self.gen[:, 1], self.gen[:, 8:10].T
        limits = np.minimum(low, set_points), np.maximum(high, set_points)
        levels = [-1e8, 1e8]
        for _ in range(64):
            outputs = set_points + self.weights * (level := sum(levels) / 2)
            outputs = (np.clip(outputs, *limits) if self.saturate else outputs) * self.on
            levels[int(outputs.sum() > total)] = level
        outputs[self.slack] += total - outputs.sum()
        return outputs

    def solve(self, factors: Any = 1.0) -> Flow | None:
        """With each bus's load times its factor. None if no solution is found."""
        demand = (self.bus[:, 2] + 1j * self.bus[:, 3]) * factors
        demand = demand - 1j * self._by_bus(self.gen[:, 2] * (self.on & ~self.regulating))
        v = self.bus[:, 7] * np.exp(1j * np.radians(self.bus[:, 8]))
        sides, (low, high) = np.zeros(len(v), dtype=int), self.q_limits
        switches = np.zeros_like(sides)
        for turn in range(200):
            fixed = np.where(sides > 0, high, np.where(sides < 0, low, 0))
            if (found := self._newton(v, demand - 1j * fixed, self.held & (sides == 0))) is None:
                return None
            v, pg = found
            q = (v * (self.y @ v).conj()).imag * self.base + demand.imag
            free = self.held & (sides == 0) & self.saturate
            due = sides + 1 * (free & (q > high + 1e-6)) - 1 * (free & (q < low - 1e-6))
            # Behind a series capacitor more Q lowers the voltage, and letting go would cycle.
            due[(sides * (abs(v) - self.v_set) > 1e-9) & (switches < _CYCLING)] = 0
            if (due == sides).all():
                return self._flow(v, pg, q)
            moves = np.flatnonzero(due != sides)[: 1 if turn > 12 else None]
            sides[moves] = due[moves]
            switches[moves] += 1
        return None

    def _newton(self, v: np.ndarray, demand: np.ndarray, held: np.ndarray) -> Any:
        """The unknowns are the angles, the free magnitudes, and the units' total output."""
        live, free = np.flatnonzero(self.live), np.flatnonzero(self.live & ~held)
        vm, va, total = np.where(held, self.v_set, abs(v)), np.angle(v), self.gen[self.on, 1].sum()
        for _ in range(30):
            v, pg = vm * np.exp(1j * va), self._outputs(total)
            current = self.y @ v
            gap = v * current.conj() + (demand - self._by_bus(pg)) / self.base
            residual = np.r_[gap.real[live], gap.imag[free]]
            if abs(residual).max() < 1e-9:
                return v, pg
            if not abs(residual).max() < 1e6:
                break
            diagonal, unit = sparse.diags_array(v), sparse.diags_array(v / vm)
            by_angle = 1j * diagonal @ (sparse.diags_array(current) - self.y @ diagonal).conj()
            by_size = diagonal @ (self.y @ unit).conj() + sparse.diags_array(current.conj()) @ unit
            shares = (self._outputs(total + 1e-3) - pg) / 1e-3
            by_total = sparse.csr_array(-self._by_bus(shares)[:, None] / self.base + 0j)
            whole = sparse.hstack([by_angle[:, live[1:]], by_size[:, free], by_total], "csr")
            step = spsolve(sparse.vstack([whole[live].real, whole[free].imag], "csc"), residual)
            step /= max(1, abs(step[:-1]).max() / _LONGEST_STEP)
            va[live[1:]] -= step[: len(live) - 1]
            vm[free] -= step[len(live) - 1 : -1]
            total -= step[-1]
        return None

    def _flow(self, v: np.ndarray, pg: np.ndarray, q: np.ndarray) -> Flow:
        near, far = v[self.f], v[self.t]
        ff, ft, tf, tt = self.parts
        mva = np.maximum(abs(near * (ff * near + ft * far)), abs(far * (tf * near + tt * far)))
        beyond = (pg - np.clip(pg, self.gen[:, 9], self.gen[:, 8]))[self.on].sum()
        return Flow(
            vm=np.where(self.live, abs(v), np.nan),
            mva=np.where(self.closed, mva * self.base, np.nan),
            pg=np.where(self.on, pg, np.nan),
            q_bus=np.where(self.held, q, np.nan),
            shortage=abs(beyond) * self.saturate,
        )

    def excesses(self, flow: Flow, outages: Any) -> np.ndarray:
        """By how much each limit is passed, in p.u., after one of these outages."""
        bus, gen, branch, band = self.bus, self.gen, self.branch, outages.voltage_band
        rating = np.maximum(branch[:, 5], branch[:, 5 + "ABC".index(outages.rating)])
        rating = np.where(branch[:, 5] > 0, rating * outages.rating_factor, np.inf)
        powers = [flow.mva - rating, [flow.shortage]]
        if not self.saturate:
            powers += [flow.pg - gen[:, 8], gen[:, 9] - flow.pg]
            powers += [flow.q_bus - self.q_limits[1], self.q_limits[0] - flow.q_bus]
        voltages = flow.vm - bus[:, 11] - band, bus[:, 12] - band - flow.vm
        return np.nan_to_num(np.r_[*voltages, np.concatenate(powers) / self.base], nan=-1)
