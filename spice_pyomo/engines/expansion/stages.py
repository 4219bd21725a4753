"""SPICE's stages after the power flow: degree 1, the cutoff, and the higher degrees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spice_pyomo.chaos import (
    Basis,
    Marginal,
    basis_size,
    heaviest_basis,
    needed_for,
    small_coefficients,
)
from spice_pyomo.engines.expansion import safeguard
from spice_pyomo.engines.expansion.curvature import Curvature, combined_coefficients
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.switches import Switches
from spice_pyomo.engines.power_flow.engine import Engine, Nominal, Projected
from spice_pyomo.engines.power_flow.stage import Stage
from spice_pyomo.engines.saturation.limit_response import LimitResponse
from spice_pyomo.engines.saturation.linearisation import ShiftedEquations
from spice_pyomo.errors import NoExpansion, SolveError
from spice_pyomo.quantities import PolynomialLayout
from spice_pyomo.support import Array
from spice_pyomo.uncertainty import Uncertainty

# By default a sparse basis grows until it holds this share of the weight, or this many
# coefficients.
_ENOUGH, _CHEAP = 0.97, 1_000_000
_PROBES = 500  # inputs at which a model's functions are looked at
NO_SPARSITY = dict.fromkeys(("voltages", "with_injections", "dropped"), 0.0) | {"kept": 1.0}


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The (state rows, K) `table` of an expansion, and how it came about."""

    basis: Basis
    table: Array
    solves: list[Stage]
    sparsity: dict[str, float]
    limit_response: LimitResponse | None


def solve_stages(
    engine: Engine, nominal: Nominal, uncertainty: Uncertainty, method: Method, chosen: Basis | None
) -> Coefficients:
    """A sparse basis is chosen after degree 1, unless one is `chosen` already."""
    marginals = uncertainty.marginals
    values, solves = nominal.point[:, None], [nominal.stage]
    sparsity = dict(NO_SPARSITY)
    voltages = np.intersect1d(nominal.map.voltages, nominal.system.equations.unknowns)
    for degree in range(1, int(method.degree) + 1):
        if degree == 2:
            slopes = values[:, 1:]
            if not chosen and (kept := method.kept(len(marginals))):
                chosen = _sparse_basis(nominal, slopes, marginals, method, kept)
        basis = chosen.up_to(degree) if chosen else Basis(marginals, degree)
        dropped = np.zeros((len(values), basis.size), dtype=bool)
        if cut := degree > 1 and method.cutoff > 0:
            dropped[voltages] = small_coefficients(basis, slopes[voltages], method.cutoff)
            count = nominal.map.voltages.size * int((basis.degrees == 2).sum())
            injections = _small_injections(nominal, uncertainty, basis, slopes, method.cutoff)
            sparsity["voltages"] = int(dropped.sum()) / count
            sparsity["with_injections"] = (int(dropped.sum()) + injections) / (2 * count)
        problem = Projected(basis, values, dropped, method.truncate)
        if method.safeguard and dropped.any():
            values, stages = _solve_with_safeguard(engine, nominal, problem, uncertainty)
            solves += stages
        else:
            values, stage = engine.expand(nominal, problem)
            solves.append(stage)
        if cut:
            sparsity["dropped"] = solves[-1].dropped / count
    _require_positive_roots(nominal, basis, values, uncertainty)
    higher = basis_size(len(marginals), basis.degree) - 1 - len(marginals)
    sparsity["kept"] = (basis.size - 1 - len(marginals)) / higher if higher else 1.0
    if chosen and chosen.combined and _is_smooth(nominal, basis, values, uncertainty):
        rest = combined_coefficients(nominal.system.equations, values, chosen.combined)
        basis, values = chosen, np.hstack([values, rest])
    limit_response = (
        _limit_response(nominal, nominal.switches, values) if nominal.switches else None
    )
    return Coefficients(basis, nominal.map.state(values), solves, sparsity, limit_response)


def _sparse_basis(
    nominal: Nominal, slopes: Array, marginals: Sequence[Marginal], method: Method, kept: int
) -> Basis:
    curvature = Curvature(nominal, slopes)
    weights = curvature.weights(marginals)
    if method.per_input is None:
        affordable = _CHEAP // len(nominal.system.equations.unknowns)
        kept = max(kept, min(needed_for(_ENOUGH, weights), affordable))
    basis = heaviest_basis(marginals, int(method.degree), weights, kept)
    method.require_room(nominal.grid, len(marginals), basis.size)
    combined = curvature.combined(basis)
    return basis.with_combined(combined) if combined else basis


def _is_smooth(nominal: Nominal, basis: Basis, values: Array, uncertainty: Uncertainty) -> bool:
    """Combined functions take a call's curvature at the mean, which a sharp bend there belies."""
    functions = nominal.system.model.compiled.functions
    return not functions.groups or functions.are_nearly_quadratic(
        values, basis.evaluate(uncertainty.sample(_PROBES, seed=0))
    )


def _require_positive_roots(
    nominal: Nominal, basis: Basis, values: Array, uncertainty: Uncertainty
) -> None:
    """The projection of w² = x has solutions that change sign, and near x = 0 no others."""
    functions = nominal.system.model.compiled.functions
    if not functions.root_owners:
        return
    if owner := functions.negative_root(
        values, basis.evaluate(uncertainty.sample(_PROBES, seed=0))
    ):
        raise NoExpansion(
            f"The square root in {owner} comes too near zero to be expanded: its polynomial turns "
            "negative. Write the model in terms of the square, or use Monte Carlo."
        )


def _limit_response(nominal: Nominal, switches: Switches, values: Array) -> LimitResponse:
    shifted = ShiftedEquations(nominal)
    layout = PolynomialLayout(nominal.grid, nominal.map.extras, nominal.layout.voltages)
    state = shifted.readout(nominal.map.symbols, nominal.map.scale)
    return LimitResponse(
        switches,
        values[shifted.arguments] * shifted.size,
        shifted.response,
        shifted.readout(shifted.arguments, shifted.size),
        layout.derivatives(nominal.state) @ state,
    )


def _solve_with_safeguard(
    engine: Engine, nominal: Nominal, problem: Projected, uncertainty: Uncertainty
) -> tuple[Array, list[Stage]]:
    """Drop only what is foreseen to be harmless, and solve again in full if it was not."""
    equations = nominal.projected(problem.basis, problem.truncate)
    probes = uncertainty.sample(safeguard.PROBES, seed=0)
    try:
        dropped, estimate = safeguard.negligible_coefficients(
            equations, problem.start, problem.dropped, probes
        )
    except SolveError:  # a function has left its domain, which the solve will report
        dropped, estimate = np.zeros_like(problem.dropped), problem.start
    values, stage = engine.expand(nominal, replace(problem, start=estimate, dropped=dropped))
    if not (dropped.any() and safeguard.displaced(equations, values, probes)):
        return values, [stage]
    values, again = engine.expand(
        nominal, replace(problem, start=values, dropped=np.zeros_like(dropped))
    )
    return values, [stage, again]


def _small_injections(
    nominal: Nominal, uncertainty: Uncertainty, basis: Basis, first_degree: Array, cutoff: float
) -> int:
    """How many second-degree coefficients of the bus injections p and q the rule names.

    The paper counts these too. An injection that no input moves counts in full.
    """
    grid = nominal.grid
    demand = uncertainty.demand(grid)
    outputs = nominal.map.state(first_degree)[2 * len(grid.bus) :]
    count, second = 0, basis.degrees == 2
    for i, response in enumerate((demand.p, demand.q)):
        net = -response.toarray()
        np.add.at(net, grid.gen_bus, outputs[i * len(grid.gen) : (i + 1) * len(grid.gen)])
        moved = net.any(axis=1)
        count += int(small_coefficients(basis, net[moved] / grid.power_size, cutoff).sum())
        count += int((~moved).sum() * second.sum())
    return count
