"""The report on an expansion's limits at risk."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from spice_pyomo.network import Network
from spice_pyomo.results import report_sections as shared
from spice_pyomo.results.accuracy import Accuracy
from spice_pyomo.results.display import count, errors_html, limit, one_end, percent, stages_html
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.report_html import bullets, tag
from spice_pyomo.results.report_page import section, verdict, write_page
from spice_pyomo.results.samples import Samples
from spice_pyomo.uncertainty import Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame

_FEW = 5
_MOST_PLOTTED = 100_000


def write_risk_report(
    path: str | PathLike[str],
    network: Network,
    uncertainty: Uncertainty,
    source: Expansion | Samples,
    risk: DataFrame,
    summary: DataFrame,
    accuracy: Accuracy | None,
    *,
    options: dict[str, Any],
    command: str,
    notices: Sequence[str],
) -> None:
    """`risk` and `summary` are the tables of `source`, for the samples and seed in `options`."""
    samples = options["samples"]
    risk = one_end(risk)
    always, others = risk[risk["probability"] == 1], risk[risk["probability"] < 1]
    at_risk = others[others["probability"] > 0]
    if isinstance(source, Expansion):
        plotted = source.sample(min(samples, _MOST_PLOTTED), seed=options["seed"])
        drivers = shared.drivers_section(source, plotted, at_risk if len(at_risk) else risk)
        checked = section("Accuracy", _accuracy(accuracy), stages_html(source))
        basis = f"{count(samples, 'sample')} of the expansion"
    else:
        drivers, checked, basis = "", "", count(samples, "true power flow")
    parts = [
        shared.scope(network, uncertainty),
        _verdict(always, at_risk, accuracy, samples, isinstance(source, Expansion)),
        section("Limits at risk", *_limits(always, others, len(at_risk), samples)),
        drivers,
        shared.grid_section(source._layout, summary, basis),
        checked,
        shared.notices_section(notices),
        shared.repeat_section(command, network, options),
    ]
    write_page(path, f"Risk in {network.name}", parts)


def _verdict(
    always: DataFrame, at_risk: DataFrame, accuracy: Accuracy | None, samples: int, expanded: bool
) -> str:
    findings, details = [], []
    if len(always):
        findings.append(f"{count(len(always), 'limit')} violated in every sample")
        details.append("The dispatch itself breaks a limit. Try --dispatch opf, or ccopf.")
    if len(at_risk):
        findings.append(f"{count(len(at_risk), 'limit')} at risk")
        worst = next(at_risk.itertuples())
        driver = f", driven most by {worst.driver}" if worst.driver else ""
        details.append(
            f"Most at risk: {limit(worst)} of {worst.where} fails in "
            f"{percent(worst.probability)} of the samples{driver}."
        )
    headline = ", and ".join(findings) or f"No limit is violated in {count(samples, 'sample')}"
    if accuracy is None:
        details.append("The expansion was not checked against true power flows.")
    elif not expanded:
        flows = count(samples, "true power flow")
        details.append(f"The risks are from {flows}, {accuracy.unsolved:,} with no solution.")
    elif accuracy.trusted:
        details.append(f"The expansion agrees with {count(accuracy.samples, 'true power flow')}.")
    else:
        remedy = "Raise the degree, lower the uncertainty, or use Monte Carlo."
        doubts = [f"{accuracy.doubts[0]}.", remedy, f"Its own result: {headline.lower()}."]
        return verdict("bad", "Do not trust this expansion", doubts)
    tone = "bad" if len(always) else "caution" if len(at_risk) or not accuracy else "good"
    return verdict(tone, headline, details)


def _limits(always: DataFrame, others: DataFrame, at_risk: int, samples: int) -> list[str]:
    if always.empty and others.empty:
        return [tag("p", "The case has no limits.")]
    parts = []
    if len(always):
        which = f" (the first {_FEW} of {len(always):,})" * (len(always) > _FEW)
        text = f"Violated in every sample, by the dispatch itself{which}:"
        parts += [tag("p", text), shared.risk_rows(always.head(_FEW))]
    if len(others):
        shown = others.head(min(max(at_risk, _FEW), shared.ROWS))
        text = f"Risk is the share of {count(samples, 'sample')} that violate the limit."
        if at_risk != len(shown):
            cut = f"These are the first {len(shown)} of {at_risk:,}."
            text += f" {cut if at_risk > len(shown) else 'Those at 0% are the nearest others.'}"
        parts += [tag("p", text), shared.risk_rows(shown)]
    note = "A branch is listed at its worse end. risk.csv has every limit."
    return [*parts, tag("p", note, "aside")]


def _accuracy(accuracy: Accuracy | None) -> str:
    if accuracy is None:
        return tag("p", "Not checked. Run with --check 48 to compare with true power flows.")
    solved = count(accuracy.samples - accuracy.unsolved, "true power flow")
    text = f"The expansion's error against {solved} at the same inputs."
    return tag("p", text) + bullets(accuracy.doubts) + errors_html(accuracy)
