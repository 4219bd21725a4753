"""The prices and the reserves of a chance-constrained dispatch."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spice_pyomo.dispatch.error_prices import PricedSamples, error_prices
from spice_pyomo.dispatch.opf.prices import with_prices
from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.dispatch.records import Dispatch, Spread, Verdict
from spice_pyomo.dispatch.security.securing import Securing
from spice_pyomo.dispatch.states import State
from spice_pyomo.errors import SpiceWarning
from spice_pyomo.quantities import BALANCING
from spice_pyomo.results import INWARD, ChanceResult, frame, quantile
from spice_pyomo.support import Array, tolerances


def priced(
    result: ChanceResult,
    problem: DispatchProblem,
    dispatch: Dispatch | None,
    last: Verdict,
    state: State,
    secure: Securing | None,
) -> ChanceResult:
    """The multipliers are those of `dispatch`, which is the problem's last solution."""
    spread, limits, states = last.spread, last.spread.limits, last.spread.samples.states
    if dispatch is None or dispatch.prices is None:
        warnings.warn(
            "This dispatch has no prices: the OPF within its margins was not solved. For prices, "
            'use method="iterative".',
            SpiceWarning,
            stacklevel=3,
        )
        return result
    prices = dispatch.prices()
    binds = dispatch.binding | (np.abs(spread.nominal - limits.true) < tolerances.BINDING)
    solution = with_prices(result.solution, problem, limits, binds, prices)
    reserves = _reserves(
        result, spread, last.margins, prices + (secure.prices if secure else 0), dispatch
    )
    slopes = spread.flow.system.numbers("imbalance_slope").reshape(-1, states.inputs.shape[1])
    binding = [*_binding(last, prices * binds), *(secure.priced_samples() if secure else ())]
    sense = int(problem.compiled.objective.sense)
    by_source = sense * error_prices(
        result.uncertainty,
        states.inputs,
        binding,
        sense * state.costs.by_sample(states),
        slopes,
        state.rule,
    )
    return replace(
        result,
        solution=replace(solution, reserves=reserves),
        error_prices=frame({"price": by_source}, result.uncertainty.sources, "source")["price"],
    )


def _binding(last: Verdict, prices: Array) -> Iterator[PricedSamples]:
    limits, states = last.spread.limits, last.spread.samples.states
    if (marked := (prices > 1e-6 * prices.max()) & (last.margins > 0)).any():
        samples = limits.each(states, marked, lambda values, *_: values)
        entries = np.nonzero(marked)[1].tolist()
        aims = (-INWARD * last.aim - last.spread.error)[marked]
        yield from map(PricedSamples, prices[marked], samples, aims, entries, limits.scale[entries])


def _reserves(
    result: ChanceResult, spread: Spread, margins: Array, prices: Array, dispatch: Dispatch
) -> dict[str, Array]:
    """How far each unit's output goes at the allowed risk, and what one MW more of room saves."""
    limits, stops = spread.limits, spread.limits.layout.grid.stops
    grid, units = limits.layout.grid, limits.entries["pg_mw"]
    marked, held = np.zeros_like(limits.need_margins), margins.copy()
    marked[:, units] = ~limits.need_margins[:, units] & (
        spread.deviation[units] > tolerances.OPTIMUM
    )

    def reach(values: Array, side: int, entries: Array) -> Array:
        levels = np.full(len(values), result.delta["active"])
        return quantile(values, levels) + INWARD[side] * spread.nominal[entries]

    held[marked] = np.maximum(limits.each(spread.samples.states, marked, reach), 0)
    down, up = (held * limits.scale)[:, units]
    price = (prices / limits.scale)[:, units]
    if stops and not dispatch.rooms:  # a unit's room is then a part of its island's
        reserves = limits.entries[BALANCING.name][grid.island[grid.gen_bus]]
        price += (prices / limits.scale)[:, reserves] * stops.sharing
    return {
        "participation": spread.factors,
        "reserve_up_mw": up,
        "reserve_down_mw": down,
        "price_up_mw": price[1],
        "price_down_mw": price[0],
    }
