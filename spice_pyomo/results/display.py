"""The wording of quantities and limits, and the short views of results that a notebook shows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from spice_pyomo.network.quantities import FLOWS, QUANTITIES, quantity
from spice_pyomo.results.report_html import bullets, facts, table, tag

_NOTEBOOK_ROWS = 5


def amount(name: str, value: float) -> str:
    """An edited model's variables and a small grid's powers may be of any size."""
    if name not in QUANTITIES or (name != "vm_pu" and 1e-5 < abs(value) < 0.1):
        return f"{value:.4g}"
    return f"{value:.4f}" if name == "vm_pu" else f"{value:z,.2f}"


def limit(row: Any) -> str:
    """A limit as a condition, such as V <= 1.1000 p.u."""
    limited, sign = quantity(row.quantity), ">=" if row.side == "lower" else "<="
    return f"{limited.symbol} {sign} {amount(row.quantity, row.limit)} {limited.unit}".rstrip()


def percent(share: float) -> str:
    return f"{100 * share:.2f}%"


def count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{plural * (number != 1)}"


def one_end(table: Any) -> Any:
    """A table of limits without each branch's second-listed end."""
    flow = table["quantity"].isin(FLOWS)
    return table[~(flow & table.assign(flow=flow).duplicated(["flow", "element"]))]


def grid_size(grid: Any) -> str:
    return (
        f"{count(len(grid.bus), 'bus', 'es')}, {count(len(grid.gen), 'generator')}, "
        f"{count(len(grid.branch), 'branch', 'es')}"
    )


def some(names: Any, most: int = 6) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def stages_html(expansion: Any) -> str:
    rows = [
        [s.stage, f"{s.variables:,}", s.iterations, f"{s.residual:.1e}", f"{s.seconds:.2f}"]
        for s in expansion._stages
    ]
    return table(["Stage", "Variables", "Iterations", "Residual (p.u.)", "Seconds"], rows, "<>>>>")


def errors_html(accuracy: Any) -> str:
    rows = [
        [quantity(name).symbol, quantity(name).unit, f"{rms:.1e}", f"{largest:.1e}"]
        for name, rms, largest in accuracy.errors.dropna().itertuples()
    ]
    return table(["Quantity", "Unit", "RMS error", "Largest error"], rows, "<<>>") if rows else ""


def rounds_html(result: Any) -> str:
    rows = [
        [r.round, f"{r.cost:,.2f}", f"{r.excess_pu:.1e}", r.worst, f"{r.seconds:.1f}"]
        for r in result._rounds
    ]
    header = ["Round", "Cost per hour", "Worst excess (p.u.)", "Worst limit", "Seconds"]
    return table(header, rows, ">>><>")


def rates_html(limits: Any) -> str:
    """Rows of `Validation.limits`."""
    rows = [
        [
            *(r.where, limit(r), percent(r.delta), percent(r.rate)),
            f"{percent(r.rate_low)} to {percent(r.rate_high)}",
        ]
        for r in limits.itertuples()
    ]
    return table(["Element", "Limit", "Allowed", "Fails", "95% interval"], rows, "<<>>>")


def any_failure(checked: Any) -> str:
    low, high = map(percent, checked.any_interval)
    return f"Some limit fails in {percent(checked.any_rate)} of the samples ({low} to {high})."


def cost_facts(result: Any) -> dict[str, str]:
    extra, base = result.cost - result.deterministic_cost, abs(result.deterministic_cost)
    share = f" ({extra / base:z.3%})" if base else ""
    return {
        "Cost": f"{result.cost:,.2f} per hour",
        "Above the deterministic OPF": f"{extra:z,.2f} per hour{share}",
        "Expected cost": f"{result.expected_cost:,.2f} per hour",
        "Risk allowed": ", ".join(f"{kind} {100 * d:g}%" for kind, d in result.delta.items()),
    }


def notebook_html(result: Any) -> str:
    """A short view of a result. It draws no samples and solves nothing."""
    # By name, since results/ cannot import ChanceResult.
    view = next(_VIEWS[kind.__name__] for kind in type(result).__mro__ if kind.__name__ in _VIEWS)
    title, body = view(result)
    # The classes stop a notebook from typesetting names that hold dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{tag("strong", title)}{body}</div>'


def _solution(solution: Any) -> tuple[str, str]:
    vm, units = solution.buses["vm_pu"], solution.generators
    shown = {} if solution.cost is None else {"Cost": f"{solution.cost:,.2f} per hour"}
    shown |= {
        "Grid": grid_size(solution._layout.grid),
        "Generation": f"{units['pg_mw'].sum():,.2f} MW, {units['qg_mvar'].sum():,.2f} MVAr",
        "Losses": f"{solution.losses_mw:,.2f} MW",
        "Lowest voltage": f"{vm.min():.4f} p.u. at bus {vm.idxmin()}",
        "Highest voltage": f"{vm.max():.4f} p.u. at bus {vm.idxmax()}",
    }
    return f"Solution of {solution._source.name}", facts(shown)


def _expansion(expansion: Any) -> tuple[str, str]:
    shown = {
        "Grid": grid_size(expansion._layout.grid),
        "Inputs": some(expansion.uncertainty.names),
        "Basis": f"degree {expansion._basis.degree}, {count(expansion._basis.size, 'function')}",
    }
    return f"Expansion of {expansion.network.name}", facts(shown) + stages_html(expansion)


def _samples(samples: Any) -> tuple[str, str]:
    shown = {
        "Grid": grid_size(samples._layout.grid),
        "Inputs": f"{samples.inputs.shape[1]:,}",
        "With no solution": f"{len(samples) - int(samples.converged.sum()):,}",
    }
    return count(len(samples), "sample"), facts(shown)


def _chance_result(result: Any) -> tuple[str, str]:
    title = f"Chance-constrained dispatch of {result.solution._source.name}"
    return title, facts(cost_facts(result)) + rounds_html(result)


def _validation(checked: Any) -> tuple[str, str]:
    verdict = "Every limit holds, within sampling error," if checked.holds else "Unsafe"
    worst = one_end(checked.limits.head(2 * _NOTEBOOK_ROWS)).head(_NOTEBOOK_ROWS)
    return (
        f"{verdict} in {count(checked.samples, 'true power flow')} "
        f"({checked.unsolved:,} with no solution)",
        rates_html(worst) + tag("p", any_failure(checked)),
    )


def _accuracy(accuracy: Any) -> tuple[str, str]:
    verdict = "Trusted" if accuracy.trusted else "Not to be trusted"
    title = f"{verdict}, against {count(accuracy.samples, 'true power flow')}"
    return title, bullets(accuracy.doubts) + errors_html(accuracy)


_VIEWS: dict[str, Callable[[Any], tuple[str, str]]] = {
    "Solution": _solution,
    "Expansion": _expansion,
    "Samples": _samples,
    "ChanceResult": _chance_result,
    "Validation": _validation,
    "Accuracy": _accuracy,
}
