"""Monte Carlo through true AC power flows."""

from typing import Any

from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.network import Network
from spice_pyomo.parallel.spread import Workers
from spice_pyomo.propagation import (
    Share,
    chosen_inputs,
    require_room,
    run_samples,
    warn_if_unsolved,
    warn_of_controls,
)
from spice_pyomo.results import Samples
from spice_pyomo.support import defaults
from spice_pyomo.uncertainty import Uncertainty, require_study


def monte_carlo(
    network: Network,
    uncertainty: Uncertainty,
    samples: int | Any = defaults.SAMPLES,
    *,
    seed: int = defaults.SEED,
    model: Any = None,
    distributed_slack: bool = False,
    enforce_q_limits: bool = False,
    saturate: bool = False,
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
    require_study(network, uncertainty)
    inputs = chosen_inputs(uncertainty, samples, seed)
    if keep_samples:
        require_room(network, len(inputs))
    physics = Physics(model, distributed_slack, enforce_q_limits, saturate)
    with Workers.of(workers, scheduler) as team:
        sampler = Sampler.of(network, uncertainty, physics)
        warn_of_controls(sampler, inputs)
        tallied = None if keep_samples else sampler.layout.names
        if workers is None and scheduler is None:
            return warn_if_unsolved(run_samples(sampler, inputs, tallied), sampler)
        share = Share(network, uncertainty, physics, tallied)
        return warn_if_unsolved(share.run_on(team, sampler, inputs), sampler)
