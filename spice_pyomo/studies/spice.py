"""SPICE: the power flow, the degree-1 expansion, the cutoff, and the higher degrees."""

from collections.abc import Mapping
from typing import Any

from spice_pyomo.chaos import Basis
from spice_pyomo.engines.engine import Engine, Nominal
from spice_pyomo.engines.method import Method
from spice_pyomo.engines.models import Physics
from spice_pyomo.engines.nominal import make_engine, require_plausible, solve_nominal
from spice_pyomo.engines.sampler import Sampler
from spice_pyomo.engines.stages import solve_stages
from spice_pyomo.errors import NoExpansion
from spice_pyomo.network import Network
from spice_pyomo.parallel.threads import single_threaded_blas
from spice_pyomo.results import Expansion
from spice_pyomo.studies.check_expansion import POOL, extreme_inputs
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
    default 2 per input, and on a small grid as many more as it needs.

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
        nominal = solve_nominal(network, uncertainty, physics, solver)
        require_plausible(nominal)
        return expand(solver, nominal, uncertainty, method, physics)


def expand(
    engine: Engine,
    nominal: Nominal,
    uncertainty: Uncertainty,
    method: Method,
    physics: Physics,
    chosen: Basis | None = None,
) -> Expansion:
    """The expansion about a solved power flow. If there is none, the error says who is at fault."""
    try:
        found = solve_stages(engine, nominal, uncertainty, method, chosen)
    except NoExpansion as failure:
        solved = Sampler(nominal).solve(extreme_inputs(uncertainty, seed=0))[0]
        extremes = f"the {len(solved)} most extreme of {POOL:,} inputs"
        verdict = (
            f"All of {extremes} have a power flow. Use another degree or engine, other "
            "ipopt_options, or Monte Carlo (mc)."
            if solved.all()
            else f"{(~solved).sum()} of {extremes} have no power flow. Lower epsilon, or see with "
            "Monte Carlo (mc) how many samples have one."
        )
        raise NoExpansion(failure.cause, verdict) from None
    options = method.record() | physics.flags | {"edited_model": physics.model is not None}
    for name in ("saturate", "basis", "per_input"):  # after those of release 0.1.0
        options[name] = options.pop(name)
    network, extras = nominal.system.network, nominal.map.extras
    return Expansion(network, uncertainty, extras=extras, options=options, **vars(found))
