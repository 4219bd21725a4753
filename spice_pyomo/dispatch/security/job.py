"""A dispatch's outages as a job for the workers."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from typing import Any

from spice_pyomo.dispatch.plan import Plan
from spice_pyomo.engines.saturation.generator_limits import planned_stops
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Grid, Loss, Stops
from spice_pyomo.parallel.spread import Lost, Workers
from spice_pyomo.scenarios.limited import Gauge
from spice_pyomo.scenarios.outage_flows import OutageFlows, OutageModel
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.support import Array, listening

Point = tuple[dict[str, Array], Array]  # a dispatch's set-points, and its state


class OutageJob:
    """Each worker builds the model once, and no result depends on what it has done before."""

    def __init__(self, plan: Plan, outages: Outages) -> None:
        self.plan, self.outages = plan, outages
        self._last: tuple[bytes, Gauge] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return OutageJob, (self.plan, self.outages)

    def run(
        self, team: Workers, task: Callable[..., Any], point: Point, arguments: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """The position and the result of task(job, gauge, *each), for each of the `arguments`."""
        items = [(task, point, each) for each in arguments]
        with closing(team.run(self, items, ordered=True)) as results:
            for position, result in results:
                if isinstance(result, Lost):
                    raise InputError(f"A part of the outages could not be solved. {result.reason}")
                yield position, result

    def __call__(self, item: tuple[Callable[..., Any], Point, Any]) -> Any:
        task, point, arguments = item
        with listening(None):
            return task(self, self.gauge(point), *arguments)

    @cached_property
    def losses(self) -> list[Loss]:
        grid = self.plan.network.grid
        return [Loss.of(grid, outage.branches, outage.generators) for outage in self.outages]

    @cached_property
    def limits(self) -> Grid:
        return self.outages.emergency_limits(self.plan.network, self.plan.limits)

    @cached_property
    def _model(self) -> OutageModel:
        plan = self.plan
        with warnings.catch_warnings(action="ignore", category=SpiceWarning):  # the OPF gave those
            return OutageModel(plan.model(), plan.network, plan.physics, self.losses, shared=True)

    @property
    def stops(self) -> Stops:
        return planned_stops(self._model.system, self.plan.limits)

    def gauge(self, point: Point) -> Gauge:
        (set_points, state), system = point, self._model.system
        key = b"".join(part.tobytes() for part in (*set_points.values(), state))
        if self._last is None or self._last[0] != key:
            assert system.start is not None
            moved = system.moved(set_points, system.map.with_state(system.start, state))
            self._last = key, Gauge(OutageFlows(self._model, moved, self.limits, shared=True))
        return self._last[1]
