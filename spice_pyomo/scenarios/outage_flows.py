"""True power flows after outages, from one compiled model and the intact grid's factors."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from spice_pyomo.engines.model.building import own_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.model.switches import Switches
from spice_pyomo.engines.model.system import FlowSystem
from spice_pyomo.engines.nominal import require_plausible, solve_system
from spice_pyomo.engines.power_flow.engine import Engine, NewtonEngine, Nominal
from spice_pyomo.engines.sampling.outage_batch import OutageBatch, Variant
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.engines.saturation.generator_limits import read_switches, solve_near
from spice_pyomo.errors import InputError, SolveError
from spice_pyomo.formulations import OutageValues, add_outages, description, split_depends_on_output
from spice_pyomo.network import Grid, Loss, Network, voltage_floor
from spice_pyomo.network.columns import REF
from spice_pyomo.quantities import Extra
from spice_pyomo.scenarios.own_limits import OwnLimits
from spice_pyomo.support import Array, tolerances

# A batch's dense systems grow with its changed rows, and its tables with its samples. An outage
# that has too many of either is worth factors of its own.
_RANK = _SAMPLES = 256
Job = tuple[Loss, Array]  # with its (M, n) inputs


class OutageModel:
    """The power flow model `m`, which the caller gives up, made ready for these `losses`, and for
    their change to be `shared`."""

    def __init__(
        self, m: Any, network: Network, physics: Physics, losses: Sequence[Loss], *, shared: bool
    ) -> None:
        grid = network.grid
        self.always_shares = bool(description(m).distributed_slack or physics.saturate)
        loses_slack = any((grid.kind[grid.gen_bus[loss.units]] == REF).any() for loss in losses)
        movable = not physics.saturate and (loses_slack or shared > self.always_shares)
        add_outages(m, grid, losses, movable_slack=movable)
        self.values, self.physics, self.intact = OutageValues(m, grid), physics, Loss.of(grid)
        self.system = own_system(m, network, physics)
        self.own_limits = OwnLimits(self.system.model, grid)


class OutageFlows:
    """At the operating point of `system`, which is the model's, and within the `limits`. If the
    change is `shared`, the units take the losses by their factors too. Set-points that are
    `redispatched` already make up for what is lost."""

    def __init__(
        self,
        model: OutageModel,
        system: FlowSystem,
        limits: Grid,
        *,
        shared: bool,
        redispatched: bool = False,
    ) -> None:
        self._model, self._physics = model, replace(model.physics, limits=limits)
        self._system, self._numbers = system, cache(system.numbers)
        self._shared, self.limits = shared or model.always_shares, limits
        self._made = None if redispatched else system.grid.pg
        self.switches = lru_cache(_SAMPLES)(self._switches)
        self.network, self.inputs = system.network, system.model.compiled.inputs

    @cached_property
    def intact(self) -> Nominal:
        system = self._system.moved(self._values(self._model.intact), self._system.start)
        return solve_system(replace(system, left=self.limits), self._physics, _newton)

    def _values(self, loss: Loss, qg: Array | None = None) -> dict[str, Array]:
        return self._model.values(loss, self._numbers, self._made, qg, shared=self._shared)

    def _after(self, loss: Loss, intact: FlowSystem) -> FlowSystem:
        moved = intact.moved(self._values(loss), intact.start)
        return replace(moved, left=loss.applied(self.limits), extras=self.extras(loss))

    def extras(self, loss: Loss) -> dict[str, Extra]:
        return self._model.own_limits.after(loss)

    def _switches(self, loss: Loss) -> Switches | None:
        if self.intact.switches is None or not len(loss.units):
            return self.intact.switches
        system = self._after(loss, self._system)
        return read_switches(system, system.grid)

    def afresh(self, loss: Loss, engine: Engine, *, resplit: bool = True) -> Nominal:
        """By full solves. To `resplit`, units with infinite limits share out their bus's Q anew."""
        system = self._after(loss, self._system)

        def solve(system: FlowSystem) -> Nominal:
            flow = engine.power_flow(system)
            if not (resplit and split_depends_on_output(self.limits)):
                return flow
            qg = flow.state[flow.layout.state_rows("qg_mvar")]
            return engine.power_flow(system.moved(self._values(loss, qg), flow.point))

        flow = solve_system(system, replace(self._physics, limits=system.grid), solve)
        require_plausible(flow)
        self._require_idle(loss, flow.state[:, None])
        return flow

    def nominals(self, losses: Sequence[Loss]) -> Iterator[Nominal | SolveError]:
        """Each one's power flow with factors of its own, or why it has none."""
        jobs = [(loss, np.zeros((1, self.inputs))) for loss in losses]
        for loss, (points, solved) in zip(losses, self._batched(jobs), strict=True):
            yield self._nominal(loss, points[:, 0] if solved[0] else None)

    def last_solved(self, losses: Sequence[Loss]) -> tuple[int, Nominal] | None:
        """The position and the power flow of the last one that the intact grid's factors solve."""
        found = self._batched([(loss, np.zeros((1, self.inputs))) for loss in losses])
        for i, (points, solved) in reversed(list(enumerate(found))):
            if solved[0] and isinstance(flow := self._nominal(losses[i], points[:, 0]), Nominal):
                return i, flow
        return None

    def _nominal(self, loss: Loss, point: Array | None) -> Nominal | SolveError:
        with suppress(SolveError):
            if point is not None and not self._physics.enforce_q_limits:
                system = self._after(loss, replace(self.intact.system, start=point))
                switches = self.switches(loss)
                return solve_near(system, switches, _newton) if switches else _newton(system)
        try:
            return self.afresh(loss, NewtonEngine(), resplit=False)
        except SolveError as error:
            return error

    def states(self, jobs: Sequence[Job]) -> Iterator[Array | SolveError]:
        """Per job, a column of state for each input, with NaN where there is no power flow; or why
        there is none even at the nominal point."""
        for (loss, inputs), (points, solved) in zip(jobs, self._batched(jobs), strict=True):
            state = np.where(solved, self.intact.map.state(points), np.nan)
            if not solved.all():
                (flow,) = self.nominals([loss]) if len(inputs) > 1 else [self._nominal(loss, None)]
                if isinstance(flow, SolveError):
                    yield flow
                    continue
                at_zero = ~inputs.any(axis=1)
                state[:, at_zero] = flow.state[:, None]
                if len(rest := np.flatnonzero(~solved & ~at_zero)):
                    converged, found = Sampler(flow).solve(inputs[rest])
                    state[:, rest[converged]] = found
            self._require_idle(loss, state)
            yield state

    def _batched(self, jobs: Sequence[Job]) -> Iterator[tuple[Array, Array]]:
        """Per job: the symbols' values at each input, and which of those are solved."""
        waiting: list[Variant] = []
        rank = samples = 0
        for loss, inputs in jobs:
            variant = self._variant(loss, inputs)
            rows = len(np.unique(variant.terms.row)) if variant else _RANK + 1
            if waiting and (rank + rows > _RANK or samples + len(inputs) > _SAMPLES):
                yield from self._solved(waiting)
                waiting, rank, samples = [], 0, 0
            if variant is None or rows > _RANK or len(inputs) > _SAMPLES:
                shape = len(self.intact.point), len(inputs)
                yield np.broadcast_to(np.nan, shape), np.zeros(len(inputs), dtype=bool)
            else:
                waiting.append(variant)
                rank, samples = rank + rows, samples + len(inputs)
        yield from self._solved(waiting) if waiting else ()

    def _variant(self, loss: Loss, inputs: Array) -> Variant | None:
        system = self.intact.system
        try:
            after = system.model.parameters({**system.values, **self._values(loss)})
        except SolveError:  # no unit is left
            return None
        return Variant(
            system.model.added_terms(self._parameters, after), self.switches(loss), inputs
        )

    @cached_property
    def _parameters(self) -> Array:
        return self.intact.system.model.parameters(self.intact.system.values)

    @cached_property
    def _batch(self) -> OutageBatch:
        return OutageBatch(self.intact)

    def _solved(self, variants: list[Variant]) -> Iterator[tuple[Array, Array]]:
        points, solved = self._batch.solve(variants)
        # A collapsed voltage counts only if full solves find no better.
        squares = np.square(points[self.intact.map.voltages]).sum(axis=0)
        solved &= (squares >= np.maximum(voltage_floor(self.limits), 0)[:, None] ** 2).all(axis=0)
        ends = np.cumsum([len(variant.inputs) for variant in variants])[:-1]
        return zip(np.split(points, ends, axis=1), np.split(solved, ends), strict=True)

    def _require_idle(self, loss: Loss, state: Array) -> None:
        grid = self.limits
        units = loss.units[~np.isin(grid.gen_bus[loss.units], loss.buses)]
        outputs = state[2 * len(grid.bus) + np.array([units, units + len(grid.gen)])]
        for unit in units[(np.abs(outputs) > tolerances.LIMIT * grid.power_size).any(axis=(0, 2))]:
            raise InputError(
                f"The model's own equations keep generator {grid.gen[unit]} running. Write them in "
                "terms of p_set, participation and q_set, and declare a voltage law in `regulates`."
            )


def _newton(system: FlowSystem) -> Nominal:
    return NewtonEngine().power_flow(system)
