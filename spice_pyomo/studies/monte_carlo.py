"""Monte Carlo through true AC power flows."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._checks import instance_of
from spice_pyomo._memory import require_memory
from spice_pyomo._progress import report
from spice_pyomo._threads import as_they_come, single_threaded_blas
from spice_pyomo.errors import InputError, SolveError, SpiceWarning
from spice_pyomo.network import Grid, Network
from spice_pyomo.network.plausibility import voltage_floor
from spice_pyomo.results.layout import Layout
from spice_pyomo.results.samples import Samples, checked_inputs
from spice_pyomo.results.states import States, chunk_size
from spice_pyomo.results.tally import EMPTY, Tallier, Tally
from spice_pyomo.solvers.batch import BatchSolver
from spice_pyomo.studies.engines import Engine
from spice_pyomo.studies.power_flow import (
    nominal_engine,
    own_model,
    require_plausible,
    solved_with_true_split,
)
from spice_pyomo.studies.reactive_limits import LimitedBatch, Regulators, clip_set_points
from spice_pyomo.studies.workers import Lost, Workers
from spice_pyomo.uncertainty import Uncertainty

TOLERANCE = 1e-8
_TASK_NUMBERS = 3_000_000  # of state in a worker's task: enough to hide the cost of sending it


def monte_carlo(
    network: Network,
    uncertainty: Uncertainty,
    samples: int | Any = 10_000,
    *,
    seed: int = 0,
    model: Any = None,
    distributed_slack: bool = False,
    enforce_q_limits: bool = False,
    keep_samples: bool = True,
    workers: int | None = None,
    scheduler: Any = None,
) -> Samples:
    """Solve the power flow, at each of many inputs, to 1e-8 of a typical power.

    `samples` is a count to draw, or an (M, n) array of standardised inputs. Samples without a
    solution are marked in `.converged` and reported by a warning. Without `keep_samples` only
    their statistics are kept, in memory that does not grow with their number.

    The work runs on this process's threads, or else on `workers` local processes or the Dask
    cluster of `scheduler`, an address or a client. The result is the same.
    """
    inputs = chosen_inputs(uncertainty, samples, seed)
    if keep_samples:
        require_room(network, len(inputs))
    study = network, uncertainty, model, distributed_slack, enforce_q_limits
    with Workers.of(workers, scheduler) as team:
        sampler = Sampler.of(*study)
        if workers is None and scheduler is None:
            return reported(sampler.run(inputs, keep=keep_samples))
        # Whole chunks, added in order, make every sum the same as on threads.
        chunks = _TASK_NUMBERS // (sampler.chunk_size * 2 * len(network.bus))
        parts = _parts(inputs, sampler.chunk_size * min(max(chunks, 1), 16))
        with closing(team.run(_Share(study, keep_samples), parts, ordered=True)) as results:
            return reported(gather(sampler.layout, inputs, _chunks(results)))


def chosen_inputs(uncertainty: Uncertainty, samples: Any, seed: int) -> Array:
    instance_of("uncertainty", uncertainty, Uncertainty, "load_areas or read_uncertainty")
    if samples is None or np.isscalar(samples):
        return uncertainty.sample(samples, seed=seed)  # type: ignore[arg-type]
    return checked_inputs(samples, len(uncertainty.names))


def require_room(network: Network, count: int) -> None:
    instance_of("network", network, Network, "read_case")
    grid = network._grid
    require_memory(
        16.0 * count * (len(grid.bus) + len(grid.gen)),
        f"Keeping {count:,} samples of {len(grid.bus):,} buses",
        "Take fewer samples, or keep only their statistics (keep_samples=False; no --out).",
    )


def reported(samples: Samples) -> Samples:
    """The samples, after a warning if some have no solution and an error if none has."""
    failed = len(samples) - int(samples.converged.sum())
    if failed == len(samples):
        raise SolveError(
            f"None of the {failed:,} samples has a power flow solution. Lower epsilon, or check "
            "that given inputs are standardised."
        )
    if failed:
        warnings.warn(
            f"{failed:,} of {len(samples):,} samples have no power flow solution. Statistics are "
            "those of the others, and so understate the risk.",
            SpiceWarning,
            stacklevel=3,
        )
    return samples


@dataclass(frozen=True)
class Chunk:
    """Some samples' outcome: the solved ones' (rows, solved) states, or only their tally."""

    converged: Array
    solved: Array | Tally


class Sampler:
    """True power flows around the nominal point that `engine` has solved.

    Limits are taken from `grid`, by default the network's.
    """

    def __init__(
        self, engine: Engine, regulators: Regulators | None = None, grid: Grid | None = None
    ) -> None:
        system = engine.system
        self._map = system.map
        self.layout = system.map.layout(grid or system.network._grid, engine.point)
        self.chunk_size = chunk_size(len(system.map.symbols))
        self._solver: BatchSolver | LimitedBatch = BatchSolver(engine.linearised, TOLERANCE)
        self._regulators, self._floor = regulators, voltage_floor(system.network._grid)[:, None]
        if regulators is not None and regulators.buses:
            self._solver = LimitedBatch(system, regulators, BatchSolver(engine.linearised, 1e-9))

    @staticmethod
    def of(
        network: Network,
        uncertainty: Uncertainty,
        model: Any = None,
        distributed_slack: bool = False,
        enforce_q_limits: bool = False,
    ) -> Sampler:
        regulators = None
        if enforce_q_limits:
            model = own_model(network, uncertainty, model, distributed_slack)
            clip_set_points(model, network._grid)
            regulators = Regulators(network._grid, model)
            given = [model.v_set[b] for b in regulators.buses]
            engine = solved_with_true_split(network, model, "newton", given=given)[0]
        else:
            engine = nominal_engine(
                network, uncertainty, "newton", model, distributed_slack, False
            )[0]
        require_plausible(engine)
        return Sampler(engine, regulators)

    def tallier(self, names: list[str] | None = None) -> Tallier:
        return Tallier(self.layout, names or self.layout.names, self.chunk_size)

    def solve(self, inputs: Array, tallier: Tallier | None) -> Chunk:
        state, converged = self._solver.solve(inputs.T, self._map.symbols)
        state *= self._map.scale[:, None]
        real, imaginary = state[: 2 * len(self._floor)].reshape(2, len(self._floor), -1)
        collapsed = (real * real + imaginary * imaginary < np.maximum(self._floor, 0) ** 2).any(
            axis=0
        )
        for sample in np.flatnonzero(collapsed):
            # Such a solution counts only if the grid gets there from its nominal point.
            state[:, sample] = np.nan
            if isinstance(self._solver, BatchSolver):
                state[:, sample] = self._map.state(self._solver.follow(inputs[sample]))
            converged[sample] = np.isfinite(state[0, sample])
        state = state if converged.all() else state[:, converged]
        if self._regulators is not None:
            self._regulators.require_others_within_limits(state)
        return Chunk(converged, tallier(state.__getitem__, state.shape[1]) if tallier else state)

    def run(self, inputs: Array, *, keep: bool = True, names: list[str] | None = None) -> Samples:
        """Solve at every row of `inputs`. Without `keep`, tally only the quantities `names`."""
        tallier, parts = None if keep else self.tallier(names), _parts(inputs, self.chunk_size)
        with single_threaded_blas():
            chunks = as_they_come(lambda part: self.solve(part, tallier), parts)
            return gather(self.layout, inputs, chunks)


@dataclass(frozen=True)
class _Share:
    """A worker's part in a run. It builds its own Sampler from `study`, once."""

    study: tuple[Network, Uncertainty, Any, bool, bool]
    keep: bool

    @cached_property
    def _tools(self) -> tuple[Sampler, Tallier | None]:
        sampler = Sampler.of(*self.study)
        return sampler, None if self.keep else sampler.tallier()

    def __call__(self, inputs: Array) -> list[Chunk]:
        sampler, tallier = self._tools
        return [sampler.solve(part, tallier) for part in _parts(inputs, sampler.chunk_size)]


def _parts(inputs: Array, size: int) -> list[Array]:
    return [inputs[start : start + size] for start in range(0, len(inputs), size)]


def _chunks(results: Iterable[tuple[int, list[Chunk] | Lost]]) -> Iterator[Chunk]:
    for _, result in results:
        if isinstance(result, Lost):
            raise InputError(f"A part of the samples could not be solved. {result.reason}")
        yield from result


def gather(layout: Layout, inputs: Array, chunks: Iterable[Chunk]) -> Samples:
    """Samples from consecutive chunks."""
    converged = np.empty(len(inputs), dtype=bool)
    tally, table, done, solved = EMPTY, None, 0, 0
    for chunk in chunks:
        converged[done : done + len(chunk.converged)] = chunk.converged
        done += len(chunk.converged)
        report("Power flows", done, len(inputs))
        if isinstance(chunk.solved, Tally):
            tally += chunk.solved
            continue
        if table is None:
            table = np.empty((len(chunk.solved), len(inputs)))
        table[:, solved : solved + chunk.solved.shape[1]] = chunk.solved
        solved += chunk.solved.shape[1]
    kept = tally if table is None else States(layout, inputs[converged], table[:, :solved])
    return Samples(layout, inputs, converged, kept)
