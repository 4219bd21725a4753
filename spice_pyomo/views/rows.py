"""Results as rows of text, which the terminal and HTML both show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from spice_pyomo.quantities import BALANCING, CURRENTS, QUANTITIES, RATED, quantity
from spice_pyomo.results import Accuracy, ChanceResult, Expansion, RareRisk, Solution, Validation
from spice_pyomo.support import DataFrame, chance, count, listing, percent, printable

_LONGEST_NAME = 48

_NO_INTERVAL = {"unreachable": "beyond the inputs' range", "negligible": "negligible"}


@dataclass(frozen=True)
class Rows:
    """`align` has a < or > for each column."""

    header: Sequence[str]
    align: str
    cells: list[list[str]]

    def __str__(self) -> str:
        rows = [[printable(cell, keep="") for cell in row] for row in (self.header, *self.cells)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join(
                f"{c:{a}{w}}" for c, a, w in zip(row, self.align, widths, strict=True)
            ).rstrip()
            for row in rows
        )


@dataclass(frozen=True)
class Section:
    """The first `rows` of a `total` of things, each a `noun`."""

    title: str
    noun: str
    total: int
    rows: Rows

    @property
    def heading(self) -> str:
        shown = f" ({len(self.rows.cells)} shown)" * (len(self.rows.cells) < self.total)
        return f"{self.title}: {count(self.total, self.noun)}{shown}"

    def __str__(self) -> str:
        return self.heading + f"\n{self.rows}" * bool(self.rows.cells)


def amount(name: str, value: float) -> str:
    """An edited model's variables and a small grid's powers may be of any size."""
    if name not in QUANTITIES or (name != "vm_pu" and 1e-5 < abs(value) < 0.1):
        return f"{value:.4g}"
    return f"{value:.4f}" if name in ("vm_pu", *CURRENTS) else f"{value:z,.2f}"


def limit(row: Any) -> str:
    """A limit as a condition, such as V <= 1.1000 p.u."""
    limited, sign = quantity(row.quantity), ">=" if row.side == "lower" else "<="
    return f"{limited.symbol} {sign} {amount(row.quantity, row.limit)} {limited.unit}".rstrip()


def place(row: Any) -> str:
    """Where a limit is, with any bus names."""
    name = getattr(row, "bus_name", "")
    name = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."
    return f"{row.where} [{name}]" if name else str(row.where)


def one_end(table: Any) -> Any:
    """A table of limits without each branch's second-listed end."""
    flow = table["quantity"].isin(RATED)
    return table[~(flow & table.assign(flow=flow).duplicated(["flow", "element"]))]


def grid_size(grid: Any) -> str:
    return (
        f"{count(len(grid.bus), 'bus', 'es')}, {count(len(grid.gen), 'generator')}, "
        f"{count(len(grid.branch), 'branch', 'es')}"
    )


def any_failure(checked: Any) -> str:
    low, high = map(percent, checked.any_interval)
    some = "Some limit" + " of the intact grid" * (checked.outages is not None)
    rate = chance(checked.any_rate, checked.any_interval[1])
    return f"{some} fails in {rate} of the samples ({low} to {high})."


def solution_facts(solution: Solution) -> dict[str, str]:
    vm, units = solution.buses["vm_pu"], solution.generators
    return {
        "Grid": grid_size(solution.layout.grid),
        "Generation": f"{units['pg_mw'].sum():,.2f} MW and {units['qg_mvar'].sum():,.2f} MVAr, "
        f"losses {solution.losses_mw:,.2f} MW",
        "Voltage": f"from {vm.min():.4f} p.u. at bus {vm.idxmin()} "
        f"to {vm.max():.4f} p.u. at bus {vm.idxmax()}",
    }


def split_risks(risk: DataFrame) -> tuple[DataFrame, DataFrame, int]:
    """The limits that every sample violates, the others, and how many of those any sample does."""
    risk = one_end(risk)
    always, others = risk[risk["probability"] == 1], risk[risk["probability"] < 1]
    return always, others, int((others["probability"] > 0).sum())


def risk_rows(risk: DataFrame) -> Rows:
    driven, rare = "driver" in risk, "estimate" in risk
    cells = [
        [place(r), limit(r), amount(r.quantity, r.mean), amount(r.quantity, r.std)]
        + [
            _risk(r.probability, r.probability_high, r.estimate if rare else "sampled"),
            amount(r.quantity, r.expected_excess),
        ]
        + ([_how(r.probability_low, r.probability_high, r.estimate)] if rare else [])
        + ([f"{r.driver} ({r.driver_share:.0%})" if r.driver else ""] if driven else [])
        for r in risk.itertuples()
    ]
    header = ["element", "limit", "mean", "std", "risk", "excess"]
    header += ["95% interval"] * rare + ["driver"] * driven
    return Rows(header, "<<>>>>".ljust(len(header), "<"), cells)


def _risk(probability: float, high: float, estimate: str) -> str:
    small = estimate != "sampled" and 0 < probability < 0.01
    return f"{probability:.1e}" if small else chance(probability, high)


def _how(low: float, high: float, estimate: str) -> str:
    if estimate in _NO_INTERVAL:
        return _NO_INTERVAL[estimate]
    span = f"{_risk(low, 0, estimate)} to {_risk(high, 0, estimate)}"
    return span + " (not converged)" * (estimate == "unconverged")


def any_limit(risk: RareRisk) -> str:
    shown = _risk(risk.probability, risk.high, risk.estimate)
    return f"Some limit fails with probability {shown}: {_how(risk.low, risk.high, risk.estimate)}"


def saturation_advice(risk: DataFrame, saturation: DataFrame | None) -> str:
    """A hint, if a generator's limit tops a table of a study in which units do not stop."""
    saturated = saturation is not None and BALANCING.name in set(saturation["quantity"])
    tops = [r for part in split_risks(risk)[:2] for r in part.head(1).itertuples()]
    if saturated or not any(r.quantity in ("pg_mw", "qg_mvar") and r.probability for r in tops):
        return ""
    option = "--saturate" + " in place of --enforce-q-limits" * (saturation is not None)
    return f"Real generators stop at their limits. To study the grid with that, use {option}."


def reserve_facts(saturation: DataFrame) -> dict[str, str]:
    """Of `Samples.saturation`."""
    reserves = saturation[saturation["quantity"] == BALANCING.name]
    short = [
        f"{r.where} runs out {'upward' if r.side == 'upper' else 'downward'} in "
        f"{percent(r.probability)} of the samples, by {r.expected_shortage / r.probability:,.4g} "
        f"MW on average"
        for r in reserves[reserves["probability"] > 0].itertuples()
    ]
    units = saturation[(saturation["quantity"] != BALANCING.name) & (saturation["probability"] > 0)]
    at = {
        name: units.loc[units["quantity"] == name, "element"].nunique()
        for name in ("pg_mw", "qg_mvar")
    }
    reached = f"{count(at['qg_mvar'], 'unit')} at a reactive limit"
    if reserves.empty and not at["pg_mw"]:
        return {"Saturation": f"{reached} in some sample"}
    return {
        "Saturation": f"{reached} in some sample, and {at['pg_mw']:,} at an active one",
        "Reserve": listing(short, 4, "; ") or "enough in every sample",
    }


def saturation_rows(saturation: DataFrame, most: int) -> Rows:
    """The units that are most often at a limit."""
    units = saturation[(saturation["quantity"] != BALANCING.name) & (saturation["probability"] > 0)]
    cells = [
        [place(r), limit(r), amount(r.quantity, r.mean), percent(r.probability)]
        for r in units.head(most).itertuples()
    ]
    return Rows(["unit", "limit", "mean", "sits there"], "<<>>", cells)


def rate_interval(row: Any) -> str:
    return f"{percent(row.rate_low)} to {percent(row.rate_high)}"


def rate_rows(limits: DataFrame, checked: Validation) -> Rows:
    """Of `checked.limits`. With a joint risk, no limit has an allowance of its own."""
    columns: dict[str, Callable[[Any], str]] = {"element": place, "limit": limit}
    if checked.measure != "quantile":
        columns[checked.measure] = lambda r: amount(r.quantity, r.measure)
        columns["±"] = lambda r: amount(r.quantity, r.measure_high - r.measure)
    if not checked.joint:
        columns["allowed" if checked.measure == "quantile" else "delta"] = lambda r: percent(
            r.delta
        )
    columns |= {"fails": lambda r: chance(r.rate, r.rate_high), "95% interval": rate_interval}
    cells = [[cell(r) for cell in columns.values()] for r in limits.itertuples()]
    return Rows(list(columns), "<<".ljust(len(columns), ">"), cells)


def share_rows(shares: DataFrame) -> Rows:
    """Of `ChanceResult.risk_shares`."""
    cells = [
        [place(r), limit(r), f"{r.price:,.2f}", percent(r.probability)] for r in shares.itertuples()
    ]
    return Rows(["element", "limit", "shadow price", "its risk"], "<<>>", cells)


def round_rows(result: ChanceResult) -> Rows:
    cells = [
        [str(r.round), f"{r.cost:,.2f}", f"{r.excess_pu:.1e}", r.worst, f"{r.seconds:.1f}"]
        for r in result.history
    ]
    return Rows(["round", "cost", "worst excess (p.u.)", "worst limit", "seconds"], ">>><>", cells)


def binding_rows(binding: DataFrame) -> Rows:
    cells = [[place(r), limit(r), f"{r.price:,.2f}"] for r in binding.itertuples()]
    return Rows(["element", "limit", "shadow price"], "<<>", cells)


def stage_rows(expansion: Expansion) -> Rows:
    cells = [
        [s.stage, f"{s.variables:,}", str(s.iterations), f"{s.residual:.1e}", f"{s.seconds:.2f}"]
        for s in expansion.solves
    ]
    return Rows(["stage", "variables", "iterations", "residual (p.u.)", "seconds"], "<>>>>", cells)


def error_rows(accuracy: Accuracy) -> Rows:
    cells = [
        [quantity(name).symbol, quantity(name).unit, f"{rms:.1e}", f"{largest:.1e}"]
        for name, rms, largest in accuracy.errors.dropna().itertuples()
    ]
    return Rows(["quantity", "unit", "rms error", "largest error"], "<<>>", cells)
