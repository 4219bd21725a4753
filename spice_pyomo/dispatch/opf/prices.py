"""An OPF's multipliers as bus prices and the prices of binding limits."""

from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.quantities import SIDES
from spice_pyomo.results import Solution
from spice_pyomo.solvers import IpoptResult
from spice_pyomo.support import Array, tolerances


def priced_solution(problem: DispatchProblem, found: IpoptResult) -> Solution:
    point, m = problem.point(found.values), problem.model
    duals = (found.duals / problem.compiled.row_size).tolist()
    dual = dict(zip(map(id, problem.compiled.constraints), duals, strict=True))
    prices = {
        name: np.array([dual.get(id(c), np.nan) for c in balance.values()]) / problem.grid.base_mva
        for name, balance in (("price_mw", m.active_balance), ("price_mvar", m.reactive_balance))
    }
    binding = _binding_bounds(problem, point) + _binding_angles(problem, dual, point)
    priced = replace(
        point, prices=prices, binding_rows=binding, set_points=problem.set_points(found.values)
    )
    return replace(priced, iterations=found.iterations, cost=found.objective)


def limit_prices(problem: DispatchProblem) -> Array:
    """Per entry of the limits, what the last solution would save per size of easing its bound."""
    limits, found, number = problem.limits, problem.last, problem.compiled.numbers()
    assert found is not None
    at = limits.at(problem.point(found.values))
    symbols = [number.get(id(v), 0) for v in problem.variables]
    # d cost / d limit, also where the model bounds the square.
    slope = np.where(limits.squared, 2 * at * limits.per_unit, 1.0) * limits.per_unit
    duals = (found.lower_duals + found.upper_duals) / problem.compiled.symbol_size
    return np.abs(duals[symbols] * slope)


def _binding_bounds(problem: DispatchProblem, point: Solution) -> list[Any]:
    limits = problem.limits
    at, price = limits.at(point), limit_prices(problem) / limits.scale
    binds = (np.abs(at - limits.true) < tolerances.BINDING) & (limits.true[0] < limits.true[1])
    return [(*limits.row(s, i), price[i]) for s, i in np.argwhere(binds)]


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
