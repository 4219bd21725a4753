"""What a dispatch has chosen besides its set-points, and its prices."""

from collections.abc import Iterator

from spice_pyomo.results import ChanceResult, Solution
from spice_pyomo.views.rows import Rows, binding_rows

_NO_RESERVE = 5e-3  # MW


def price_range(solution: Solution) -> str:
    prices = solution.buses["price_mw"]
    return f"from {prices.min():z,.2f} to {prices.max():z,.2f} per MWh"


def choice_tables(solution: Solution, top: int) -> Iterator[tuple[str, Rows]]:
    """Each with its title. They are left out where nothing was chosen."""
    if solution.source.plant_setting is not None and len(plants := solution.plants):
        cells = [
            [r.Index, f"{r.available_mw:,.2f}", f"{r.share:.1%}", f"{r.q_mvar:z,.2f}"]
            for r in plants.sort_values("share", kind="stable").head(top).itertuples()
        ]
        yield _titled(
            "Plants", len(plants), Rows(["plant", "available MW", "taken", "MVAr"], "<>>>", cells)
        )
    if len(lines := solution.dc_lines):
        cells = [
            [
                f"{r.Index} ({r.from_bus}-{r.to_bus})",
                f"{r.sent_mw:z,.2f}",
                f"{r.delivered_mw:z,.2f}",
            ]
            for r in lines.head(top).itertuples()
        ]
        yield _titled(
            "DC lines", len(lines), Rows(["line", "sent MW", "delivered MW"], "<>>", cells)
        )


def price_tables(result: ChanceResult, top: int) -> Iterator[tuple[str, Rows]]:
    yield from choice_tables(result.solution, top)
    if result.error_prices is None:
        return
    units, binding = result.solution.generators, result.solution.binding
    held = (units["reserve_up_mw"] + units["reserve_down_mw"]).sort_values(
        ascending=False, kind="stable"
    )
    if len(units := units.loc[held.index[held > _NO_RESERVE]]):
        cells = [
            [f"generator {r.Index} at bus {r.bus}", f"{r.participation:.1%}"]
            + [
                f"{x:z,.2f}"
                for x in (r.reserve_up_mw, r.price_up_mw, r.reserve_down_mw, r.price_down_mw)
            ]
            for r in units.head(top).itertuples()
        ]
        header = ["unit", "share", "up MW", "price", "down MW", "price"]
        yield _titled("Reserves", len(units), Rows(header, "<>>>>>", cells))
    if len(binding):
        title = "Binding limits" + " of the intact grid" * (result.outages is not None)
        yield _titled(title, len(binding), binding_rows(binding.head(top)))
    if len(prices := result.error_prices.dropna().sort_values(ascending=False, kind="stable")):
        cells = [[name, f"{price:z,.2f}"] for name, price in prices.head(top).items()]
        rows = Rows(["source", "per hour and MW"], "<>", cells)
        yield _titled("Prices of the errors' standard deviations", len(prices), rows)


def _titled(title: str, total: int, rows: Rows) -> tuple[str, Rows]:
    return title + f" ({len(rows.cells)} of {total:,})" * (len(rows.cells) < total), rows
