"""The expansion about a solved power flow."""

from typing import Any

from spice_pyomo.chaos import Basis
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.expansion.stages import solve_stages
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.power_flow.engine import Engine, Nominal
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import NoExpansion
from spice_pyomo.propagation.accuracy import POOL, extreme_inputs
from spice_pyomo.results import Expansion
from spice_pyomo.uncertainty import Uncertainty


def expand(
    engine: Engine,
    nominal: Nominal,
    uncertainty: Uncertainty,
    method: Method,
    physics: Physics,
    chosen: Basis | None = None,
) -> Expansion:
    """If there is none, the error says whether the grid or the method is at fault."""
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
    for name in ("saturate", "basis", "per_input"):  # the order of the options is public
        options[name] = options.pop(name)
    network, extras = nominal.system.network, nominal.map.extras
    rest = {"extras": extras, "options": options, "limited_grid": nominal.system.left}
    facts: dict[str, Any] = vars(found) | rest
    return Expansion(network, uncertainty, **facts)
