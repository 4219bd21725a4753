"""`poly_cost` and `pwl_cost` as MATPOWER's gencost."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.pandapower.tables import name_rows
from spice_pyomo.network.readers.pandapower.units import Units
from spice_pyomo.support import Array

_TERMS = {
    "p": ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"],
    "q": ["cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"],
}
_FREE = [c.POLYNOMIAL, 0, 0, 1, 0.0]


def read_costs(net: Any, units: Units) -> tuple[dict[str, Any], list[str]]:
    """gencost, with rows for P and then Q, and dclinecost; and the notices. As in pandapower, what
    has no cost is free, and the cost of what is off or cannot be dispatched does not count."""
    if net.poly_cost.empty and net.pwl_cost.empty:
        return {}, []
    curves: dict[tuple[str, tuple[str, int]], list[float]] = {}
    faulty, running, lines = [], set(units.sources), [("dcline", i) for i in net.dcline.index]
    for power, unit, row in _rows(net):
        if unit not in running and (power != "p" or unit not in lines):
            continue
        if row is None or (power, unit) in curves:
            faulty.append(unit)
        else:
            curves[power, unit] = row
    if faulty:  # a power flow needs no costs, so the network is still of use
        return {}, [
            f"leaves out all costs, since runopp would refuse those of {name_rows(faulty)}. Give "
            "each unit one cost, whose segments start where the one before ends"
        ]

    def table(powers: str, elements: list[tuple[str, int]]) -> Array:
        rows = [curves.get((power, each), _FREE) for power in powers for each in elements]
        width = max(map(len, rows), default=0)
        return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)

    powers = "pq" if any(power == "q" for power, _ in curves) else "p"
    tables = {"gencost": table(powers, units.sources), "dclinecost": table("p", lines)}
    return tables, list(_dropped_by_runopp(net, running))


def _rows(net: Any) -> Iterator[tuple[str, tuple[str, int], list[float] | None]]:
    """For each cost: "p" or "q", its element, and its row of gencost if it is well formed."""
    for cost in net.poly_cost.to_dict("records"):
        for power, keys in _TERMS.items():
            if any(terms := [cost[key] for key in keys]):
                yield power, (cost["et"], cost["element"]), [c.POLYNOMIAL, 0, 0, 3, *terms]
    for cost in net.pwl_cost.itertuples():
        yield cost.power_type, (cost.et, cost.element), _piecewise_linear(cost.points)


def _piecewise_linear(segments: Any) -> list[float] | None:
    """The first segment, if extended, passes through the origin."""
    try:
        starts, ends, slopes = np.array(segments, dtype=float).T
        if (starts[1:] != ends[:-1]).any():
            return None
    except (ValueError, TypeError, IndexError):
        return None
    totals = starts[0] * slopes[0] + np.r_[0, np.cumsum((ends - starts) * slopes)]
    points = np.column_stack([np.r_[starts[0], ends], totals])
    return [c.PW_LINEAR, 0, 0, len(points), *points.ravel()]


def _dropped_by_runopp(net: Any, running: set[tuple[str, int]]) -> Iterator[str]:
    poly = net.poly_cost
    if len(net.pwl_cost):
        keys, when = ["cp0_eur", *_TERMS["q"]], "beside a pwl_cost"
    elif not poly[_TERMS["q"][:2]].to_numpy().any():
        keys, when = ["cq0_eur"], "where no cost depends on reactive power"
    else:
        return
    counted = poly.loc[[unit in running for unit in zip(poly["et"], poly["element"], strict=True)]]
    if terms := [f"{key} ({counted[key].sum():g} in all)" for key in keys if counted[key].any()]:
        yield f"counts the terms {', '.join(terms)} of poly_cost, which runopp drops {when}"
