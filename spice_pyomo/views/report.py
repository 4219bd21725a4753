"""The HTML reports that --out writes: one file each, with no script and no outside resource."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any

from spice_pyomo.network import Network
from spice_pyomo.quantities import Layout
from spice_pyomo.results import (
    Accuracy,
    ChanceResult,
    Expansion,
    Samples,
    Schedule,
    ScheduleValidation,
    Solution,
    Validation,
    origin,
)
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.support import DataFrame, count
from spice_pyomo.support.files import atomic_write
from spice_pyomo.uncertainty import Uncertainty
from spice_pyomo.views.html import render
from spice_pyomo.views.plots import schedule as over_time
from spice_pyomo.views.plots.bands import draw_loading, draw_voltages
from spice_pyomo.views.plots.common import SIZE
from spice_pyomo.views.plots.distribution import distribution
from spice_pyomo.views.plots.drivers import drivers
from spice_pyomo.views.plots.outages import TOP, chart_size, outages, risk_matrix
from spice_pyomo.views.plots.rounds import rounds
from spice_pyomo.views.price_rows import price_tables
from spice_pyomo.views.rows import limit, one_end, split_risks

_BRANCHES, _INPUTS = 10, 8
_PLOTTED_NUMBERS = 20_000_000  # samples times elements, which sets the time that the bands take
Figures = list[tuple[str, str]]  # captions, and pictures as base64 SVG


def write_risk_report(
    path: str | PathLike[str],
    network: Network,
    uncertainty: Uncertainty,
    expansion: Expansion | None,
    drawn: Samples,
    risk: DataFrame,
    summary: DataFrame,
    accuracy: Accuracy | None,
    *,
    options: dict[str, Any],
    saturation: DataFrame | None = None,
    **run: Any,
) -> None:
    """`risk` and `summary` are the tables of `drawn`, which are samples of the `expansion` or else
    true power flows. `run` holds the `command`, its `notices` and the `dispatch` in words."""
    samples, (always, others, at_risk) = len(drawn), split_risks(risk)
    driven, basis = [], count(samples, "true power flow")
    if expansion:
        basis = f"{count(samples, 'sample')} of the expansion"
        driven = _driver_figures(expansion, drawn, others if at_risk else risk)
    context = {
        "expansion": expansion,
        "accuracy": accuracy,
        "samples": samples,
        "risk": risk,
        "always": always,
        "others": others,
        "at_risk": at_risk,
        "saturation": saturation,
        "drivers": driven,
        "bands": _band_figures(drawn.layout, summary, basis),
    }
    _write(path, "risk", network, uncertainty, options, run | context)


def write_dispatch_report(
    path: str | PathLike[str],
    result: ChanceResult,
    checked: Validation | None,
    unseen: Validation | None = None,
    **run: Any,
) -> None:
    """`checked` is the result's validation, if it had one, and `unseen` that on held-out
    records."""
    limits, options = checked and one_end(checked.limits), {}
    caption = "Cost and worst excess by round."
    figures: dict[str, Figures] = {"drivers": [], "bands": [], "rounds": []}
    if result.iterations > 1:
        figures["rounds"] = [(caption, _svg(rounds, result))]
    grid = result.limited_grid
    samples = min(max(_PLOTTED_NUMBERS // (len(grid.bus) + 2 * len(grid.branch)), 200), 10_000)
    if result.expansion is not None:
        expansion, options = replace(result.expansion, limited_grid=grid), result.expansion.options
        limits = limits if checked else one_end(expansion.risk(samples))
        summary = expansion.summary(samples, quantities=["vm_pu", *expansion.layout.rated])
        figures["drivers"] = _driver_figures(expansion, expansion.sample(), limits)
        figures["bands"] = _band_figures(
            expansion.layout, summary, f"{count(samples, 'sample')} of the expansion"
        )
    context = {
        "result": result,
        "checked": checked,
        "unseen": unseen,
        "limits": limits,
        "outage_list": result.outage_list,
        "prices": list(price_tables(result, 15)),
        "samples": samples,
    }
    _write(path, "dispatch", result.network, result.uncertainty, options, run | context | figures)


def write_optimum_report(
    path: str | PathLike[str],
    solution: Solution,
    outage_list: Outages,
    plain_cost: float,
    **run: Any,
) -> None:
    """Of an OPF with outages. `plain_cost` is that of the OPF without them."""
    context = {"solution": solution, "outage_list": outage_list, "plain_cost": plain_cost}
    _write(path, "optimum", solution.network, None, {}, run | context)


def write_sweep_report(
    path: str | PathLike[str],
    network: Network,
    uncertainty: Uncertainty,
    table: DataFrame,
    *,
    options: dict[str, Any],
    **run: Any,
) -> None:
    """`run` holds the `command`, its `notices`, the `dispatch` in words and any `outage_list`."""
    _, limits, shares = risk_matrix(table, TOP)
    chart = limits and _svg(outages, table, size=chart_size(shares))
    context = {"scenarios": table, "chart": chart, "top": TOP}
    _write(path, "sweep", network, uncertainty, options, run | context, hashed="as read")


def write_schedule_report(
    path: str | PathLike[str],
    network: Network,
    day: Schedule,
    checked: ScheduleValidation | None,
    **run: Any,
) -> None:
    figures = [("Generation, with the units that move most.", _svg(over_time.generation, day))]
    if day.stores:
        figures.append(("Stored energy, and each capacity.", _svg(over_time.stored_energy, day)))
    figures.append(("Locational prices.", _svg(over_time.prices, day)))
    if checked:
        caption = "How often limits of the intact grid fail in true power flows."
        figures.append((caption, _svg(over_time.risks, day, checked)))
    context = {"day": day, "checked": checked, "pictures": figures}
    uncertainty = day.periods[0].uncertainty if day.is_uncertain else None
    _write(path, "schedule", network, uncertainty, {}, run | context, hashed="as read")


def _write(
    path: str | PathLike[str],
    template: str,
    network: Network,
    uncertainty: Uncertainty | None,
    options: dict[str, Any],
    context: dict[str, Any],
    hashed: str = "at the dispatch studied",
) -> None:
    made = origin(network, options)
    facts = {
        "Options": ", ".join(f"{k}={v}" for k, v in options.items() if k not in made),
        "Versions": ", ".join(f"{name} {version}" for name, version in made["versions"].items()),
        "Case SHA-256": f"{made['case_sha256']} (of its numbers, {hashed})",
    }
    page = render(template, network=network, uncertainty=uncertainty, origin=facts, **context)
    with atomic_write(path) as stream:
        stream.write(page.encode(errors="backslashreplace"))


def _driver_figures(expansion: Expansion, samples: Samples, limits: Any) -> Figures:
    """The distribution and the Sobol indices behind the first of `limits` that varies."""
    for row in limits[limits["sigmas"].abs() < float("inf")].itertuples():
        which = row.quantity, row.element
        spread = f"At {row.where}, with the limit {limit(row)}: {count(len(samples), 'sample')}"
        shares = "Each input's share of that variance, alone (first order) and with others (total)."
        return [
            (f"{spread} of the expansion.", _svg(distribution, samples, *which)),
            (shares, _svg(drivers, expansion, *which, top=_INPUTS)),
        ]
    return []


def _band_figures(layout: Layout, summary: DataFrame, basis: str) -> Figures:
    figures = [(f"Bus voltages, in {basis}.", _svg(draw_voltages, summary))]
    if len(layout.grid.branch):
        caption = f"The most loaded branches, each at its worse end, in {basis}."
        figures.append((caption, _svg(draw_loading, summary, layout, _BRANCHES)))
    return figures


def _svg(
    draw: Callable[..., Any], *arguments: Any, size: tuple[float, float] = SIZE, **options: Any
) -> str:
    from matplotlib import style
    from matplotlib.backends.backend_svg import FigureCanvasSVG
    from matplotlib.figure import Figure

    # Text stays text, so the browser finds a font for letters that matplotlib's own lacks.
    settings: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "spice", "font.size": 11}]
    with style.context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, stream = Figure(figsize=size, layout="constrained"), io.BytesIO()
        FigureCanvasSVG(figure)
        draw(*arguments, ax=figure.add_subplot(), **options)
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return base64.b64encode(stream.getvalue()).decode()
