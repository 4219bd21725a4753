"""A schedule in words and rows, for the terminal and for HTML."""

from spice_pyomo.results import Schedule, ScheduleValidation
from spice_pyomo.support import chance, count, listing
from spice_pyomo.views.rows import Rows


def title(day: Schedule) -> str:
    span = f"{count(len(day.periods), 'period')}, {day.hours.sum():g} h"
    return f"Schedule of {day.solutions[0].source.name}: {span}"


def facts(day: Schedule) -> dict[str, str]:
    found = {"Cost": f"{day.cost:,.2f}"}
    if day.deterministic_cost is not None:
        plain = "Without uncertainty" + " or outages" * (day.outages is not None)
        found["Expected cost"] = f"{day.expected_cost:,.2f}"
        found[plain] = f"{day.deterministic_cost:,.2f}"
        found["Rounds"] = str(len(day.history))
    if (outages := day.outages) is not None:
        aside = outages.loc[outages["status"] != "secure", "name"]
        names = f"{listing(aside.unique(), 5)}, in {count(aside.index.unique(0).size, 'period')}"
        found["Outages set aside"] = names if len(aside) else "none"
    return found


def verdict(checked: ScheduleValidation) -> str:
    flows = f"{count(checked.periods[0].samples, 'true power flow')} each"
    if checked.holds:
        return f"Every period holds its risk, within sampling error, in {flows}"
    return f"Unsafe at {listing(checked.table.index[~checked.table['holds']])}, in {flows}"


def period_rows(day: Schedule, checked: ScheduleValidation | None) -> Rows:
    table = day.table
    columns = {"load MW": table["load_mw"], "units MW": table["generation_mw"]}
    if len(day.plants):
        columns["plants MW"] = table["plants_mw"]
    if day.stores:
        energy = day.storage["energy_mwh"].groupby("period", sort=False).sum()
        columns |= {"stores MW": table["stores_mw"], "stored MWh": energy}
    columns |= {"cost per hour": table["cost"], "mean price": table["price_mw"]}
    cells = [[name, *(f"{own[name]:z,.2f}" for own in columns.values())] for name in day.names]
    header = ["period", *columns]
    if checked is not None and "rate" in checked.table:
        header += ["worst risk", "any limit"]
        for row, own in zip(cells, checked.table.itertuples(), strict=True):
            row += [chance(own.rate, own.rate_high), chance(own.any_rate, own.rate_high)]
    return Rows(header, "<" + ">" * (len(header) - 1), cells)


def schedule_text(day: Schedule, checked: ScheduleValidation | None) -> str:
    lines = [title(day), *(f"{name}: {fact}" for name, fact in facts(day).items())]
    lines += ["", str(period_rows(day, checked))]
    return "\n".join(lines + (["", verdict(checked)] if checked else []))
