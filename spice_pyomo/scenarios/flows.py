"""Each scenario's power flow, from one compiled model."""

from dataclasses import replace

import numpy as np

from spice_pyomo.engines.model.building import standard_model
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.power_flow.engine import Engine
from spice_pyomo.formulations import OFFSETS, OperatingPoint, follows_share
from spice_pyomo.network import Loss, Network
from spice_pyomo.network import columns as c
from spice_pyomo.results import Solution
from spice_pyomo.scenarios.changes import Scenario
from spice_pyomo.scenarios.outage_flows import OutageFlows, OutageModel
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Uncertainty, with_forecast

_SHARING = ("reactive_offset", "reactive_ratio")  # each power flow sets these for itself


class ScenarioFlows:
    """Solves the base case, at `set_points` if there are any. `base` is then the network with its
    solved voltages and, since a file's slack is often far from its set-point, its solved outputs.

    With `outages`, their emergency limits hold after a loss, and the units share its losses too.
    """

    def __init__(
        self,
        network: Network,
        uncertainty: Uncertainty,
        physics: Physics,
        engine: Engine,
        scenarios: list[Scenario],
        set_points: dict[str, Array],
        outages: Outages | None,
    ) -> None:
        grid, self._outages = network.grid, outages
        if physics.model is None:
            m = standard_model(network, uncertainty, physics.distributed_slack)
        else:
            m = physics.model.clone()
        follows = np.array([physics.model is None or follows_share(m, g) for g in m.generators])
        self.losses = {lost: Loss.of(grid, *lost) for lost in {s[:2] for s in scenarios}}
        losses = list(self.losses.values())
        self._model = model = OutageModel(m, network, physics, losses, shared=outages is not None)
        system = model.system.moved(
            set_points, None if physics.model is None else model.system.start
        )
        flow = OutageFlows(model, system, grid, shared=False).afresh(model.intact, engine)

        solved = Solution(with_forecast(network, uncertainty), flow.layout, flow.state).network
        gen, p_set = network.gen.copy(), system.numbers("p_set")
        if not physics.saturate:  # or else the islands' levels cover every change
            gen[:, c.PG] = solved.gen[:, c.PG]
            loads = grid.gen[grid.capability.load_q_per_p != 0] - 1
            gen[loads, c.QG] = solved.gen[loads, c.QG]
            p_set = np.where(follows, flow.state[flow.layout.state_rows("pg_mw")], p_set)
        self.base = replace(solved, gen=gen, branch=network.branch, voltage_schedule=None)
        self._point = OperatingPoint(self.base.grid, uncertainty)
        moved = (self.base.grid.qg - grid.qg)[grid.kind[grid.gen_bus] == c.PQ]
        settled = {
            "p_set": p_set,
            "q_set": system.numbers("q_set") + moved,
            "imbalance_offset": self._point.values["imbalance_offset"],
        }
        scheduled = {n: v for n, v in flow.system.values.items() if n in ("v_set", OFFSETS)}
        self._system = system.moved(settled | scheduled, flow.point)

    def at(
        self,
        network: Network,
        uncertainty: Uncertainty,
        *,
        after_loss: bool,
        redispatched: bool = False,
    ) -> OutageFlows:
        """For `network`, which is `base` with other loads and set-points. If it is `redispatched`,
        those already count on the loss."""
        point, base = OperatingPoint(network.grid, uncertainty), self._point.values
        new = point.values | point.slopes_at(self._point)
        # The model's own numbers may be edits, so they move by the scenario's change.
        values = {
            n: self._system.numbers(n) + (new[n] - base[n]) for n in base if n not in _SHARING
        }
        system = replace(self._system, network=network).moved(values, self._system.start)
        outages = self._outages if after_loss else None
        limits = (
            network.grid if outages is None else outages.emergency_limits(network, network.grid)
        )
        return OutageFlows(
            self._model, system, limits, shared=outages is not None, redispatched=redispatched
        )
