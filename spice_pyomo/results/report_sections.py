"""The sections that the risk report and the dispatch report share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from spice_pyomo.network import Network
from spice_pyomo.results.display import amount, count, grid_size, limit, percent, some
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.layout import Layout
from spice_pyomo.results.plots.bands import draw_loading, draw_voltages
from spice_pyomo.results.plots.distribution import distribution
from spice_pyomo.results.plots.drivers import drivers
from spice_pyomo.results.report_html import bullets, facts, table, tag
from spice_pyomo.results.report_page import figures, section
from spice_pyomo.results.samples import Samples
from spice_pyomo.results.storage_origin import origin
from spice_pyomo.uncertainty import Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame

ROWS = 15
_BRANCHES, _INPUTS = 10, 8


def scope(network: Network, uncertainty: Uncertainty) -> str:
    inputs = f"{count(len(uncertainty.names), 'uncertain input')}: {some(uncertainty.names)}"
    return tag("p", f"{grid_size(network._grid)}. {inputs}.", "aside")


def risk_rows(risk: DataFrame) -> str:
    """Rows of `Expansion.risk`."""
    rows = [
        [
            *(r.where, limit(r), amount(r.quantity, r.mean), amount(r.quantity, r.std)),
            percent(r.probability),
            f"{r.driver} ({r.driver_share:.0%})" if r.driver else "",
        ]
        for r in risk.itertuples()
    ]
    header = ["Element", "Limit", "Mean", "Std", "Risk", "Main driver (share of variance)"]
    return table(header, rows, "<<>>><")


def drivers_section(expansion: Expansion, samples: Samples, limits: DataFrame) -> str:
    """The distribution and the Sobol indices behind the first of `limits` that varies."""
    varying = limits[limits["sigmas"].abs() < float("inf")]
    if varying.empty:
        return ""
    row = next(varying.itertuples())
    which = row.quantity, row.element
    return section(
        "Drivers",
        figures(
            (
                f"The limit {limit(row)} of {row.where}, in {count(len(samples), 'sample')} of "
                "the expansion.",
                partial(distribution, samples, *which),
            ),
            (
                "Each input's share of that variance, alone (first order) and with its "
                "interactions (total).",
                partial(drivers, expansion, *which, top=_INPUTS),
            ),
        ),
    )


def grid_section(layout: Layout, summary: DataFrame, basis: str) -> str:
    """`basis` says what the summary is of."""
    plots: list[tuple[str, Callable[..., Any]]] = [
        (f"Bus voltages, in {basis}.", partial(draw_voltages, summary))
    ]
    if len(layout.grid.branch):
        caption = f"The most loaded branches, each at its worse end, in {basis}."
        plots.append((caption, partial(draw_loading, summary, layout, _BRANCHES)))
    return section("Voltages and flows", figures(*plots))


def notices_section(notices: Sequence[str]) -> str:
    return section("Notices", bullets(notices))


def repeat_section(command: str, network: Network, options: dict[str, Any]) -> str:
    made = origin(network, options)
    shown = {
        "Options": ", ".join(f"{k}={v}" for k, v in options.items() if k not in made),
        "Versions": ", ".join(f"{name} {version}" for name, version in made["versions"].items()),
        "Case SHA-256": f"{made['case_sha256']} (of its numbers, at the dispatch studied)",
    }
    return section(
        "Repeat this run", tag("pre", command), facts({k: v for k, v in shown.items() if v})
    )
