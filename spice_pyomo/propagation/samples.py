"""Monte Carlo: true power flows in chunks, on threads or on workers."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo.engines.model.building import own_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.nominal import solve_system
from spice_pyomo.engines.power_flow.engine import NewtonEngine
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import InputError, SolveError, SpiceWarning
from spice_pyomo.formulations import add_remainder
from spice_pyomo.network import Network
from spice_pyomo.parallel.spread import Lost, Workers
from spice_pyomo.parallel.threads import in_parallel, single_threaded_blas, threaded_map
from spice_pyomo.quantities import Layout, slices
from spice_pyomo.results import (
    CONTROL_SAMPLES,
    EMPTY,
    Samples,
    States,
    Tallier,
    Tally,
    chunk_size,
    warn_if_controls_would_act,
)
from spice_pyomo.support import Array, listing, report, require_memory
from spice_pyomo.uncertainty import Uncertainty, checked_inputs

_TASK_NUMBERS = 3_000_000  # of state in a worker's task: enough to hide the cost of sending it


def run_samples(sampler: Sampler, inputs: Array, tallied: list[str] | None = None) -> Samples:
    """Solve at every row of `inputs`. Keep the states, or only a tally of these quantities."""
    with single_threaded_blas():
        order = sampler.order(inputs, size := chunk_size(sampler.rows))
        chunks = threaded_map(_chunk_solver(sampler, tallied), _parts(inputs[order], size))
        return _gather(sampler.layout, inputs, order, chunks)


def run_whole_samples(
    model: Any, study: tuple[Network, Uncertainty], physics: Physics, inputs: Array, *, keep: bool
) -> tuple[Samples, Sampler]:
    """Power flows of a `model` that the caller gives up, at the sources' own errors."""
    network, inputs = study[0], with_remainder(model, study, inputs)
    with warnings.catch_warnings(action="ignore", category=SpiceWarning):  # its study gave those
        system = own_system(model, network, physics)
    sampler = Sampler(solve_system(system, physics, NewtonEngine().power_flow), physics.limits)
    if keep:
        require_room(network, len(inputs))
    warn_of_controls(sampler, inputs)
    return run_samples(sampler, inputs, None if keep else sampler.layout.limited), sampler


def with_remainder(model: Any, study: tuple[Network, Uncertainty], inputs: Array) -> Array:
    """What a reduction leaves out of `inputs` becomes further ones, which are added to `model`."""
    if (remainder := getattr(inputs, "remainder", None)) is None:
        return inputs
    sources = np.flatnonzero(remainder.any(axis=0))
    add_remainder(model, study[0].grid, study[1], sources)
    return np.hstack([np.asarray(inputs), remainder[:, sources]])


def chosen_inputs(uncertainty: Uncertainty, samples: Any, seed: int) -> Array:
    if samples is None or np.isscalar(samples):
        return uncertainty.sample(samples, seed=seed)  # type: ignore[arg-type]
    return checked_inputs(samples, uncertainty.names)


def require_room(network: Network, count: int) -> None:
    grid = network.grid
    require_memory(
        16.0 * count * (len(grid.bus) + len(grid.gen)),
        f"Keeping {count:,} samples of {len(grid.bus):,} buses",
        "Take fewer samples, or keep only their statistics (keep_samples=False; no --out).",
    )


def warn_if_unsolved(samples: Samples, sampler: Sampler) -> Samples:
    """The samples, after a warning if some have no solution and an error if none has."""
    failed = samples.unsolved
    outside = sampler.undefined(samples.inputs[~samples.converged]) if failed else {}
    named = listing((f"{name} in {number:,}" for name, number in outside.items()), 5)
    cause = named and f" A function leaves its domain: that of {named} of them."
    if failed == len(samples):
        raise SolveError(
            f"None of the {failed:,} samples has a power flow solution.{cause} Lower epsilon, or "
            f"check that given inputs are standardised."
        )
    if failed:
        warnings.warn(
            f"{failed:,} of {len(samples):,} samples have no power flow solution.{cause} "
            f"Statistics are those of the others, and so understate the risk.",
            SpiceWarning,
            stacklevel=3,
        )
    return samples


def warn_of_controls(sampler: Sampler, inputs: Array) -> None:
    """From true power flows at the first of the inputs."""
    if len(sampler.layout.grid.control_bands):
        few = run_samples(sampler, np.asarray(inputs[:CONTROL_SAMPLES]))
        if few.converged.any():
            warn_if_controls_would_act(few.states)


@dataclass(frozen=True)
class Chunk:
    """Some samples' outcome: the solved ones' (rows, solved) states, or only their tally."""

    converged: Array
    solved: Array | Tally


def _chunk_solver(sampler: Sampler, tallied: list[str] | None) -> Callable[[Array], Chunk]:
    tallier = Tallier(sampler.layout, tallied, chunk_size(sampler.rows)) if tallied else None

    def solve(inputs: Array) -> Chunk:
        converged, state = sampler.solve(inputs)
        return Chunk(converged, tallier(state.__getitem__, state.shape[1]) if tallier else state)

    return solve


@dataclass(frozen=True)
class Share:
    """A worker's part in a run. It builds its own Sampler, once."""

    network: Network
    uncertainty: Uncertainty
    physics: Physics
    tallied: list[str] | None

    @cached_property
    def _tools(self) -> tuple[Callable[[Array], Chunk], int]:
        sampler = Sampler.of(self.network, self.uncertainty, self.physics)
        return _chunk_solver(sampler, self.tallied), chunk_size(sampler.rows)

    def __call__(self, inputs: Array) -> list[Chunk]:
        solve, size = self._tools
        return list(map(solve, _parts(inputs, size)))

    def run_on(self, team: Workers, sampler: Sampler, inputs: Array) -> Samples:
        """Whole chunks, added in order, make every sum the same as on threads."""
        size = chunk_size(sampler.rows)
        chunks = _TASK_NUMBERS // (size * 2 * len(self.network.bus))
        with single_threaded_blas():
            order = sampler.order(inputs, size)
        parts = _parts(inputs[order], size * min(max(chunks, 1), 16))
        with closing(team.run(self, parts, ordered=True)) as results:
            return _gather(sampler.layout, inputs, order, _chunks(results))


def _parts(inputs: Array, size: int) -> list[Array]:
    return [inputs[part] for part in slices(len(inputs), size)]


def _chunks(results: Iterable[tuple[int, list[Chunk] | Lost]]) -> Iterator[Chunk]:
    for _, result in results:
        if isinstance(result, Lost):
            raise InputError(f"A part of the samples could not be solved. {result.reason}")
        yield from result


def _gather(layout: Layout, inputs: Array, order: Array, chunks: Iterable[Chunk]) -> Samples:
    """Samples from consecutive chunks of the inputs in that `order`."""
    converged = np.empty(len(inputs), dtype=bool)
    tally, table, done, solved = EMPTY, None, 0, 0
    for chunk in chunks:
        converged[order[done : done + len(chunk.converged)]] = chunk.converged
        done += len(chunk.converged)
        report("Power flows", done, len(inputs))
        if isinstance(chunk.solved, Tally):
            tally += chunk.solved
            continue
        if table is None:
            table = np.empty((len(chunk.solved), len(inputs)))
        table[:, solved : solved + chunk.solved.shape[1]] = chunk.solved
        solved += chunk.solved.shape[1]
    if table is None:
        return Samples(layout, inputs, converged, tally)
    table, columns = table[:, :solved], np.argsort(order[converged[order]])

    def put_back(rows: slice) -> None:
        table[rows] = table[rows].take(columns, axis=1)

    if (np.diff(columns) < 0).any():
        in_parallel(put_back, slices(len(table), 8))
    return Samples(layout, inputs, converged, States(layout, inputs[converged], table))
