"""SPICE: the power flow, the degree-1 expansion, the cutoff, and the higher degrees."""

from collections.abc import Mapping
from typing import Any

from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.nominal import make_engine, require_plausible, solve_nominal
from spice_pyomo.network import Network
from spice_pyomo.parallel.threads import single_threaded_blas
from spice_pyomo.propagation import expand
from spice_pyomo.results import CONTROL_SAMPLES, Expansion, warn_if_controls_would_act
from spice_pyomo.solvers import compile_ahead
from spice_pyomo.support import defaults
from spice_pyomo.uncertainty import Uncertainty


def spice(
    network: Network,
    uncertainty: Uncertainty,
    *,
    degree: int = defaults.DEGREE,
    basis: str = defaults.BASES[0],
    per_input: float | None = None,
    cutoff: float = defaults.CUTOFF,
    truncate: bool = True,
    safeguard: bool = True,
    engine: str = defaults.ENGINES[0],
    model: Any = None,
    distributed_slack: bool = False,
    enforce_q_limits: bool = False,
    saturate: bool = False,
    ipopt_options: Mapping[str, Any] | None = None,
) -> Expansion:
    """Expand the grid's state in polynomials of the uncertain inputs.

    `basis` is "full", "sparse" or "auto", which is full up to 40 inputs. A sparse basis has every
    input, and at each higher degree the `per_input` × inputs functions that matter most; by
    default 2 per input, and on a small grid as many more as it needs. Up to 16 combined functions
    stand in for the other second-degree ones.

    `cutoff` drops second-degree voltage coefficients by the paper's rule, and `safeguard` takes
    back those that matter. `truncate` drops products whose degrees sum to more than `degree` + 1.
    `basis="full", cutoff=0, truncate=False` is the full expansion. With `saturate` or
    `enforce_q_limits` the expansion follows the generators onto their limits. `model` is an edited
    `power_flow_model`.
    """
    method = Method(engine, degree, cutoff, bool(truncate), bool(safeguard), basis, per_input)
    method.check(network, uncertainty)
    physics = Physics(model, distributed_slack, enforce_q_limits, saturate)
    solver = make_engine(engine, ipopt_options)
    with single_threaded_blas():
        compile_ahead()
        nominal = solve_nominal(network, uncertainty, physics, solver)
        require_plausible(nominal)
        expansion = expand(solver, nominal, uncertainty, method, physics)
    if len(network.grid.control_bands):
        found, states = expansion.states(uncertainty.sample(CONTROL_SAMPLES, seed=defaults.SEED))
        if found.any():
            warn_if_controls_would_act(states.of(found))
    return expansion
