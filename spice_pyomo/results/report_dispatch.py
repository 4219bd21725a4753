"""The report on a chance-constrained dispatch."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING

from spice_pyomo.network.quantities import FLOWS
from spice_pyomo.results import display
from spice_pyomo.results import report_sections as shared
from spice_pyomo.results.dispatch import Validation
from spice_pyomo.results.display import count, limit, one_end, percent
from spice_pyomo.results.plots.rounds import rounds
from spice_pyomo.results.report_html import facts, tag
from spice_pyomo.results.report_page import figures, section, verdict, write_page

if TYPE_CHECKING:
    from spice_pyomo.studies.chance_constrained import ChanceResult

_PLOTTED_NUMBERS = 20_000_000  # samples times elements, which sets the time that the bands take


def write_dispatch_report(
    path: str | PathLike[str],
    result: ChanceResult,
    checked: Validation | None,
    *,
    command: str,
    notices: Sequence[str],
) -> None:
    """`checked` is the result's validation, if it had one."""
    options = {} if result.expansion is None else result.expansion.options
    parts = [
        shared.scope(result.network, result.uncertainty),
        _verdict(result, checked),
        facts(display.cost_facts(result)),
        _validation(checked),
        *_spread(result, checked),
        section(
            "Rounds",
            figures(("Cost and worst excess by round.", partial(rounds, result))),
            display.rounds_html(result),
        ),
        shared.notices_section(notices),
        shared.repeat_section(command, result.network, options),
    ]
    write_page(path, f"Chance-constrained dispatch of {result.network.name}", parts)


def _verdict(result: ChanceResult, checked: Validation | None) -> str:
    if checked is None:
        found = f"It settled in {count(result.iterations, 'round')}."
        remedy = "Run with --validate to count violations in true power flows."
        return verdict("caution", "This dispatch has not been validated", [found, remedy])
    flows = count(checked.samples, "true power flow")
    details = [f"Validated on {flows}, {checked.unsolved:,} of them with no solution."]
    details += [
        f"Worst: {limit(r)} of {r.where} fails in {percent(r.rate)} of them, "
        f"where {percent(r.delta)} is allowed."
        for r in checked.limits.head(1).itertuples()
        if r.rate
    ]
    details.append(display.any_failure(checked))
    if checked.holds:
        return verdict(
            "good", "Every limit holds at its allowed risk, within sampling error", details
        )
    details.append("Raise the degree, or use --uq mc or calibrated multipliers.")
    return verdict("bad", "Unsafe: a limit fails more often than allowed", details)


def _validation(checked: Validation | None) -> str:
    if checked is None or checked.limits.empty:
        return ""
    limits = one_end(checked.limits)
    failing = int((limits["rate"] > 0).sum())
    text = (
        f"Limits that fail in any of the true power flows: {failing:,}. The highest rates against "
        "the allowed risk come first, and validation.csv has every limit."
    )
    shown = limits.head(min(max(failing, 5), shared.ROWS))
    return section("Limits at risk", tag("p", text), display.rates_html(shown))


def _spread(result: ChanceResult, checked: Validation | None) -> list[str]:
    """The sections that need an expansion."""
    if result.expansion is None:
        return []
    expansion, grid = copy(result.expansion), result._limits
    expansion._layout = replace(expansion._layout, grid=grid)  # without the ignored limits
    samples = min(max(_PLOTTED_NUMBERS // (len(grid.bus) + 2 * len(grid.branch)), 200), 10_000)
    parts = []
    if checked is None:
        limits = one_end(expansion.risk(samples))
        text = f"The highest risks in {count(samples, 'sample')} of the expansion."
        rows = shared.risk_rows(limits.head(shared.ROWS))
        parts.append(section("Limits at risk", tag("p", text), rows))
    else:
        limits = checked.limits
    summary = expansion.summary(samples, quantities=["vm_pu", *FLOWS])
    return [
        *parts,
        shared.drivers_section(expansion, expansion.sample(), limits),
        shared.grid_section(
            expansion._layout, summary, f"{count(samples, 'sample')} of the expansion"
        ),
    ]
