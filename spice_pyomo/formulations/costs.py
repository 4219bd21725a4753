"""Generator costs, polynomial or piecewise linear, in money per hour."""

import warnings
from typing import Any

import numpy as np
import pyomo.core as pyo

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.formulations.description import description
from spice_pyomo.network import Network
from spice_pyomo.network import columns as c
from spice_pyomo.support import Array

DC_FLOW = "dc_lines_.sent"


def cost_curves(network: Network) -> dict[tuple[str, int], Array]:
    """By ("pg" or "qg", generator): polynomial coefficients from the constant up, or a
    (segments, 2) array of intercepts and slopes. The argument is in per unit."""
    if network.gencost is None:
        raise InputError(
            f"{network.name} has no generator costs, which an optimal power flow needs. "
            + (
                "Give it some in Python, with dataclasses.replace(network, gencost=...), and save "
                "that as a MATPOWER case."
                if network.source_elements
                else "Add a gencost table to the case, or correct the one that a notice named."
            )
        )
    rows, units = len(network.gencost), len(network.gen)
    if rows not in (units, 2 * units):
        raise InputError(
            f"Case {network.name}: gencost has {rows} rows for {units} generators. "
            "Give one for each, or two with reactive costs."
        )
    curves = {}
    for name, offset in (("pg", 0), ("qg", units))[: rows // units]:
        for g in network.grid.gen.tolist():
            curves[name, g] = _curve(network, "gencost", offset + g, f"generator {g}")
    return curves


def dc_cost_curves(network: Network) -> dict[tuple[str, int], Array]:
    """Likewise by (DC_FLOW, row), for the power that each running DC line sends."""
    if network.dclinecost is None or network.dcline is None:
        return {}
    if len(network.dclinecost) != len(network.dcline):
        raise InputError(f"Case {network.name}: dclinecost needs a row for each DC line.")
    rows = (network.grid.dc.rows + 1).tolist()
    return {(DC_FLOW, i): _curve(network, "dclinecost", i, f"DC line {i}") for i in rows}


def _curve(network: Network, table: str, number: int, owner: str) -> Array:
    row = getattr(network, table)[number - 1]
    values = _cost_values(row, f"Case {network.name}, {table} row {number}")
    if row[c.MODEL] == c.PW_LINEAR:
        return _segments(owner, table, values, network.base_mva)
    return np.trim_zeros(values[::-1] * network.base_mva ** np.arange(len(values)), "b")


def _cost_values(row: Array, where: str) -> Array:
    """The coefficients or points of a gencost row."""
    model, count, room = row[c.MODEL], float(row[c.NCOST]), len(row) - c.COST
    if model not in (c.PW_LINEAR, c.POLYNOMIAL):
        raise InputError(
            f"{where}: MODEL is {model:g}. It must be 1 (piecewise linear) or 2 (polynomial)."
        )
    needed = count * (2 if model == c.PW_LINEAR else 1)
    if not (count.is_integer() and 0 <= needed <= room):
        raise InputError(
            f"{where}: NCOST is {count:g}. It must count the coefficients or points in the "
            f"{room} columns after it."
        )
    values = row[c.COST : c.COST + int(needed)]
    if not (np.abs(values) < 1e50).all():
        raise InputError(f"{where}: NCOST must be followed by finite numbers. Correct the row.")
    return values


def _segments(owner: str, table: str, values: Array, base_mva: float) -> Array:
    points = values.reshape(-1, 2)
    distinct = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)]
    x, y = distinct[:, 0] / base_mva, distinct[:, 1]
    if len(points) < 2 or (np.diff(x) <= 0).any():
        raise InputError(
            f"The piecewise linear cost of {owner} needs two or more points, "
            f"in order of rising output. Correct its {table} row."
        )
    if len(x) == 1:  # a unit with a fixed output
        return np.array([[y[0], 0.0]])
    slopes = np.diff(y) / np.diff(x)
    if (np.diff(slopes) < -1e-3 * np.abs(slopes).max()).any():
        warnings.warn(
            f"The cost of {owner} is not convex. Its highest segment counts at "
            "each output, as in MATPOWER.",
            SpiceWarning,
            stacklevel=2,
        )
    return np.column_stack([y[:-1] - slopes * x[:-1], slopes])


def curve_cost(curve: Array, output: Array) -> Array:
    """The cost of a curve from `cost_curves` at each output."""
    if curve.ndim == 2:
        return np.max(curve[:, :1] + curve[:, 1:] * output, axis=0)
    return np.polyval(curve[::-1], output)


def add_cost(m: Any, network: Network) -> None:
    curves = cost_curves(network) | (dc_cost_curves(network) if description(m).dc_flows else {})
    piecewise = {key: curve for key, curve in curves.items() if curve.ndim == 2}
    polynomial = {key: curve.tolist() for key, curve in curves.items() if curve.ndim == 1}

    def output(key: tuple[str, int]) -> Any:
        return m.find_component(key[0])[key[1]]

    # A piecewise cost is the least value that lies above all of its segments.
    m.segment_cost = pyo.Var(pyo.Set(initialize=list(piecewise), dimen=2))
    m.above_segment = pyo.ConstraintList()
    for key, segments in piecewise.items():
        for intercept, slope in segments.tolist():
            m.above_segment.add(m.segment_cost[key] >= intercept + slope * output(key))

    # Powers below the highest get variables, so that every term stays quadratic.
    lifted = [(*key, d) for key, curve in polynomial.items() for d in range(2, len(curve) - 1)]
    m.power_of = pyo.Var(pyo.Set(initialize=lifted, dimen=3))

    def power(key: tuple[str, int], d: int) -> Any:
        lower = m.power_of[*key, d - 1] if d > 2 else output(key) if d == 2 else 1
        return lower * output(key) if d else 1

    m.raising = pyo.Constraint(
        m.power_of.index_set(), rule=lambda m, *i: m.power_of[i] == power(i[:2], i[2])
    )
    terms = (a * power(key, d) for key, curve in polynomial.items() for d, a in enumerate(curve))
    m.cost = pyo.Objective(expr=sum(terms) + sum(m.segment_cost.values()))
