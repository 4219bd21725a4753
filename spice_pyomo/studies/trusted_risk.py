"""A risk study that ends with a result to be trusted: a higher degree, or true power flows."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from spice_pyomo.engines.method import Method
from spice_pyomo.engines.models import Physics
from spice_pyomo.errors import InputError, NoPowerFlow, SolveError
from spice_pyomo.network import Network
from spice_pyomo.results import Accuracy, Expansion, Samples, exact
from spice_pyomo.studies.check_expansion import check_expansion
from spice_pyomo.studies.monte_carlo import monte_carlo
from spice_pyomo.studies.spice import spice
from spice_pyomo.uncertainty import Uncertainty

_HIGHEST_DEGREE = 4
# What one basis function costs, counted in true power flows, by engine.
_COST = {"newton": 8, "ipopt": 2_000}
_SMALL = 10_000  # buses times basis functions that are affordable on any engine


@dataclass(frozen=True)
class Attempts:
    """`flows` are the true power flows that took the place of an expansion, if any did.

    `expansion` is the last one made, and `accuracy` is that of the result.
    """

    expansion: Expansion | None
    accuracy: Accuracy | None
    flows: Samples | None = None


def trusted_risk(
    network: Network,
    uncertainty: Uncertainty,
    options: dict[str, Any],
    *,
    samples: int,
    seed: int,
    check: int,
    persist: bool,
    keep_samples: bool,
    say: Callable[[str], None],
) -> Attempts:
    """`spice` with its `options`, checked against `check` true power flows.

    With `persist`, an expansion that is doubted or cannot be had is not the end. Each further
    step is announced through `say`.
    """
    method = Method(**{field.name: options[field.name] for field in fields(Method)})
    method.check_options()
    degree, expansion = options["degree"], None
    while True:
        try:
            expansion = spice(network, uncertainty, **options | {"degree": degree})
        except (SolveError, InputError) as failure:
            if isinstance(failure, NoPowerFlow) or not persist:
                raise
            cause = getattr(failure, "cause", failure)
            break
        accuracy = check_expansion(expansion, check, seed=seed) if check else None
        if accuracy is None or accuracy.trusted or not persist:
            return Attempts(expansion, accuracy)
        cause = f"Degree {degree} failed its check: {accuracy.doubts[0]}."
        degree += 1
        # No degree mends the response to a switch, or knows where the power flow has no solution.
        hopeless = accuracy.unsolved or accuracy.unsolved_extremes or expansion.following
        hopeless = hopeless or expansion.basis.is_sparse  # its error is in what it leaves out
        if hopeless or not _affordable(
            network, uncertainty, replace(method, degree=degree), samples
        ):
            break
        say(f"{cause} Raising the degree to {degree}.")

    say(f"{cause} Taking the risks from {samples:,} true power flows instead.")
    flags = {name: options[name] for name in Physics().flags}
    flows = monte_carlo(
        network, uncertainty, samples, seed=seed, keep_samples=keep_samples, **flags
    )
    return Attempts(expansion, exact(flows), flows)


def _affordable(network: Network, uncertainty: Uncertainty, method: Method, samples: int) -> bool:
    """Whether this degree is quick, or cheaper than the true power flows that it may spare."""
    functions = method.functions(len(uncertainty.names))
    cheap = _COST[method.engine] * functions <= samples or len(network.bus) * functions <= _SMALL
    return method.degree <= _HIGHEST_DEGREE and cheap
