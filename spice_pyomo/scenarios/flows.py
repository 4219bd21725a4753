"""Each scenario's power flow, from one compiled model."""

from dataclasses import replace

import numpy as np

from spice_pyomo.engines.model.building import own_system, standard_model
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.nominal import require_plausible, solve_nominal, solve_system
from spice_pyomo.engines.power_flow.engine import Engine, Nominal
from spice_pyomo.errors import InputError
from spice_pyomo.formulations import (
    OperatingPoint,
    add_outages,
    description,
    follows_share,
    outage_values,
    slack_buses,
    split_depends_on_output,
)
from spice_pyomo.network import Network
from spice_pyomo.network import columns as c
from spice_pyomo.results import Solution
from spice_pyomo.scenarios.changes import Scenario
from spice_pyomo.support import Array, tolerances
from spice_pyomo.uncertainty import Uncertainty, with_forecast

_OF_UNITS = ("p_set", "participation")


class ScenarioFlows:
    """Solves the base case, at `set_points` if there are any. `base` is then the network with its
    solved voltages and, since a file's slack is often far from its set-point, its solved
    outputs."""

    def __init__(
        self,
        network: Network,
        uncertainty: Uncertainty,
        physics: Physics,
        engine: Engine,
        scenarios: list[Scenario],
        set_points: dict[str, Array],
    ) -> None:
        self._physics, self._engine, self._grid = physics, engine, network.grid
        if physics.model is None:
            m = standard_model(network, uncertainty, physics.distributed_slack)
        else:
            m = physics.model.clone()
        follows = np.array([physics.model is None or follows_share(m, g) for g in m.generators])
        rows = (
            np.array([s.row for s in scenarios if s.outage == kind])
            for kind in ("branch", "generator")
        )
        add_outages(m, network.grid, *rows)
        system = own_system(m, network, physics)
        self._sharing = outage_values(m, self._grid, self._grid, None, self._grid.qg)
        self._system = system = system.moved(
            set_points, None if physics.model is None else system.start
        )
        flow = self._solve(system, None)

        solved = Solution(with_forecast(network, uncertainty), flow.layout, flow.state).network
        gen, p_set = network.gen.copy(), system.numbers("p_set")
        if not physics.saturate:  # or else the islands' levels cover every change
            gen[:, c.PG] = solved.gen[:, c.PG]
            loads = network.grid.gen[network.grid.capability.load_q_per_p != 0] - 1
            gen[loads, c.QG] = solved.gen[loads, c.QG]
            p_set = np.where(follows, flow.state[flow.layout.state_rows("pg_mw")], p_set)
        self.base = replace(solved, gen=gen, branch=network.branch)
        self._point, before = OperatingPoint(self.base.grid, uncertainty), network.grid
        q_set = (
            system.numbers("q_set")
            + (self.base.grid.qg - before.qg)[before.kind[before.gen_bus] == c.PQ]
        )
        settled = {
            "p_set": p_set,
            "q_set": q_set,
            "imbalance_offset": self._point.values["imbalance_offset"],
        }
        self._system = system.moved(settled, flow.point)

    def __call__(self, network: Network, uncertainty: Uncertainty, scenario: Scenario) -> Nominal:
        """The power flow of `network`, which is `base` in this scenario."""
        lost = scenario.row if scenario.outage == "generator" else None
        if lost in slack_buses(self._grid, distributed=False)[0]:
            return self._without_the_slack(network, uncertainty)
        adjustable = description(self._system.model.pyomo).adjustable_branches
        if scenario.outage == "branch" and scenario.row in adjustable:
            raise InputError(
                "A branch that the model adjusts cannot be lost. Leave it out of `branches`."
            )
        shares = uncertainty.shares(network.grid)
        if lost is not None:
            network = _with_idle_unit(network, lost)
            shares = np.insert(shares, np.searchsorted(self._grid.gen, lost), 0.0)
        point, base = OperatingPoint(network.grid, uncertainty), self._point.values
        new = point.values | point.slopes_at(self._point) | {"participation": shares}
        # The model's own numbers may be edits, so they move by the scenario's change.
        values = {
            n: self._system.numbers(n) + (new[n] - base[n]) for n in base if n not in self._sharing
        }
        for name in _OF_UNITS:
            values[name] = values[name] * (self._grid.gen != lost)
        flow = self._solve(
            replace(self._system, network=network).moved(values, self._system.start), lost
        )
        outputs = (flow.state[flow.layout.state_rows(name)] for name in ("pg_mw", "qg_mvar"))
        if (
            np.abs(list(outputs))[:, self._grid.gen == lost]
            > tolerances.LIMIT * self._grid.power_size
        ).any():
            raise InputError(
                f"The model's own equations keep generator {lost} running. Write them in terms of "
                "p_set, participation and q_set, and declare a voltage law in `regulates`."
            )
        return flow

    def _solve(self, system: FlowSystem, lost: int | None) -> Nominal:
        m, grid = system.model.pyomo, system.network.grid

        def with_outage(system: FlowSystem, qg: Array, start: Array | None) -> Nominal:
            values = outage_values(m, self._grid, grid, lost, qg)
            for name in ("reactive_offset", "reactive_ratio"):
                values[name] += self._system.numbers(name) - self._sharing[name]
            return self._engine.power_flow(system.moved(values, start))

        def solve(system: FlowSystem) -> Nominal:
            flow = with_outage(system, grid.qg, system.start)
            if split_depends_on_output(grid):
                return with_outage(
                    system, flow.state[flow.layout.state_rows("qg_mvar")], flow.point
                )
            return flow

        flow = solve_system(system, self._physics, solve)
        require_plausible(flow)
        return flow

    def _without_the_slack(self, network: Network, uncertainty: Uncertainty) -> Nominal:
        """Another unit or bus takes the slack, which is no matter of parameters."""
        if self._physics.model is not None:
            raise InputError(
                "An edited model cannot lose the first unit of a slack bus. Build it with another "
                "bus as the slack."
            )
        flow = solve_nominal(network, uncertainty, self._physics, self._engine)
        require_plausible(flow)
        return flow


def _with_idle_unit(network: Network, row: int) -> Network:
    """The network with a lost unit back in service, but with no output and no range."""
    gen = network.gen.copy()
    gen[row - 1, [c.PG, c.QG, c.QMAX, c.QMIN]] = gen[row - 1, c.PMAX : c.QC2MAX + 1] = 0
    gen[row - 1, c.GEN_STATUS] = 1
    return replace(network, gen=gen)
