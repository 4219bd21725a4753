"""Which inputs a quantity's variance comes from."""

from typing import Any

import numpy as np

from spice_pyomo.results import Expansion
from spice_pyomo.support import Axes, count, instance_of, whole_number
from spice_pyomo.views.plots.common import DARK, MID, axes, finish, locate, name_rows, short


def drivers(
    expansion: Expansion,
    quantity: str,
    element: Any = None,
    *,
    top: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """The total and first-order Sobol indices of a quantity at one element, largest first.

    Inputs after the first `top` share one row, which sums their indices.
    """
    instance_of("expansion", expansion, Expansion, "spice or load_expansion")
    top, inputs = whole_number("top", top, 1), expansion.uncertainty.names
    position, name, _ = locate(expansion.layout, quantity, element)
    first, total = (
        100 * part[0] for part in expansion.sobol_indices(quantity, np.array([position]))
    )
    order = np.argsort(-total, kind="stable")
    names = [short(inputs[i]) for i in order[:top]]
    if len(order) > top:
        names.append(count(len(order) - top, "other input"))

    ax, rows = axes(ax, len(names)), np.arange(len(names))
    ax.barh(rows, np.add.reduceat(total[order], rows), 0.7, color=MID, label="Total")
    ax.barh(rows, np.add.reduceat(first[order], rows), 0.25, color=DARK, label="First order")
    if not total.any():
        ax.set_xlim(0, 100)
        ax.text(0.5, 0.5, "It does not vary", ha="center", transform=ax.transAxes)
    name_rows(ax, names)
    return finish(ax, f"Sobol index (% of variance)\n{name}", "")
