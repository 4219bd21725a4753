"""An OPF's multipliers as bus prices and the prices of binding limits."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.formulations import cost_curves, curve_cost, description
from spice_pyomo.quantities import SIDES
from spice_pyomo.results import INWARD, Limits, Solution
from spice_pyomo.solvers import IpoptResult
from spice_pyomo.support import Array, tolerances


def priced_solution(problem: DispatchProblem, found: IpoptResult) -> Solution:
    """`found` is the problem's last solution."""
    point, limits = problem.point(found.values), problem.limits
    binds = np.abs(limits.at(point) - limits.true) < tolerances.BINDING
    return replace(
        with_prices(point, problem, limits, binds, limit_prices(problem)),
        source=problem.chosen(found.values),
        set_points=problem.set_points(found.values),
        iterations=found.iterations,
        cost=found.objective,
    )


def with_prices(
    point: Solution, problem: DispatchProblem, limits: Limits, binds: Array, prices: Array
) -> Solution:
    """With the buses' prices, and the limits that `binds` marks at their `prices` per size."""
    m, dual, base = problem.model, problem.duals(), problem.grid.base_mva
    by_bus = {
        name: np.array([dual.get(id(c), np.nan) for c in balance.values()]) / base
        for name, balance in (("price_mw", m.active_balance), ("price_mvar", m.reactive_balance))
    }
    price, ranged = prices / limits.scale, np.less(*limits.true)
    binding = [(*limits.row(s, i), price[s, i]) for s, i in np.argwhere(binds & ranged)]
    return replace(
        point,
        prices=by_bus,
        binding_rows=binding + _binding_angles(problem, dual, point) + _binding_dc_lines(problem),
    )


def typical_price(problem: DispatchProblem) -> float:
    """Of one typical power: at the margin, or else on average. Where free power makes both next
    to nothing, it is what the units would charge."""
    grid, dual = problem.grid, problem.duals()
    assert problem.last is not None
    balances = (dual[key] for key in map(id, problem.model.active_balance.values()) if key in dual)
    average = abs(problem.last.objective) / max(np.abs(grid.pd).sum(), grid.power_size)
    price = float(max(np.abs([*balances]).mean(), average) * grid.power_size)
    if description(problem.model).objective:
        return price or 1.0
    with warnings.catch_warnings(action="ignore"):  # the OPF gave those
        curves = cost_curves(problem.network)
    span = np.array([0, grid.power_size])
    charged = float(np.mean([np.ptp(curve_cost(curves["pg", g], span)) for g in grid.gen.tolist()]))
    return (price if price > 1e-3 * charged else charged) or 1.0


def limit_prices(problem: DispatchProblem) -> Array:
    """(2, entries): what the last solution would save per size of easing each bound."""
    limits, found, number = problem.limits, problem.last, problem.compiled.numbers()
    assert found is not None
    at = limits.at(problem.point(found.values))
    symbols = [number.get(id(v), 0) for v in problem.variables]
    # d cost / d limit, also where the model bounds the square.
    slope = np.where(limits.squared, 2 * at * limits.per_unit, 1.0) * limits.per_unit
    duals = (found.lower_duals + found.upper_duals) / problem.compiled.symbol_size
    return np.maximum(INWARD * int(problem.compiled.objective.sense) * duals[symbols] * slope, 0)


def _binding_dc_lines(problem: DispatchProblem) -> list[Any]:
    if not problem.choices.dc_lines:
        return []
    found, compiled, base = problem.last, problem.compiled, problem.grid.base_mva
    assert found is not None
    number, rows = compiled.numbers(), []
    for row, sent in problem.model.dc_lines_.sent.items():
        i = number[id(sent)]
        size, price = compiled.symbol_size[i], abs(found.lower_duals[i] + found.upper_duals[i])
        for side, limit in zip(SIDES, sent.bounds, strict=True):
            if sent.lb < sent.ub and abs(found.values[i] - limit / size) < tolerances.BINDING:
                rows.append(
                    ("sent_mw", row, f"DC line {row}", side, limit * base, price / size / base)
                )
    return rows


def _binding_angles(problem: DispatchProblem, dual: dict[int, float], point: Solution) -> list[Any]:
    g, rows = problem.grid, []
    for s, i in np.argwhere(
        (problem.angle_excess(point) > -tolerances.BINDING) & problem.watched[1]
    ):
        multiplier = dual[id(problem.model.angle_limit[int(g.branch[i]), SIDES[s]])]
        per_radian = abs(multiplier * point.layout.voltages[[g.from_bus[i], g.to_bus[i]]].prod())
        where = g.branch[i], problem.layout.describe("s_to_mva", i)
        limit = np.degrees((g.angmin, g.angmax)[s][i])
        rows.append(("angle_deg", *where, SIDES[s], limit, np.radians(per_radian)))
    return rows
