"""A risk study that ends with a result to be trusted: a higher degree, or true power flows."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import InputError, NoPowerFlow, SolveError, SpiceWarning
from spice_pyomo.network import Network
from spice_pyomo.propagation import rare_risks
from spice_pyomo.results import (
    Accuracy,
    Expansion,
    RiskAssessment,
    exact,
    with_columns,
    with_rare_risks,
)
from spice_pyomo.studies.check_expansion import check_expansion
from spice_pyomo.studies.monte_carlo import monte_carlo
from spice_pyomo.studies.spice import spice
from spice_pyomo.support import announce, count, defaults, whole_number
from spice_pyomo.uncertainty import Tails, Uncertainty, require_study

_HIGHEST_DEGREE, _FEW_INPUTS = 4, 20
# What one basis function costs, counted in true power flows, by engine.
_COST = {"newton": 8, "ipopt": 2_000}
_SMALL = 10_000  # buses times basis functions that are affordable on any engine


def assess_risk(
    network: Network,
    uncertainty: Uncertainty,
    *,
    rare: bool = False,
    samples: int = defaults.SAMPLES,
    seed: int = defaults.SEED,
    check: int = defaults.CHECK_SAMPLES,
    degree: int | None = None,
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
    keep_samples: bool = False,
    ipopt_options: Mapping[str, Any] | None = None,
) -> RiskAssessment:
    """The limits at risk, by `spice`, which is checked against `check` true power flows.

    An expansion that fails the check, or cannot be had, gives way to a higher degree or to
    `monte_carlo`. With a given `degree` it does not, and a warning says if it failed.

    With `rare`, the nearest limits that few samples pass, and the risk that any limit fails, are
    estimated by importance sampling of true power flows.
    """
    require_study(network, uncertainty)
    samples, seed = whole_number("samples", samples, 1), whole_number("seed", seed, 0)
    whole_number("check", check, 0)
    tails = Tails(uncertainty) if rare else None
    first = defaults.DEGREE if degree is None else degree
    method: Method | None = Method(engine, first, cutoff, truncate, safeguard, basis, per_input)
    physics = Physics(model, distributed_slack, enforce_q_limits, saturate)
    grid = {"model": model} | physics.flags
    expansion = None
    notes: list[str] = []
    while method:
        method.check_options()
        try:
            made = spice(
                network, uncertainty, ipopt_options=ipopt_options, **asdict(method), **grid
            )
        except (SolveError, InputError) as failure:
            if isinstance(failure, NoPowerFlow) or degree is not None:
                raise
            cause, method = getattr(failure, "cause", failure), None
        else:
            expansion = replace(made, options=made.options | {"samples": samples, "seed": seed})
            accuracy = check_expansion(expansion, check, seed=seed, model=model) if check else None
            if accuracy is None or accuracy.trusted or degree is not None:
                _warn_of_doubts(accuracy)
                drawn = expansion.for_limits(uncertainty.sample(samples, seed=seed))
                table = expansion.with_drivers(drawn.risk())
                found = RiskAssessment(table, accuracy, expansion, tuple(notes), drawn)
                break
            cause = f"Degree {method.degree} failed its check: {accuracy.doubts[0]}."
            method = _next_degree(method, expansion, accuracy, samples)
        notes.append(
            f"{cause} Raising the degree to {method.degree}."
            if method
            else f"{cause} Taking the risks from {samples:,} true power flows instead."
        )
        announce(notes[-1])
    else:
        flows = monte_carlo(
            network, uncertainty, samples, seed=seed, keep_samples=keep_samples, **grid
        )
        table = with_columns(flows.risk(), driver="", driver_share=float("nan"))
        found = RiskAssessment(table, exact(flows), None, tuple(notes), flows, expansion)
    if tails is None:
        return found
    # Far out, a high degree runs wild. With few inputs, true power flows can give the slopes too.
    trusted = bool(found.expansion and found.expansion.basis.degree == defaults.DEGREE)
    trusted &= bool(found.accuracy and found.accuracy.trusted)
    guide = found.expansion if trusted else None
    if not trusted and len(uncertainty.names) > _FEW_INPUTS:
        guide = spice(network, uncertainty, engine="newton", degree=1, **grid)
    sampler = Sampler.of(network, uncertainty, physics)
    risks, union = rare_risks(guide, sampler, found.drawn, tails, seed, trusted=trusted)
    if unsure := sum(risk.estimate == "unconverged" for risk in (*risks.values(), union) if risk):
        warnings.warn(
            f"{count(unsure, 'rare risk')} did not converge, and {'is' if unsure == 1 else 'are'} "
            "marked so. Trust only the order of magnitude, and compare with another seed.",
            SpiceWarning,
            stacklevel=2,
        )
    return replace(found, table=with_rare_risks(found.table, risks), rare_union=union)


def _next_degree(
    method: Method, failed: Expansion, accuracy: Accuracy, samples: int
) -> Method | None:
    """One degree more, if that may help, and is quick or cheaper than the flows that it may spare.

    No degree mends the response to a switch, knows where the power flow has no solution, or brings
    back what a sparse basis leaves out.
    """
    unsolved = accuracy.unsolved or accuracy.unsolved_extremes
    if (
        unsolved
        or failed.limit_response
        or failed.basis.is_sparse
        or method.degree >= _HIGHEST_DEGREE
    ):
        return None
    higher = replace(method, degree=method.degree + 1)
    functions = higher.functions(len(failed.uncertainty.names))
    quick = len(failed.network.bus) * functions <= _SMALL
    return higher if quick or _COST[method.engine] * functions <= samples else None


def _warn_of_doubts(accuracy: Accuracy | None) -> None:
    if accuracy and accuracy.doubts:
        warnings.warn(
            f"Do not trust this expansion: {'; '.join(accuracy.doubts[:2])}. Leave out the degree "
            "(--degree), or use Monte Carlo (mc).",
            SpiceWarning,
            stacklevel=3,
        )
    if accuracy and accuracy.reduction:
        warnings.warn(
            "The principal components misstate the risks. With the sources' whole errors, "
            f"{'; '.join(accuracy.reduction[:2])}. Keep more components.",
            SpiceWarning,
            stacklevel=3,
        )
