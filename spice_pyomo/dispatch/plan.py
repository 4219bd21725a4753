"""What an optimiser is asked: the grid and its physics, the forecast, and the limits in force."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from spice_pyomo.dispatch.choices import Choices
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.engines.model.building import standard_model
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.formulations import hold_power_factors, own_decisions, regulating
from spice_pyomo.network import Grid, Network
from spice_pyomo.quantities import BRANCH_PARAMETERS
from spice_pyomo.support import Array, listing
from spice_pyomo.uncertainty import Uncertainty


@dataclass(frozen=True)
class Plan:
    """`network` has the forecast that the dispatch is to cover, and `physics.model` is checked.
    Participation `factors` that are stated replace that model's."""

    network: Network
    uncertainty: Uncertainty | None
    physics: Physics
    limits: Grid
    ipopt_options: Mapping[str, Any] | None = None
    factors: Array | None = None
    choices: Choices = field(default_factory=Choices)
    period: str = ""  # its name in a schedule

    def model(self) -> Any:
        """A new power flow model, whose set-points are to cover the forecast."""
        if self.physics.model is None:
            m = standard_model(self.network, self.uncertainty, self.physics.distributed_slack)
        else:
            m = self.physics.model.clone()
        if self.factors is not None:
            m.participation.set_values(dict(zip(m.generators, self.factors.tolist(), strict=True)))
        hold_power_factors(m, self.network.grid)
        m.imbalance_offset.store_values(0.0)
        return m

    def problem(self, limits: Grid | None = None, *, by_range: bool = True) -> DispatchProblem:
        """A new OPF. Unless `by_range`, a bus's units divide its reactive power as is cheapest."""
        study = self.network, limits or self.limits, self.model(), self.ipopt_options
        problem = DispatchProblem(
            *study,
            edited=self.physics.model is not None,
            shared_by_range=by_range,
            choices=self.choices,
        )
        problem.name += f" at {self.period}" * bool(self.period)
        return problem

    def relied_on(self, set_points: dict[str, Array]) -> tuple[str, ...]:
        """What a case file cannot hold of its dispatch, to end the sentence "Study it with"."""
        flags = (name for name, on in self.physics.flags.items() if on)
        options = [f"{name}=True (--{name.replace('_', '-')})" for name in flags]
        if self.physics.model is not None:
            chosen = "".join(self._decisions(set_points))
            options.append(f"model=, for the edited equations and limits{chosen}")
        elif (
            self.uncertainty and self.limits.capability.load_q_per_p[regulating(self.limits)].any()
        ):
            options.append("model=result.model, in which dispatchable loads hold no voltage")
        return tuple(options)

    def _decisions(self, set_points: dict[str, Array]) -> Iterator[str]:
        for name in dict.fromkeys(
            v.parent_component().name for v in own_decisions(self.physics.model)
        ):
            if name not in BRANCH_PARAMETERS:  # which the branch table holds
                yield f", and {name} = {listing(map('{:.6g}'.format, set_points[name]))}"
