"""Results as short texts for the terminal."""

from spice_pyomo.quantities import FLOWS
from spice_pyomo.results import (
    ChanceResult,
    RiskAssessment,
    Samples,
    Solution,
    Validation,
    saturation_of,
)
from spice_pyomo.support import DataFrame, count
from spice_pyomo.views import outage_rows
from spice_pyomo.views.costs import cost_facts, security_facts
from spice_pyomo.views.price_rows import choice_tables, price_range, price_tables
from spice_pyomo.views.rows import (
    Section,
    any_failure,
    any_limit,
    binding_rows,
    one_end,
    rate_rows,
    reserve_facts,
    risk_rows,
    round_rows,
    saturation_advice,
    saturation_rows,
    share_rows,
    solution_facts,
    split_risks,
)
from spice_pyomo.views.verdicts import held_out_text, verdict

_ALWAYS_SHOWN, _SATURATED_SHOWN, _PRICES_SHOWN = 3, 5, 5


def _facts(facts: dict[str, str]) -> str:
    return "\n".join(f"{name}: {fact}" for name, fact in facts.items())


def flow_text(solution: Solution) -> str:
    steps = count(solution.iterations, "iteration")
    return (
        f"{solution.source.name}: power flow solved in {steps}\n{_facts(solution_facts(solution))}"
    )


def _standing(outages: DataFrame | None) -> list[str]:
    return [] if outages is None else [outage_rows.headline(outages), *outage_rows.caveats(outages)]


def optimum_text(solution: Solution, top: int, plain_cost: float | None = None) -> str:
    """`plain_cost` is that of the OPF without the solution's outages."""
    binding, outages = solution.binding, solution.outages
    assert solution.cost is not None
    facts = {} if plain_cost is None else security_facts(solution.cost, plain_cost)
    facts |= solution_facts(solution)
    facts["Price"] = price_range(solution)
    heading = f"{solution.source.name}: cost {solution.cost:,.2f} per hour"
    sections = [] if outages is None else outage_rows.sections(outages, None, top)
    title = "Binding" if outages is None else "Binding in the intact grid"
    sections.append(Section(title, "limit", len(binding), binding_rows(binding.head(top))))
    chosen = (f"{title}:\n{rows}" for title, rows in choice_tables(solution, top))
    opening = "\n".join([heading, *_standing(outages), _facts(facts)])
    return "\n\n".join([opening, *map(str, sections), *chosen])


def saturation_text(saturation: DataFrame, top: int) -> str:
    rows = saturation_rows(saturation, min(top, _SATURATED_SHOWN))
    return _facts(reserve_facts(saturation)) + f"\n{rows}" * bool(rows.cells)


def risk_text(risk: DataFrame, saturation: DataFrame | None, top: int) -> str:
    """The limits that are always violated, and then those that the uncertainty puts at risk."""
    always, others, at_risk = split_risks(risk)
    parts = []
    if len(always):
        shown = always.head(_ALWAYS_SHOWN if len(others) else top)
        which = f" ({len(shown)} shown)" if len(shown) < len(always) else ""
        title = f"Violated in every sample, by the dispatch itself: {count(len(always), 'limit')}"
        parts.append(f"{title}{which}\n{risk_rows(shown)}")
    if len(others):
        shown = others.head(top)
        title = f"At risk: {count(at_risk, 'limit')}"
        if not at_risk:
            title = f"At risk: {'no other limit' if len(always) else 'none'}"
        if at_risk < len(shown):
            title += " (the other rows come closest to their limits)"
        elif at_risk > len(shown):
            title += f" ({len(shown)} shown)"
        parts.append(f"{title}\n{risk_rows(shown)}")
    parts = parts or ["The case has no limits."]
    parts += [] if saturation is None else [saturation_text(saturation, top)]
    return "\n\n".join(filter(None, [*parts, saturation_advice(risk, saturation)]))


def assessment_text(found: RiskAssessment, top: int) -> str:
    expansion, accuracy = found.expansion, found.accuracy
    if expansion is None:
        return flows_text(found.drawn, top, found.table) + _any_limit(found)
    used, sparsity = expansion.options, expansion.sparsity
    lines = [
        f"Degree {used['degree']} on the {used['engine']} engine in "
        f"{expansion.stages['seconds'].sum():.2f} s; risks from {count(used['samples'], 'sample')}"
    ]
    if expansion.basis.is_sparse:
        combined = len(expansion.basis.combined or ())
        lines.append(
            f"Sparse basis of {expansion.basis.size:,} functions: every input, and "
            f"{100 * sparsity['kept']:.3g}% of the higher ones"
            + f", with the rest combined in {combined}"
            * bool(combined)
        )
    if sparsity["dropped"]:
        lines.append(
            f"The cutoff dropped {100 * sparsity['dropped']:.3g}% of the second-degree voltage "
            "coefficients"
        )
    lines += ["", risk_text(found.table, found.saturation, top) + _any_limit(found)]
    if accuracy and (solved := accuracy.samples - accuracy.unsolved):
        errors = accuracy.errors
        lines.append(
            f"\nError against {count(solved, 'true power flow')}: voltage "
            f"{errors.loc['vm_pu', 'rms']:.1e} p.u. rms, flow at most "
            f"{errors.loc[FLOWS, 'max'].max():.2g} MVA"
            + (" (not to be trusted)" if accuracy.doubts else "")
        )
    return "\n".join(lines)


def _any_limit(found: RiskAssessment) -> str:
    return f"\n\n{any_limit(found.any_limit)}" * ("estimate" in found.table)


def flows_text(samples: Samples, top: int, risk: DataFrame) -> str:
    saturation = saturation_of(samples)
    return (
        f"Monte Carlo of {count(len(samples), 'power flow')}, {samples.unsolved:,} with no "
        f"solution\n\n{risk_text(risk, saturation, top)}"
    )


def dispatch_text(
    result: ChanceResult, checked: Validation | None, unseen: Validation | None, top: int
) -> str:
    heading = f"{result.network.name}: chance-constrained dispatch"
    opening = "\n".join([heading, *_standing(result.outages), _facts(cost_facts(result))])
    parts = [opening, str(round_rows(result))]
    if result.outages is not None:
        parts += map(str, outage_rows.sections(result.outages, checked, top))
    if result.risk_shares is not None and len(result.risk_shares):
        parts.append(
            f"How the risk is shared:\n{share_rows(one_end(result.risk_shares).head(top))}"
        )
    parts += (f"{title}:\n{rows}" for title, rows in price_tables(result, min(top, _PRICES_SHOWN)))
    if checked is None:
        parts.append("Not validated.")
    else:
        parts.append(
            f"Validation on {count(checked.samples, 'true power flow')} "
            f"({checked.unsolved:,} with no solution): {verdict(checked)}\n"
            + "In the intact grid:\n" * (checked.outages is not None)
            + f"{rate_rows(one_end(checked.limits).head(top), checked)}\n{any_failure(checked)}"
        )
        parts += [] if checked.saturation is None else [saturation_text(checked.saturation, top)]
        if checked.outages is not None:
            parts.append(str(outage_rows.validation_section(checked, top)))
    return "\n\n".join(parts + ([held_out_text(unseen)] if unseen else []))
